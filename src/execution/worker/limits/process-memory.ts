import { statfsSync, statSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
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

/** Whether the kernel splits the proportional size by kind, as it does from Linux 5.3. */
let hasSplitSizes: boolean | undefined;

/** Measures the memory of one action's processes from /proc, without the page cache. */
export class ProcessMemoryMeter {
  #last = { resident: 0, proportional: 0, at: 0 };
  #isMeasuring = false;

  measure(pids: readonly number[]): number {
    let resident = 0;
    let largest = 0;
    let mapped = 0;
    const sizes = new Map<number, number>();
    for (const pid of pids) {
      const status = readKernelFile(`/proc/${pid}/status`);
      const shared = findKernelField(status, 'RssShmem') * KiB;
      const bytes = (findKernelField(status, 'RssAnon') + findKernelField(status, 'VmSwap')) * KiB + shared;
      sizes.set(pid, bytes);
      resident += bytes;
      largest = Math.max(largest, bytes);
      mapped = Math.max(mapped, shared);
    }
    const mayShare = resident - largest >= NEGLIGIBLE_SHARING;
    const held = mayShare ? Math.max(largest, this.#discountSharing(sizes, resident)) : resident;
    // A file in /dev/shm that is mapped has been counted already.
    return held + Math.max(0, measureMemoryFiles(pids) - mapped);
  }

  /**
   * Forked processes share pages, which each of them reports as resident. The proportional sizes count them once. They
   * are measured in the background, so this returns the last total that is known.
   */
  #discountSharing(sizes: ReadonlyMap<number, number>, resident: number): number {
    hasSplitSizes ??= readKernelFile('/proc/self/smaps_rollup').includes('Pss_Anon');
    if (!hasSplitSizes) return resident;
    const hasMoved = Math.abs(resident - this.#last.resident) > REMEASURE_FRACTION * resident;
    if (!this.#isMeasuring && (hasMoved || performance.now() - this.#last.at > REMEASURE_MS)) {
      this.#isMeasuring = true;
      void measureProportionalSize(sizes).then((proportional) => {
        this.#last = { resident, proportional, at: performance.now() };
        this.#isMeasuring = false;
      });
    }
    return Math.min(resident, this.#last.proportional);
  }
}

/** `sizes` has each process's resident size. The kernel walks all its pages, so a large one is read in another thread. */
async function measureProportionalSize(sizes: ReadonlyMap<number, number>): Promise<number> {
  const rollups = [...sizes].map(([pid, size]) => {
    if (isBetweenVforkAndExec(pid)) return '';
    const path = `/proc/${pid}/smaps_rollup`;
    return size < NEGLIGIBLE_SHARING ? readKernelFile(path) : readFile(path, 'utf8').catch(() => '');
  });
  let bytes = 0;
  for (const rollup of await Promise.all(rollups)) {
    for (const field of ['Pss_Anon', 'Pss_Shmem', 'SwapPss']) bytes += findKernelField(rollup, field) * KiB;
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
