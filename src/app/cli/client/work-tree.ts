import { lstatSync } from 'node:fs';
import { join } from 'node:path';
import { escapeControlChars, printNotice } from '../output.ts';

/** Runs git at a repository's root, with a scratch copy of its index. Returns git's stdout. */
export type ScratchGit = (args: string[], input?: string) => string;

/**
 * Writes two git trees and returns their ids: one of the staged files, and one of the working directory, including
 * untracked files that are not ignored.
 */
export function writeCheckoutTrees(git: ScratchGit, root: string): { stagedTree: string; workTree: string } {
  const listFiles = (...flags: string[]): string[] =>
    git(['ls-files', '-z', ...flags])
      .split('\0')
      .filter(Boolean);
  const updateIndex = (flag: string, paths: readonly string[]): void => {
    if (paths.length > 0) git(['update-index', flag, '-z', '--stdin'], paths.map((path) => `${path}\0`).join(''));
  };
  const lstat = (path: string): ReturnType<typeof lstatSync> => lstatSync(join(root, path), { throwIfNoEntry: false });

  // `ls-files -v` tags each path: M is unmerged, S is skip-worktree, and any lowercase letter is assume-unchanged.
  const entries = listFiles('-v');
  const isMerging = entries.some((entry) => /^m/i.test(entry));
  // Git cannot write a tree from an index that has conflicts, so the working tree then stands in for the staged one.
  const staged = isMerging ? undefined : git(['write-tree']);
  // Git ignores edits to assume-unchanged and skip-worktree files, but Bazel sees them, so clear those bits. Files that
  // are not on disk, as in a sparse checkout, keep their bits so that they do not count as deleted.
  const assumedUnchanged = entries
    .filter((entry) => /^[a-zS]/.test(entry))
    .map((entry) => entry.slice(2))
    .filter(lstat);
  for (const flag of ['--no-assume-unchanged', '--no-skip-worktree']) updateIndex(flag, assumedUnchanged);

  const untracked = listFiles('--others', '--exclude-standard');
  // Git lists a nested repository as one entry that ends in a slash.
  const nested = untracked.filter((path) => path.endsWith('/'));
  if (nested.length > 0)
    printNotice(`kiln: skipping nested git repositories: ${escapeControlChars(nested.join(', '))}`);
  // Leave out Bazel's convenience symlinks, such as bazel-bin, because they point to directories on this machine.
  const links = untracked.filter((path) => /(^|\/)bazel-[^/]+$/.test(path) && lstat(path)?.isSymbolicLink());
  git(['add', '--all', '--', '.', ...[...nested, ...links].map((path) => `:(exclude,literal)${path}`)]);
  const workTree = git(['write-tree']);
  return { stagedTree: staged ?? workTree, workTree };
}
