import { renameSync } from 'node:fs';
import { openDescriptor } from '../../../lib/fs/files.ts';
import type { LocalGit } from './git.ts';

/** Writes a git pack of `objects` to `path`, and returns the path. With the flag `--revs`, it has their history too. */
export function writePack(git: LocalGit, path: string, objects: readonly string[], ...flags: string[]): string {
  using file = openDescriptor(`${path}.part`, 'w');
  const input = objects.flatMap((lines) => (lines ? `${lines}\n` : [])).join('');
  git.run(['pack-objects', '--quiet', '--stdout', ...flags], { input, stdio: ['pipe', file.fd, 'pipe'] });
  renameSync(`${path}.part`, path);
  return path;
}

/**
 * Lists the objects of `trees` for `writePack`. A leading ^ excludes a tree's objects. `rev-list` must be given only
 * trees: given a commit and an exclusion, it would walk the whole history.
 */
export function listTreeObjects(git: LocalGit, trees: readonly string[]): string {
  return git.run(['rev-list', '--objects', '--stdin'], { input: `${trees.join('\n')}\n` });
}
