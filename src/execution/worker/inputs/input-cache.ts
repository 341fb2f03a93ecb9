import { rmSync } from 'node:fs';
import { readdir, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import type { FileContent } from '../../../cache/trees/listing.ts';
import { forEachYielding, yieldIfDue } from '../../../lib/async/yield.ts';
import { KiB } from '../../../lib/units.ts';
import type { IdleInputs, InputSpace } from '../limits/input-space.ts';
import { MAX_SYNC_UNLINK_SIZE } from '../remove-tree.ts';

/** One copy of a blob in the input cache. */
export interface CachedFile {
  /** The content's key: its digest and its executable bit. */
  readonly key: string;
  readonly size: number;
  readonly path: string;
  /** Resolves when the attempt to write the file has ended, whether or not it succeeded. */
  readonly written?: Promise<void>;
  /** Whether an earlier worker process left the file. It may be torn or edited, so it must be hashed before its use. */
  isInherited: boolean;
}

interface Copies {
  readonly all: Set<CachedFile>;
  /** The copies that are not leased, least recently used first. */
  readonly idle: CachedFile[];
}

const DISK_BLOCK_SIZE = 4 * KiB;
/** A file's name is its content key with hyphens for slashes, a dot, and a serial number. */
const FILE_NAME = /^(?<key>(?:\w+-)?[0-9a-f]+-(?<size>\d+)x?)\.(?<serial>\d{1,15})$/;

/**
 * The worker's LRU cache of input files, which are staged as hard links. An action can make its link writable and edit
 * the file, so each copy has one lease at a time, and a second lease of the same content gets a copy of its own. Use
 * the cache through `InputLease`.
 *
 * The file names are the only index, and nothing is flushed to the disk. However a worker ended, the next one trusts
 * none of its files until it has hashed them.
 */
export class InputCache implements IdleInputs {
  readonly directory: string;
  readonly maxSize: number;
  /** Space must be reserved here before a file is added to the cache, or copied out of it. */
  readonly space: InputSpace;
  readonly #copiesByKey = new Map<string, Copies>();
  /** The idle copies of every content, least recently used first. */
  readonly #idle = new Set<CachedFile>();
  /** The removals of large files that are under way. */
  readonly #removals = new Set<Promise<void>>();
  #size = 0;
  /** The size of the idle copies, and of those that are being removed. */
  #idleSize = 0;
  #lastSerial = 0;

  private constructor(directory: string, maxSize: number, space: InputSpace) {
    this.directory = directory;
    this.maxSize = maxSize;
    this.space = space;
  }

  /**
   * Opens the cache in an existing directory, and removes whatever in it is not a cached file. Leased files are never
   * evicted, so they can take the cache over `maxSize`.
   */
  static async open(directory: string, maxSize: number, space: InputSpace): Promise<InputCache> {
    const cache = new InputCache(directory, maxSize, space);
    const found: (CachedFile & { serial: number })[] = [];
    await forEachYielding(await readdir(directory, { withFileTypes: true }), (entry) => {
      const path = join(directory, entry.name);
      const { key, size, serial } = FILE_NAME.exec(entry.name)?.groups ?? {};
      if (!key || !entry.isFile()) return rmSync(path, { recursive: true, force: true });
      found.push({
        key: key.replaceAll('-', '/'),
        size: Number(size),
        path,
        isInherited: true,
        serial: Number(serial),
      });
    });
    // The order in which the files were added stands in for the order of their last use.
    found.sort((a, b) => a.serial - b.serial);
    cache.#lastSerial = found.at(-1)?.serial ?? 0;
    await forEachYielding(found, (copy) => {
      cache.#insert(copy);
      cache.release(copy);
    });
    return cache;
  }

  get idleSize(): number {
    return this.#idleSize;
  }

  async evictIdle(size: number): Promise<boolean> {
    if (this.#idleSize === 0) return false;
    let evicted = 0;
    for (const copy of this.#idle) {
      if (evicted >= size) break;
      evicted += toDiskSize(copy.size);
      this.discard(copy);
      await yieldIfDue();
    }
    await Promise.all(this.#removals);
    return true;
  }

  /** Leases an idle copy of the content, if there is one. */
  acquire({ key }: FileContent): CachedFile | undefined {
    const copy = this.#copiesByKey.get(key)?.idle.pop();
    if (copy && this.#idle.delete(copy)) this.#idleSize -= toDiskSize(copy.size);
    return copy;
  }

  /** Finds an existing copy to clone. Another action may be editing it, so the clone must be verified. */
  findSibling({ key }: FileContent): CachedFile | undefined {
    return this.#copiesByKey.get(key)?.all.values().next().value;
  }

  /** Makes room for a new copy, and leases it. The caller must write the file, and then resolve `written`. */
  add({ digest, key }: FileContent, written: Promise<void>): CachedFile {
    const path = join(this.directory, `${key.replaceAll('/', '-')}.${++this.#lastSerial}`);
    const copy = { key, size: digest.size, path, written, isInherited: false };
    this.#insert(copy);
    this.#evict();
    return copy;
  }

  /** Ends the lease of a copy that was not modified during it, so that it can be used again. */
  release(copy: CachedFile): void {
    this.#copiesByKey.get(copy.key)?.idle.push(copy);
    this.#idle.add(copy);
    this.#idleSize += toDiskSize(copy.size);
    this.#evict();
  }

  /** Removes a copy from the cache and from the disk. */
  discard(copy: CachedFile): void {
    const copies = this.#copiesByKey.get(copy.key);
    if (!copies?.all.delete(copy)) return;
    if (copies.all.size === 0) this.#copiesByKey.delete(copy.key);
    const size = toDiskSize(copy.size);
    if (this.#idle.delete(copy)) {
      copies.idle.splice(copies.idle.indexOf(copy), 1);
      this.#idleSize -= size;
    }
    this.#size -= size;
    if (size <= MAX_SYNC_UNLINK_SIZE) rmSync(copy.path, { force: true });
    else this.#removeInBackground(copy.path, size);
  }

  #removeInBackground(path: string, size: number): void {
    this.#idleSize += size;
    const removal: Promise<void> = unlink(path)
      // The file may never have been written. If it is left behind, the next worker checks it as it does any other.
      .catch(() => {})
      .then(() => {
        this.#idleSize -= size;
        this.#removals.delete(removal);
      });
    this.#removals.add(removal);
  }

  #insert(copy: CachedFile): void {
    const copies = this.#copiesByKey.get(copy.key) ?? { all: new Set<CachedFile>(), idle: [] };
    this.#copiesByKey.set(copy.key, copies);
    copies.all.add(copy);
    this.#size += toDiskSize(copy.size);
  }

  #evict(): void {
    if (this.#size <= this.maxSize) return;
    for (const copy of this.#idle) {
      this.discard(copy);
      if (this.#size <= this.maxSize) return;
    }
  }
}

/** Rounds a file's size up to whole blocks. An empty file counts as one block, which bounds the number of files. */
export function toDiskSize(size: number): number {
  return Math.max(1, Math.ceil(size / DISK_BLOCK_SIZE)) * DISK_BLOCK_SIZE;
}

export function sumDiskSizes(files: readonly FileContent[]): number {
  return files.reduce((sum, { digest }) => sum + toDiskSize(digest.size), 0);
}
