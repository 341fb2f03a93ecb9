import { statfsSync } from 'node:fs';
import { GiB, MiB } from '../../../../lib/units.ts';

/** A disk with this much free does not fill in this long, and is not asked again meanwhile. */
const AMPLE_FREE_BYTES = GiB;
const STATFS_CACHE_MS = 20;

/** The store leaves this much of its disk, or a tenth of a smaller one, to the databases beside it. */
const RESERVED_BYTES = 64 * MiB;

/** The file system that a store is on. One that reports no size, as some network ones do, is taken to have room. */
export class StoreDisk {
  readonly size: number;
  readonly #path: string;
  #available = 0;
  #measuredAt = 0;

  constructor(path: string) {
    const { blocks, bsize } = statfsSync(path);
    this.size = blocks * bsize || Number.POSITIVE_INFINITY;
    this.#path = path;
  }

  /** How much more the store may write. It is negative when less is free than should be. */
  get available(): number {
    if (this.size === Number.POSITIVE_INFINITY) return this.size;
    const now = performance.now();
    if (this.#available < AMPLE_FREE_BYTES || now - this.#measuredAt > STATFS_CACHE_MS) {
      const { bavail, bsize } = statfsSync(this.#path);
      this.#available = bavail * bsize - Math.min(RESERVED_BYTES, this.size / 10);
      this.#measuredAt = now;
    }
    return this.#available;
  }
}
