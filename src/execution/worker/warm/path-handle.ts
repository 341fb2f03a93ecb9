import { type BigIntStats, chmodSync, constants, fstatSync, lstatSync } from 'node:fs';
import { openDescriptor } from '../../../lib/fs/files.ts';

/** A file, link or folder, held by what it is and not by its name. */
export interface PathHandle extends Disposable {
  /** Leads to it whatever becomes of its name. That of a folder can have an entry's name added. */
  readonly path: string;
  readonly stats: BigIntStats;
}

/** Linux's flag for a descriptor that only marks a place, and needs no permission. Node has no name for it. */
const O_PATH = 0o10000000;

/**
 * A persistent worker runs on while its workspace is read and changed. If it swapped a folder for a link at the right
 * moment, an ordinary path would lead out of the sandbox. Only Linux has a sandbox, and only there is this needed.
 */
export function openPathHandle(path: string): PathHandle {
  if (process.platform !== 'linux') return { path, stats: lstatSync(path, { bigint: true }), [Symbol.dispose]() {} };
  const descriptor = openDescriptor(path, O_PATH | constants.O_NOFOLLOW);
  const stats = fstatSync(descriptor.fd, { bigint: true });
  return { path: `/proc/self/fd/${descriptor.fd}`, stats, [Symbol.dispose]: descriptor[Symbol.dispose] };
}

/** Gives the owner these permissions, if an action took them away. */
export function ensurePermissions({ path, stats }: PathHandle, needed: number): void {
  const mode = Number(stats.mode) & 0o777;
  if ((mode & needed) !== needed) chmodSync(path, mode | needed);
}
