import { rmSync } from 'node:fs';
import { join } from 'node:path';
import type { FileContent } from '../../cache/trees/listing.ts';
import { KiB } from '../../lib/units.ts';

/** One file in the cache. */
export interface CachedFile extends FileContent {
  readonly path: string;
  /** Settles when whoever made it has tried to fill it. */
  readonly written: Promise<void>;
}

const DISK_BLOCK_SIZE = 4 * KiB;

/**
 * The worker's input files, which actions get as hard links. An action can make its link writable and edit it, so
 * each file is lent to one action at a time; a second that wants the same content gets a copy of its own.
 */
export class InputCache {
  readonly directory: string;
  readonly #maxSize: number;
  readonly #copies = new Map<string, Set<CachedFile>>();
  /** Those that are not lent, least recently used first. */
  readonly #idle = new Set<CachedFile>();
  #size = 0;
  #count = 0;

  /** `folder` is empty. Files that are on loan are never evicted, so they alone can take the cache past `maxSize`. */
  constructor(directory: string, maxSize: number) {
    this.directory = directory;
    this.#maxSize = maxSize;
  }

  /** Lends a copy, if one is idle. */
  acquire(content: FileContent): CachedFile | undefined {
    for (const copy of this.#copies.get(content.key) ?? []) if (this.#idle.delete(copy)) return copy;
    return undefined;
  }

  /** A copy that another action has, which can be cloned if it is checked. */
  findSibling(content: FileContent): CachedFile | undefined {
    return this.#copies.get(content.key)?.values().next().value;
  }

  /** Lends a new copy, with room made for it. The borrower writes the file. */
  add({ digest, executable, key }: FileContent, written: Promise<void>): CachedFile {
    const copy = { digest, executable, key, written, path: join(this.directory, String(++this.#count)) };
    this.#copies.set(key, (this.#copies.get(key) ?? new Set<CachedFile>()).add(copy));
    this.#size += getDiskSize(copy);
    this.#evict();
    return copy;
  }

  release(copy: CachedFile): void {
    this.#idle.add(copy);
    this.#evict();
  }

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

/** An empty file counts as a block too, which bounds their number. */
function getDiskSize({ digest }: FileContent): number {
  return Math.max(1, Math.ceil(digest.size / DISK_BLOCK_SIZE)) * DISK_BLOCK_SIZE;
}
