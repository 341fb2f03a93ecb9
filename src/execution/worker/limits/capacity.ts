import { statfsSync } from 'node:fs';
import { totalmem } from 'node:os';
import { findKernelField, readKernelFile, readMaximum } from '../../../lib/linux/kernel-files.ts';
import { GiB } from '../../../lib/units.ts';
import { readInheritedLimit } from './cgroup-mounts.ts';
import type { DiskUsage } from './disk-meter.ts';

export const RESOURCES = ['memory', 'processes', 'disk', 'files'] as const;
export type Resource = (typeof RESOURCES)[number];
/** An amount of each resource that a worker limits. `memory` and `disk` are in bytes. */
export type Resources = Readonly<Record<Resource, number>>;

/** The memory that is kept from actions for the worker, a server and the system, unless it is over an eighth of all. */
const RESERVED_MEMORY = 2 * GiB;
/**
 * What actions must leave free on the worker's disk. A store on that disk starts evicting at 64 MiB, so this covers
 * what the fastest disk writes before the worker has found the writer.
 */
export const DISK_RESERVE: DiskUsage = { disk: 2 * GiB, files: 100_000 };

/** Returns the machine's memory, or the limit of the worker's control group if that is lower. */
export function readMachineMemory(): number {
  return Math.min(totalmem(), readInheritedLimit('memory', 'memory.max', 'memory.limit_in_bytes'));
}

/** Returns the memory that all actions together may use. `requested` is the worker's `--memory`. */
export function readMemoryCapacity(requested = Number.POSITIVE_INFINITY): number {
  const machine = readMachineMemory();
  return Math.floor(Math.min(requested, machine - Math.min(RESERVED_MEMORY, machine / 8)));
}

/** Returns how many processes and threads all actions together may have: half of what the system allows the worker. */
export function readProcessCapacity(): number {
  const allowed = Math.min(
    readMaximum('/proc/sys/kernel/pid_max'),
    readMaximum('/proc/sys/kernel/threads-max'),
    readInheritedLimit('pids', 'pids.max'),
    findKernelField(readKernelFile('/proc/self/limits'), 'Max processes') || Number.POSITIVE_INFINITY,
  );
  return Math.floor(allowed / 2);
}

/** Returns what is free on a file system, and its size. A total of 0 blocks or inodes means that they are unlimited. */
export function readFreeSpace(path: string): DiskUsage & { readonly size: number } {
  const { blocks, bavail, bsize, files, ffree } = statfsSync(path);
  const unlimited = Number.POSITIVE_INFINITY;
  return { disk: blocks > 0 ? bavail * bsize : unlimited, files: files > 0 ? ffree : unlimited, size: blocks * bsize };
}

/**
 * Returns how much of a disk all actions together may use, given what is free and what they hold. They leave the
 * reserve free or, if the disk is too small or too full for that, half of what is there.
 */
export function getDiskCapacity(free: DiskUsage, held: DiskUsage): DiskUsage {
  const spare = (resource: keyof DiskUsage): number => {
    const reachable = free[resource] + held[resource];
    return Math.floor(reachable - Math.min(DISK_RESERVE[resource], reachable / 2));
  };
  return { disk: spare('disk'), files: spare('files') };
}
