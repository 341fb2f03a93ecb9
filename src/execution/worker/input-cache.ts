import { rmSync } from 'node:fs';
import { join } from 'node:path';
import type { FileContent } from '../../cache/trees/listing.ts';
import { KiB } from '../../lib/units.ts';

/** One copy of a blob in the input cache. */
export interface CachedFile extends FileContent {
  readonly path: string;
  /** Resolves when the attempt to write the file has ended, whether or not it succeeded. */
  readonly written: Promise<void>;
}

const DISK_BLOCK_SIZE = 4 * KiB;

/**
 * The worker's LRU cache of input files, which actions receive as hard links. An action can make its link writable and
 * edit the file, so each copy is leased to one action at a time. A second action that needs the same content gets a
 * copy of its own. Actions use the cache through `InputLease`.
 */
export class InputCache {
  readonly directory: string;
  readonly #maxSize: number;
  /** Every copy, by content key: the digest and the executable bit. */
  readonly #copies = new Map<string, Set<CachedFile>>();
  /** The copies that are not leased, least recently used first. */
  readonly #idle = new Set<CachedFile>();
  #size = 0;
  /** The number of copies ever added. Each file is named by its number. */
  #count = 0;

  /** `directory` must be empty. Leased files are never evicted, so they can take the cache over `maxSize`. */
  constructor(directory: string, maxSize: number) {
    this.directory = directory;
    this.#maxSize = maxSize;
  }

  /** Leases an idle copy of the content, if there is one. */
  acquire(content: FileContent): CachedFile | undefined {
    for (const copy of this.#copies.get(content.key) ?? []) if (this.#idle.delete(copy)) return copy;
    return undefined;
  }

  /** Finds an existing copy to clone. Another action may be editing it, so the clone must be verified. */
  findSibling(content: FileContent): CachedFile | undefined {
    return this.#copies.get(content.key)?.values().next().value;
  }

  /** Makes room for a new copy, and leases it. The caller must write the file, and then resolve `written`. */
  add({ digest, executable, key }: FileContent, written: Promise<void>): CachedFile {
    const copy = { digest, executable, key, written, path: join(this.directory, String(++this.#count)) };
    this.#copies.set(key, (this.#copies.get(key) ?? new Set<CachedFile>()).add(copy));
    this.#size += getDiskSize(copy);
    this.#evict();
    return copy;
  }

  /** Ends the lease of a copy that is known to be unmodified, so that it can be used again. */
  release(copy: CachedFile): void {
    this.#idle.add(copy);
    this.#evict();
  }

  /** Removes a copy from the cache and from the disk. */
  discard(copy: CachedFile): void {
    const { key } = copy;
    const copies = this.#copies.get(key);
    if (!copies?.delete(copy)) return;
    if (copies.size === 0) this.#copies.delete(key);
    this.#idle.delete(copy);
    this.#size -= getDiskSize(copy);
    rmSync(copy.path, { force: true });
  }

  #evict(): void {
    if (this.#size <= this.#maxSize) return;
    for (const copy of this.#idle) {
      this.discard(copy);
      if (this.#size <= this.#maxSize) return;
    }
  }
}

/** Rounds a file's size up to whole blocks. An empty file counts as one block, which bounds the number of files. */
function getDiskSize({ digest }: FileContent): number {
  return Math.max(1, Math.ceil(digest.size / DISK_BLOCK_SIZE)) * DISK_BLOCK_SIZE;
}
