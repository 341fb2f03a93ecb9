import { randomUUID } from 'node:crypto';
import { chmodSync, lstatSync, type PathLike, readdirSync, renameSync, rmdirSync, unlinkSync } from 'node:fs';
import { unlink } from 'node:fs/promises';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { MiB } from '../../lib/units.ts';

/** Unlinking a file takes time in proportion to its size, so a larger one than this is left to the thread pool. */
export const MAX_SYNC_UNLINK_SIZE = 4 * MiB;
/** The unit of `Stats.blocks`. */
const STAT_BLOCK_SIZE = 512;
/** Leaves room for one more 255-byte name within the smallest PATH_MAX, which is 1024 on macOS. */
const MAX_PATH_LENGTH = 700;
const SLASH = Buffer.from('/');

/**
 * Removes a directory tree, whatever an action left in it: directories without permissions, names that are not UTF-8,
 * or nesting deeper than PATH_MAX. It never follows a symlink below `root`. It never changes a file's mode either,
 * because the file may be a hard link to a cached input.
 *
 * `removeDirectory` is called for each directory once its files are gone, children first. It may put off the removal.
 */
export async function removeTree(root: string, removeDirectory: (path: PathLike) => void = rmdirSync): Promise<void> {
  if (!lstatSync(root, { throwIfNoEntry: false })) return;
  const relocated: Buffer[] = [];
  const removeEntries = async (directory: Buffer): Promise<void> => {
    for (const entry of readdirSync(directory, { withFileTypes: true, encoding: 'buffer' })) {
      const path = Buffer.concat([directory, SLASH, entry.name]);
      if (entry.isDirectory()) await remove(path);
      else if (lstatSync(path).blocks * STAT_BLOCK_SIZE > MAX_SYNC_UNLINK_SIZE) await unlink(path);
      else unlinkSync(path);
      await yieldIfDue();
    }
  };
  const remove = async (directory: Buffer): Promise<void> => {
    chmodSync(directory, 0o700);
    // The limit always leaves room below `root`. Otherwise a directory that was moved up would be moved again for ever.
    if (directory.length > Math.max(MAX_PATH_LENGTH, Buffer.byteLength(root) + 100)) {
      // Move a deeply nested directory up to the root, where its path is short, and remove it later.
      const shallowPath = Buffer.from(`${root}/${randomUUID()}`);
      renameSync(directory, shallowPath);
      relocated.push(shallowPath);
      return;
    }
    await removeEntries(directory);
    removeDirectory(directory);
  };
  chmodSync(root, 0o700);
  await removeEntries(Buffer.from(root));
  for (const directory of relocated) await remove(directory);
  removeDirectory(root);
}
