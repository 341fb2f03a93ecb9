import { lstatSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { joinWithNuls } from '../../../ci/git/nul-lists.ts';
import { escapeControlChars, printNotice } from '../output.ts';
import type { LocalGit } from './git.ts';

export interface CheckoutTrees {
  /** The id of the git tree of the staged files. */
  readonly stagedTree: string;
  /** The id of the git tree of the working directory, including untracked files that are not ignored. */
  readonly workTree: string;
  /** The paths of the submodules in the index, whether or not they are checked out. */
  readonly gitlinks: readonly string[];
  /** Whether a .gitattributes file names the filter of Git LFS. */
  readonly usesLfs: boolean;
}

/** Writes the trees of a checkout. `git` must work at `root`, with a scratch index, which is left at the working tree. */
export function writeCheckoutTrees(git: LocalGit, root: string): CheckoutTrees {
  const listFiles = (...flags: string[]): string[] =>
    git
      .run(['ls-files', '-z', ...flags])
      .split('\0')
      .filter(Boolean);
  const updateIndex = (flag: string, paths: readonly string[]): void => {
    if (paths.length > 0) git.run(['update-index', flag, '-z', '--stdin'], { input: joinWithNuls(paths) });
  };
  const lstat = (path: string): ReturnType<typeof lstatSync> => lstatSync(join(root, path), { throwIfNoEntry: false });

  // `ls-files -v` tags each path: M is unmerged, S is skip-worktree, and any lowercase letter is assume-unchanged.
  const entries = listFiles('-v', '--stage').map((entry) => ({
    tag: entry.charAt(0),
    isGitlink: entry.startsWith('160000', 2),
    path: entry.slice(entry.indexOf('\t') + 1),
  }));
  const isMerging = entries.some(({ tag }) => /m/i.test(tag));
  // Git cannot write a tree from an index that has conflicts, so the working tree then stands in for the staged one.
  const staged = isMerging ? undefined : git.run(['write-tree']);
  // Git ignores edits to assume-unchanged and skip-worktree files, but Bazel sees them, so clear those bits. Files that
  // are not on disk, as in a sparse checkout, keep their bits so that they do not count as deleted.
  const assumedUnchanged = entries
    .filter(({ tag }) => /[a-zS]/.test(tag))
    .map(({ path }) => path)
    .filter(lstat);
  for (const flag of ['--no-assume-unchanged', '--no-skip-worktree']) updateIndex(flag, assumedUnchanged);

  const untracked = listFiles('--others', '--exclude-standard');
  // Git lists a nested repository as one entry that ends in a slash.
  const nested = untracked.filter((path) => path.endsWith('/'));
  if (nested.length > 0)
    printNotice(
      `kiln: skipping nested git repositories that are not submodules: ${escapeControlChars(nested.join(', '))}`,
    );
  // Leave out Bazel's convenience symlinks, such as bazel-bin, because they point to directories on this machine.
  const links = untracked.filter((path) => /(^|\/)bazel-[^/]+$/.test(path) && lstat(path)?.isSymbolicLink());
  git.run(['add', '--all', '--', '.', ...[...nested, ...links].map((path) => `:(exclude,literal)${path}`)]);
  const workTree = git.run(['write-tree']);
  const gitlinks = [...new Set(entries.filter(({ isGitlink }) => isGitlink).map(({ path }) => path))];
  const usesLfs = [...entries.map(({ path }) => path), ...untracked]
    .filter((path) => path.endsWith('.gitattributes'))
    .some((path) => lstat(path)?.isFile() && readFileSync(join(root, path)).includes('filter=lfs'));
  return { stagedTree: staged ?? workTree, workTree, gitlinks, usesLfs };
}
