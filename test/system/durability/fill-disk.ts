import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';
import { thisTest } from '../../support/scope.ts';

const FILLER = fileURLToPath(new URL('filler.js', import.meta.url));

/**
 * Starts a process that takes all of a disk's `blocks`, `inodes` or both, and then whatever is freed. Resolves once the
 * disk is full. `stopFilling` then ends the process, and `release` also gives its space back.
 */
export async function fillDisk(disk, resources) {
  const directory = await mkdtemp(join(disk, 'filler-'));
  const filler = spawn(process.execPath, [FILLER, directory, ...resources], { stdio: ['pipe', 'pipe', 'inherit'] });
  const exited = once(filler, 'exit');
  const stopFilling = async () => {
    filler.kill('SIGKILL');
    await exited;
  };
  const release = async () => {
    await stopFilling();
    await rm(directory, { recursive: true, force: true });
  };
  thisTest.defer(release);
  const isFull = await Promise.race([once(filler.stdout, 'data').then(() => true), exited.then(() => false)]);
  if (!isFull) throw new Error('the filler ended before the disk was full');
  const available = async () => {
    const { bavail, ffree } = await statfs(disk);
    return resources.map((resource) => (resource === 'blocks' ? bavail : ffree));
  };
  await expect.poll(available).toEqual(resources.map(() => 0));
  return { stopFilling, release };
}
