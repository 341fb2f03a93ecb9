import { existsSync } from 'node:fs';
import { lstat, mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isDiskFull } from '../fs/full-disk.ts';
import { claimDirectory, FORMAT_FILE } from './owned-directory.ts';

export interface ScratchDirectory extends AsyncDisposable {
  readonly path: string;
}

const PREFIX = 'kiln-tmp-';
/** Linux keeps this directory in memory, so it has room when the disk has none. */
const IN_MEMORY = '/dev/shm';
const FORMAT = { kind: 'scratch folder', version: 1 };

/** A temporary folder that goes when it is disposed of or, if its process is killed, at the next `clearAbandonedScratch`. */
export async function openScratchDirectory(): Promise<ScratchDirectory> {
  const parent = existsSync(tmpdir()) && isDiskFull(tmpdir()) && existsSync(IN_MEMORY) ? IN_MEMORY : tmpdir();
  return claim(await mkdtemp(join(parent, PREFIX)));
}

/** Removes this user's scratch folders that no process holds. */
export async function clearAbandonedScratch(): Promise<void> {
  for (const parent of [tmpdir(), IN_MEMORY]) await clearAbandonedIn(parent);
}

async function clearAbandonedIn(parent: string): Promise<void> {
  const names = await readdir(parent).catch(() => []);
  for (const path of names.filter((name) => name.startsWith(PREFIX)).map((name) => join(parent, name))) {
    try {
      const stats = await lstat(path);
      // Its owner marks it only once it has the lock.
      if (!stats.isDirectory() || stats.uid !== process.getuid?.() || !existsSync(join(path, FORMAT_FILE))) continue;
      await using _ = await claim(path);
    } catch {
      // It is in use, or has just gone.
    }
  }
}

async function claim(path: string): Promise<ScratchDirectory> {
  const lock = await claimDirectory(path, FORMAT);
  return {
    path,
    async [Symbol.asyncDispose]() {
      using _ = lock;
      await rm(path, { recursive: true, force: true, maxRetries: 3 });
    },
  };
}
