import { statfsSync, statSync } from 'node:fs';
import { findKernelField, listKernelDirectory, readKernelFile } from '../../../lib/linux/kernel-files.ts';
import { KiB, MiB } from '../../../lib/units.ts';

/** Pages that processes may be sharing are looked into only above this size, since that takes milliseconds a GiB. */
const NEGLIGIBLE_SHARING = 16 * MiB;
/** Sharing is measured again when the resident total has moved by this fraction, or after this long. */
const REMEASURE_FRACTION = 0.05;
const REMEASURE_MS = 1000;
/** The directories in which a sandbox keeps files in memory. */
const MEMORY_DIRECTORIES = ['/dev', '/dev/shm'];
const TMPFS_TYPE = 0x01021994;

/** Measures the memory of one action's processes from /proc, without the page cache. */
export class ProcessMemoryMeter {
  #last = { resident: 0, proportional: 0, at: 0 };

  measure(pids: readonly number[]): number {
    let resident = 0;
    let largest = 0;
    let mapped = 0;
    for (const pid of pids) {
      const status = readKernelFile(`/proc/${pid}/status`);
      const shared = findKernelField(status, 'RssShmem') * KiB;
      const bytes = (findKernelField(status, 'RssAnon') + findKernelField(status, 'VmSwap')) * KiB + shared;
      resident += bytes;
      largest = Math.max(largest, bytes);
      mapped = Math.max(mapped, shared);
    }
    const held = resident - largest < NEGLIGIBLE_SHARING ? resident : this.#discountSharing(pids, resident);
    // A file in /dev/shm that is mapped has been counted already.
    return held + Math.max(0, measureMemoryFiles(pids) - mapped);
  }

  /** Forked processes share pages, which each of them reports as resident. The proportional sizes count them once. */
  #discountSharing(pids: readonly number[], resident: number): number {
    const now = performance.now();
    const hasMoved = Math.abs(resident - this.#last.resident) > REMEASURE_FRACTION * resident;
    if (hasMoved || now - this.#last.at > REMEASURE_MS) {
      this.#last = { resident, proportional: measureProportionalSize(pids), at: now };
    }
    // A kernel before 5.3 does not split the proportional size by kind.
    return Math.min(resident, this.#last.proportional || resident);
  }
}

function measureProportionalSize(pids: readonly number[]): number {
  let bytes = 0;
  for (const pid of pids) {
    if (isBetweenVforkAndExec(pid)) continue;
    const rollup = readKernelFile(`/proc/${pid}/smaps_rollup`);
    bytes +=
      (findKernelField(rollup, 'Pss_Anon') +
        findKernelField(rollup, 'Pss_Shmem') +
        findKernelField(rollup, 'SwapPss')) *
      KiB;
  }
  return bytes;
}

/** Such a process reports all of its parent's memory as its own. The parent meanwhile waits uninterruptibly. */
function isBetweenVforkAndExec(pid: number): boolean {
  const status = readKernelFile(`/proc/${pid}/status`);
  const parent = findKernelField(status, 'PPid');
  const parentStatus = readKernelFile(`/proc/${parent}/status`);
  if (findKernelField(status, 'VmSize') !== findKernelField(parentStatus, 'VmSize')) return false;
  return listKernelDirectory(`/proc/${parent}/task`).some((thread) =>
    /^State:\s+D/m.test(readKernelFile(`/proc/${parent}/task/${thread}/status`)),
  );
}

/** Returns the size of the files in a sandbox's own /dev and /dev/shm, which it reaches through one of its processes. */
function measureMemoryFiles(pids: readonly number[]): number {
  const sizes = new Map<number, number>();
  // The first process is bubblewrap, which stays outside the sandbox, and the second is the sandbox's init.
  for (const pid of [pids[1], pids.at(-1)]) {
    for (const directory of MEMORY_DIRECTORIES) {
      try {
        const path = `/proc/${pid}/root${directory}`;
        const { dev } = statSync(path);
        if (dev === statSync(directory).dev) continue;
        const { type, blocks, bfree, bsize } = statfsSync(path);
        if (type === TMPFS_TYPE) sizes.set(dev, (blocks - bfree) * bsize);
      } catch {
        // The process has ended.
      }
    }
  }
  return [...sizes.values()].reduce((sum, size) => sum + size, 0);
}
