import { lstatSync } from 'node:fs';
import { join } from 'node:path';
import { printable, remark } from '../output.ts';

/** Runs git at the root of a repository, on a copy of its index. */
export type GitAside = (args: string[], input?: string) => string;

/** Writes the trees of what is staged, and of the files as they are. */
export function writeTrees(aside: GitAside, root: string): { stagedTree: string; workTree: string } {
  const list = (...flags: string[]): string[] =>
    aside(['ls-files', '-z', ...flags])
      .split('\0')
      .filter(Boolean);
  const update = (flag: string, paths: readonly string[]): void =>
    void (
      paths.length > 0 && aside(['update-index', flag, '-z', '--stdin'], paths.map((path) => `${path}\0`).join(''))
    );
  const statOf = (path: string): ReturnType<typeof lstatSync> => lstatSync(join(root, path), { throwIfNoEntry: false });

  const entries = list('-v');
  const isMerging = entries.some((entry) => /^m/i.test(entry));
  const staged = isMerging ? undefined : aside(['write-tree']);
  // Git does not look at a file that it was told to overlook, and Bazel would.
  const overlooked = entries
    .filter((entry) => /^[a-zS]/.test(entry))
    .map((entry) => entry.slice(2))
    .filter(statOf);
  for (const flag of ['--no-assume-unchanged', '--no-skip-worktree']) update(flag, overlooked);

  const untracked = list('--others', '--exclude-standard');
  const nested = untracked.filter((path) => path.endsWith('/'));
  if (nested.length > 0) remark(`kiln: not sent, being repositories of their own: ${printable(nested.join(', '))}`);
  // Bazel's own links lead to folders of this machine.
  const links = untracked.filter((path) => /(^|\/)bazel-[^/]+$/.test(path) && statOf(path)?.isSymbolicLink());
  aside(['add', '--all', '--', '.', ...[...nested, ...links].map((path) => `:(exclude,literal)${path}`)]);
  const workTree = aside(['write-tree']);
  return { stagedTree: staged ?? workTree, workTree };
}
