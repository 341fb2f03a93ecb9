import { lstatSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { LocalFile } from '../../../cache/trees/transfers.ts';
import {
  LFS_PATHSPEC,
  LFS_POINTER_LINES,
  MAX_LFS_POINTER_SIZE,
  parseLfsPointers,
} from '../../../ci/git/lfs-pointers.ts';
import { formatSize } from '../../../lib/units.ts';
import { escapeControlChars, printNotice } from '../output.ts';
import type { LocalGit } from './git.ts';

export interface LocalLfsFiles {
  /** The files that have their contents. Their pointers give their digests, so they need not be read. */
  readonly files: readonly LocalFile[];
  /** The paths of the files that are only pointers here, are outside a sparse checkout, or are too large to send. */
  readonly pointers: readonly string[];
}

/** Lists the Git LFS files of a checkout. `git` must work at `root`, with an index that matches the working tree. */
export function listLfsFiles(git: LocalGit, root: string, maxBlobSize: number): LocalLfsFiles {
  // The user's config could otherwise change the format of the output.
  const plain = ['--no-color', '--no-line-number', '--no-column', '--no-recurse-submodules'];
  // With -a, git also reads a pointer whose attributes call the file binary.
  const lines = git.query('grep', '--cached', '-aEz', ...plain, LFS_POINTER_LINES, '--', LFS_PATHSPEC) ?? '';
  const files: LocalFile[] = [];
  const pointers: string[] = [];
  for (const { path: name, digest } of parseLfsPointers(lines)) {
    const path = join(root, name);
    const stats = lstatSync(path, { throwIfNoEntry: false });
    const hasSize = stats?.isFile() && stats.size === digest.size;
    // A pointer can be as long as its contents, but no contents hold their own hash.
    const hasContents = hasSize && (digest.size >= MAX_LFS_POINTER_SIZE || !readFileSync(path).includes(digest.hash));
    if (hasContents && digest.size <= maxBlobSize) files.push({ path, digest });
    else pointers.push(name);
    if (hasContents && digest.size > maxBlobSize)
      printNotice(
        `kiln: sending only the LFS pointer of ${escapeControlChars(path)}, because a blob may have at most ` +
          `${formatSize(maxBlobSize)} (see the server's --max-size)`,
      );
  }
  return { files, pointers };
}
