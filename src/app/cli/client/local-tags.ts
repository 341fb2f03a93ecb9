import type { LocalGit } from './git.ts';

export interface LocalTags {
  /** The text for `LocalState.tags`, which is empty if there are no tags. */
  readonly list: string;
  /** The ids of the objects of the annotated tags. */
  readonly objects: readonly string[];
}

/** Lists the tags of `head` and of its ancestors, which are all that `git describe` can choose from. */
export function listLocalTags(git: LocalGit, head: string): LocalTags {
  const format = '--format=%(objectname) %(refname) %(object) %(type)';
  const lines = git.run(['for-each-ref', format, `--merged=${head}`, 'refs/tags']).split('\n');
  const objects: string[] = [];
  let list = '';
  for (const line of lines.filter(Boolean)) {
    let [id = '', ref, target = '', type] = line.split(' ');
    if (target) objects.push(id);
    // A tag may point to another tag.
    while (type === 'tag') {
      objects.push(target);
      [, target = '', type] = /^object (\w+)\ntype (\w+)/.exec(git.run(['cat-file', 'tag', target])) ?? [];
    }
    list += `${id} ${ref} ${target}\n`;
  }
  return { list, objects };
}
