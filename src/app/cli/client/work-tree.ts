import { lstatSync } from 'node:fs';
import { join } from 'node:path';
import { escapeControlChars, printNotice } from '../output.ts';

/** Runs git at the root of a repository, on a copy of its index. */
export type ScratchGit = (args: string[], input?: string) => string;

/** Writes the trees of what is staged, and of the files as they are. */
export function writeCheckoutTrees(git: ScratchGit, root: string): { stagedTree: string; workTree: string } {
  const listFiles = (...flags: string[]): string[] =>
    git(['ls-files', '-z', ...flags])
      .split('\0')
      .filter(Boolean);
  const updateIndex = (flag: string, paths: readonly string[]): void =>
    void (paths.length > 0 && git(['update-index', flag, '-z', '--stdin'], paths.map((path) => `${path}\0`).join('')));
  const lstat = (path: string): ReturnType<typeof lstatSync> => lstatSync(join(root, path), { throwIfNoEntry: false });

  const entries = listFiles('-v');
  const isMerging = entries.some((entry) => /^m/i.test(entry));
  const staged = isMerging ? undefined : git(['write-tree']);
  // Git does not look at a file that it was told to overlook, and Bazel would.
  const assumedUnchanged = entries
    .filter((entry) => /^[a-zS]/.test(entry))
    .map((entry) => entry.slice(2))
    .filter(lstat);
  for (const flag of ['--no-assume-unchanged', '--no-skip-worktree']) updateIndex(flag, assumedUnchanged);

  const untracked = listFiles('--others', '--exclude-standard');
  const nested = untracked.filter((path) => path.endsWith('/'));
  if (nested.length > 0)
    printNotice(`kiln: not sent, being repositories of their own: ${escapeControlChars(nested.join(', '))}`);
  // Bazel's own links lead to folders of this machine.
  const links = untracked.filter((path) => /(^|\/)bazel-[^/]+$/.test(path) && lstat(path)?.isSymbolicLink());
  git(['add', '--all', '--', '.', ...[...nested, ...links].map((path) => `:(exclude,literal)${path}`)]);
  const workTree = git(['write-tree']);
  return { stagedTree: staged ?? workTree, workTree };
}
