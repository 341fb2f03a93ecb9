import { statfsSync } from 'node:fs';
import { GiB, MiB } from '../../../../lib/units.ts';

/** While at least this much is free, `statfs` is cached briefly, because the disk cannot fill that fast. */
const AMPLE_FREE_BYTES = GiB;
const STATFS_CACHE_MS = 20;

/** The store leaves this much free for the databases on the same disk, or a tenth of the disk if that is less. */
const RESERVED_BYTES = 64 * MiB;

/** Measures the store's file system. One that reports no size, as some network file systems do, counts as unlimited. */
export class StoreDisk {
  readonly size: number;
  readonly #path: string;
  readonly #reserve: number;
  #available = 0;
  #measuredAt = 0;

  constructor(path: string) {
    const { blocks, bsize } = statfsSync(path);
    this.size = blocks * bsize || Number.POSITIVE_INFINITY;
    this.#path = path;
    this.#reserve = Math.min(RESERVED_BYTES, this.size / 10);
  }

  /** Whether most of the reserve is gone, which the store's own writes never cause. */
  get isOverrun(): boolean {
    return this.available < -this.#reserve / 2;
  }

  /** How many more bytes the store may write. It is negative when less than the reserve is free. */
  get available(): number {
    if (this.size === Number.POSITIVE_INFINITY) return this.size;
    const now = performance.now();
    if (this.#available < AMPLE_FREE_BYTES || now - this.#measuredAt > STATFS_CACHE_MS) {
      const { bavail, bsize } = statfsSync(this.#path);
      this.#available = bavail * bsize - this.#reserve;
      this.#measuredAt = now;
    }
    return this.#available;
  }
}
