import { type Dir, lstatSync, opendirSync, type Stats, statSync } from 'node:fs';
import { hasErrno } from '../../../lib/errors.ts';
import { listKernelDirectory, readKernelLink } from '../../../lib/linux/kernel-files.ts';
import { KiB } from '../../../lib/units.ts';

export interface DiskUsage {
  /** The bytes that are allocated, so a sparse file counts for what it holds, and a preallocated one in full. */
  readonly disk: number;
  readonly files: number;
}

export interface DiskMeterOptions {
  /** The directories that the action can write to, with the likeliest to grow first. */
  readonly directories: readonly string[];
  readonly listProcesses: () => readonly number[];
}

/** Even an empty file takes an inode and a directory entry. */
const MIN_FILE_BYTES = 4 * KiB;
const BYTES_PER_BLOCK = 512;
const SMALL_FILE_BYTES = 256 * KiB;
/** A scan keeps returning to the open files, or a fast writer could fill the disk while it reads a large input root. */
const ENTRIES_BETWEEN_OPEN_FILE_CHECKS = 2000;
const MAX_OUTSIDE_FILES = 1000;
/** Open files with such names take no disk space. */
const MEMORY_FILE = /^\/(memfd:|dev\/|proc\/|sys\/)/;

/**
 * Measures the disk space that an action has taken. A scan of a large input root takes a while, so it proceeds in steps
 * that the caller paces. It starts with the files that are open, where a runaway writer is most likely to be found.
 */
export class DiskMeter implements Disposable {
  /** The result of the last scan, or the total of the one in progress once that is higher. */
  usage: DiskUsage = { disk: 0, files: 0 };
  /** Whether the last scan met a directory that it could not read, so that `usage` may be too low. */
  isIncomplete = false;
  /** How long the last scan took, without its pauses. */
  costMs = 0;
  /** The stdout and stderr files. They count by their length even if they are sparse, since they will be uploaded. */
  logs: readonly string[] = [];
  /** A time by the file system's clock. A file that was neither created nor written since then is an input. */
  since = 0;
  readonly #options: DiskMeterOptions;
  /** The files that an action without a sandbox was seen to create outside its directories, as in the host's /tmp. */
  readonly #outsideFiles = new Set<string>();
  #scan: Generator<void> | undefined;

  constructor(options: DiskMeterOptions) {
    this.#options = options;
  }

  get isScanning(): boolean {
    return this.#scan !== undefined;
  }

  /** Brings `usage` up to the length of stdout and stderr, which can grow without taking any space. */
  measureLogs(): void {
    const disk = this.logs.reduce((sum, path) => sum + (tryStat(path)?.size ?? 0), 0);
    if (disk > this.usage.disk) this.usage = { ...this.usage, disk };
  }

  /** Continues the scan, or starts one, for about `budgetMs`. */
  advance(budgetMs: number): void {
    if (!this.#scan) this.costMs = 0;
    this.#scan ??= this.#measure();
    const started = performance.now();
    do {
      if (this.#scan.next().done) this.#scan = undefined;
    } while (this.#scan && performance.now() - started < budgetMs);
    this.costMs += performance.now() - started;
  }

  /** Abandons the scan in progress, and closes the directory that it was reading. */
  [Symbol.dispose](): void {
    this.#scan?.return(undefined);
    this.#scan = undefined;
  }

  *#measure(): Generator<void> {
    const total = { disk: 0, files: 0 };
    // A file can be met twice if it is open or has several names. Of the rest, only small ones are not remembered.
    const counted = new Map<number, number>();
    const count = (stats: Stats | undefined, isOpen: boolean, length = 0): void => {
      if (!stats || !this.#isWritten(stats)) return;
      const before = counted.get(stats.ino) ?? 0;
      const bytes = Math.max(before, MIN_FILE_BYTES, stats.blocks * BYTES_PER_BLOCK, length);
      if (isOpen || bytes > SMALL_FILE_BYTES || (stats.isFile() && stats.nlink > 1)) counted.set(stats.ino, bytes);
      total.disk += bytes - before;
      if (before === 0) total.files++;
      if (total.disk > this.usage.disk) this.usage = { ...total };
    };
    for (const stats of this.logs.map((path) => tryStat(path))) count(stats, true, stats?.size);
    for (const stats of this.#listOpenFiles()) yield count(stats, true);
    for (const path of this.#outsideFiles) yield count(tryStat(path), true);
    let isIncomplete = false;
    let entries = 0;
    for (const directory of this.#options.directories) {
      for (const stats of walk(directory, () => (isIncomplete = true))) {
        yield count(stats, false);
        if (++entries % ENTRIES_BETWEEN_OPEN_FILE_CHECKS > 0) continue;
        for (const open of this.#listOpenFiles()) yield count(open, true);
      }
    }
    this.usage = total;
    this.isIncomplete = isIncomplete;
  }

  /** Yields the open files that the action created, which includes those that it has deleted. */
  *#listOpenFiles(): Generator<Stats | undefined> {
    for (const pid of this.#options.listProcesses()) {
      for (const descriptor of listKernelDirectory(`/proc/${pid}/fd`)) {
        const link = `/proc/${pid}/fd/${descriptor}`;
        const path = readKernelLink(link);
        const isFile = path.startsWith('/') && !MEMORY_FILE.test(path);
        const stats = isFile ? tryStat(link) : undefined;
        const isOwn = stats?.isFile() && (stats.nlink === 0 || (this.#isCreated(stats) && isOpenForWriting(link)));
        if (isOwn && this.#outsideFiles.size < MAX_OUTSIDE_FILES && tryStat(path)?.ino === stats?.ino) {
          this.#outsideFiles.add(path);
        }
        yield isOwn ? stats : undefined;
      }
    }
  }

  #isWritten(stats: Stats): boolean {
    // An input's ctime may move when it is linked elsewhere, and its mtime may be in the future on request.
    return stats.ctimeMs >= this.since && (this.#isCreated(stats) || stats.mtimeMs >= this.since);
  }

  #isCreated({ birthtimeMs, ctimeMs }: Stats): boolean {
    // Some file systems keep no creation time.
    return (birthtimeMs || ctimeMs) >= this.since;
  }
}

/** Yields the status of everything below `root`, while the action changes it. It follows no symlink. */
function* walk(root: string, onUnreadable: () => void): Generator<Stats | undefined> {
  // Paths are held as Latin-1, which preserves names that are not UTF-8.
  const pending = [Buffer.from(root).toString('latin1')];
  for (let parent = pending.pop(); parent !== undefined; parent = pending.pop()) {
    let directory: Dir | undefined;
    try {
      directory = opendirSync(Buffer.from(parent, 'latin1'), { encoding: 'latin1' });
      for (let entry = directory.readSync(); entry; entry = directory.readSync()) {
        const path = `${parent}/${entry.name}`;
        const stats = lstatSync(Buffer.from(path, 'latin1'), { throwIfNoEntry: false });
        if (stats?.isDirectory()) pending.push(path);
        yield stats;
      }
    } catch (error) {
      if (!hasErrno(error, 'ENOENT', 'ENOTDIR')) onUnreadable();
    } finally {
      directory?.closeSync();
    }
  }
}

/** The link in /proc of a descriptor that is open for writing has the owner's write permission. */
function isOpenForWriting(link: string): boolean {
  return ((tryStat(link, lstatSync)?.mode ?? 0) & 0o200) !== 0;
}

function tryStat(path: string, stat = statSync): Stats | undefined {
  try {
    return stat(path, { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}
