import { rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Content } from '../../cache/trees/listing.ts';
import { KiB } from '../../lib/units.ts';

/** One file in the cache. */
export interface Copy extends Content {
  readonly path: string;
  /** Settles when whoever made it has tried to fill it. */
  readonly filled: Promise<void>;
}

const DISK_BLOCK = 4 * KiB;

/**
 * The worker's input files, which actions get as hard links. An action can make its link writable and edit it, so
 * each file is lent to one action at a time; a second that wants the same content gets a copy of its own.
 */
export class InputCache {
  readonly folder: string;
  readonly #maxSize: number;
  readonly #copies = new Map<string, Set<Copy>>();
  /** Those that are not lent, least recently used first. */
  readonly #idle = new Set<Copy>();
  #size = 0;
  #count = 0;

  /** `folder` is empty. Files that are on loan are never evicted, so they alone can take the cache past `maxSize`. */
  constructor(folder: string, maxSize: number) {
    this.folder = folder;
    this.#maxSize = maxSize;
  }

  /** Lends a copy, if one is idle. */
  take(content: Content): Copy | undefined {
    for (const copy of this.#copies.get(content.key) ?? []) if (this.#idle.delete(copy)) return copy;
    return undefined;
  }

  /** A copy that another action has, which can be cloned if it is checked. */
  sibling(content: Content): Copy | undefined {
    return this.#copies.get(content.key)?.values().next().value;
  }

  /** Lends a new copy, with room made for it. The borrower writes the file. */
  add({ digest, executable, key }: Content, filled: Promise<void>): Copy {
    const copy = { digest, executable, key, filled, path: join(this.folder, String(++this.#count)) };
    this.#copies.set(key, (this.#copies.get(key) ?? new Set<Copy>()).add(copy));
    this.#size += diskSize(copy);
    this.#evict();
    return copy;
  }

  giveBack(copy: Copy): void {
    this.#idle.add(copy);
    this.#evict();
  }

  discard(copy: Copy): void {
    const { key } = copy;
    const copies = this.#copies.get(key);
    if (!copies?.delete(copy)) return;
    if (copies.size === 0) this.#copies.delete(key);
    this.#idle.delete(copy);
    this.#size -= diskSize(copy);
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
function diskSize({ digest }: Content): number {
  return Math.max(1, Math.ceil(digest.size / DISK_BLOCK)) * DISK_BLOCK;
}
