/*
 * Temporary directories that do not pile up when Kiln is killed. The owner of each holds its lock, so a later process
 * can tell an abandoned directory from one that is in use.
 */

import { existsSync } from 'node:fs';
import { lstat, mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isDiskFull } from '../fs/full-disk.ts';
import { claimDirectory, FORMAT_FILE } from './owned-directory.ts';

/** A temporary directory. Disposing of it removes it with its contents. */
export interface ScratchDirectory extends AsyncDisposable {
  readonly path: string;
}

const PREFIX = 'kiln-tmp-';
/** Linux keeps this directory in memory, so it has room when the disk has none. */
const TMPFS_DIRECTORY = '/dev/shm';
const FORMAT = { kind: 'scratch folder', version: 1 };

/** Creates a temporary directory. If this process is killed, the next `clearAbandonedScratch` removes it. */
export async function openScratchDirectory(): Promise<ScratchDirectory> {
  const parent =
    existsSync(tmpdir()) && isDiskFull(tmpdir()) && existsSync(TMPFS_DIRECTORY) ? TMPFS_DIRECTORY : tmpdir();
  return lockScratch(await mkdtemp(join(parent, PREFIX)));
}

/** Removes this user's scratch directories that no process has locked. */
export async function clearAbandonedScratch(): Promise<void> {
  for (const parent of [tmpdir(), TMPFS_DIRECTORY]) await removeAbandonedDirectories(parent);
}

async function removeAbandonedDirectories(parent: string): Promise<void> {
  const names = await readdir(parent).catch(() => []);
  for (const path of names.filter((name) => name.startsWith(PREFIX)).map((name) => join(parent, name))) {
    try {
      const stats = await lstat(path);
      // A directory without a format file may be new: its owner writes that file only after taking the lock.
      if (!stats.isDirectory() || stats.uid !== process.getuid?.() || !existsSync(join(path, FORMAT_FILE))) continue;
      // Disposing of the locked directory, at the end of this block, removes it.
      await using _ = await lockScratch(path);
    } catch {
      // Another process holds the directory's lock, or has just removed it.
    }
  }
}

async function lockScratch(path: string): Promise<ScratchDirectory> {
  const lock = await claimDirectory(path, FORMAT);
  return {
    path,
    async [Symbol.asyncDispose]() {
      // The lock is released at the end of this method, once the directory is gone.
      using _ = lock;
      await rm(path, { recursive: true, force: true, maxRetries: 3 });
    },
  };
}
