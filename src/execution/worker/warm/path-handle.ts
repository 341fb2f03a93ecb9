import { type BigIntStats, chmodSync, constants, fstatSync, lstatSync } from 'node:fs';
import { openDescriptor } from '../../../lib/fs/files.ts';

/** An open reference to a file, symlink or directory that stays valid if its name is renamed or replaced. */
export interface PathHandle extends Disposable {
  /** A path that always leads to the same inode. For a directory, `/NAME` can be appended to reach an entry. */
  readonly path: string;
  readonly stats: BigIntStats;
}

/**
 * Linux's flag for a descriptor that only identifies a file, and needs no permission on it. Node does not export it.
 */
const O_PATH = 0o10000000;

/**
 * Opens a path without following a final symlink.
 *
 * A persistent worker keeps running while its workspace is read and modified. If it replaced a directory with a symlink
 * at the right moment, an ordinary path would lead out of the sandbox. Only Linux has a sandbox, so on other systems
 * the handle is just the path.
 */
export function openPathHandle(path: string): PathHandle {
  if (process.platform !== 'linux') return { path, stats: lstatSync(path, { bigint: true }), [Symbol.dispose]() {} };
  const descriptor = openDescriptor(path, O_PATH | constants.O_NOFOLLOW);
  const stats = fstatSync(descriptor.fd, { bigint: true });
  return { path: `/proc/self/fd/${descriptor.fd}`, stats, [Symbol.dispose]: descriptor[Symbol.dispose] };
}

/** Adds the permission bits in `needed`, in case an action removed them. */
export function ensurePermissions({ path, stats }: PathHandle, needed: number): void {
  const mode = Number(stats.mode) & 0o777;
  if ((mode & needed) !== needed) chmodSync(path, mode | needed);
}
