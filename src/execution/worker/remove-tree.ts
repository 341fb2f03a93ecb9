import { randomUUID } from 'node:crypto';
import { chmodSync, lstatSync, readdirSync, renameSync, rmdirSync, unlinkSync } from 'node:fs';
import { pace } from '../../lib/async/pace.ts';

/** Leaves room for one more name under the shortest PATH_MAX, which is macOS's 1024. */
const LONGEST_PATH = 700;
const SLASH = Buffer.from('/');

/**
 * Removes a folder, whatever an action left in it: folders with no permissions, names that are not UTF-8, nesting past
 * the longest path that the system takes. It follows no link, and changes the mode of no file, which may be a cached
 * input.
 */
export async function removeTree(root: string): Promise<void> {
  if (!lstatSync(root, { throwIfNoEntry: false })) return;
  const deep: Buffer[] = [];
  const empty = async (folder: Buffer): Promise<void> => {
    for (const entry of readdirSync(folder, { withFileTypes: true, encoding: 'buffer' })) {
      const path = Buffer.concat([folder, SLASH, entry.name]);
      if (entry.isDirectory()) await remove(path);
      else unlinkSync(path);
      await pace();
    }
  };
  const remove = async (folder: Buffer): Promise<void> => {
    chmodSync(folder, 0o700);
    if (folder.length > Math.max(LONGEST_PATH, Buffer.byteLength(root) + 100)) {
      const nearer = Buffer.from(`${root}/${randomUUID()}`);
      renameSync(folder, nearer);
      deep.push(nearer);
      return;
    }
    await empty(folder);
    rmdirSync(folder);
  };
  chmodSync(root, 0o700);
  await empty(Buffer.from(root));
  for (const folder of deep) await remove(folder);
  rmdirSync(root);
}
