import { statfsSync } from 'node:fs';
import { Code, KilnError } from '../../core/errors.ts';
import { formatSize, GiB, MiB } from '../../core/units.ts';
import type { Logger } from '../../telemetry/log.ts';
import type { Catalog } from './catalog.ts';
import type { Evictor } from './evictor.ts';
import { FOLDER_BYTES } from './value-files.ts';

/**
 * The index file never shrinks, so it may fill only this much of the store, or of a disk that is smaller;
 * past that, small values get files too. Otherwise a spell of small blobs would leave no room for large ones
 * ever after.
 */
export const INDEX_SHARE = 1 / 3;

/** Space that a write holds until the catalog counts it. */
export interface Claim extends Disposable {
  /** Evicts, if need be, until there is room for `bytes` more in a file. */
  grow(bytes: number): Promise<void>;
}

export interface SpaceOptions {
  path: string;
  maxSize: number;
  log: Logger;
}

/** Keeps what the store takes on disk, uploads in progress included, under its size and inside its disk. */
export class Space {
  readonly #catalog: Catalog;
  readonly #evictor: Evictor;
  readonly #options: SpaceOptions;
  #claimed = 0;
  #claimedInIndex = 0;

  constructor(catalog: Catalog, evictor: Evictor, options: SpaceOptions) {
    this.#catalog = catalog;
    this.#evictor = evictor;
    this.#options = options;
  }

  get used(): number {
    const { indexBytes, fileBytes } = this.#catalog.usage;
    return indexBytes + fileBytes + this.#evictor.removing + FOLDER_BYTES;
  }

  /** Room inside the index, or undefined if the index has had its share. */
  async claimInIndex(bytes: number): Promise<Disposable | undefined> {
    for (;;) {
      const diskRoom = this.#diskRoom();
      const capacity = Math.min(this.#options.maxSize, this.used + diskRoom);
      if (this.#catalog.usage.liveIndexBytes + this.#claimedInIndex + bytes > capacity * INDEX_SHARE) return undefined;
      if (this.#admit(bytes, diskRoom)) break;
      await this.#evictFor(bytes);
    }
    this.#claimedInIndex += bytes;
    return {
      [Symbol.dispose]: () => {
        this.#claimed -= bytes;
        this.#claimedInIndex -= bytes;
      },
    };
  }

  /** Space is claimed as bytes arrive, so an upload that only announces a huge size evicts nothing. */
  claimForFile(size: number): Claim {
    this.#checkAttainable(size);
    let held = 0;
    return {
      grow: async (bytes) => {
        while (!this.#admit(bytes, this.#diskRoom())) await this.#evictFor(bytes);
        held += bytes;
      },
      [Symbol.dispose]: () => {
        this.#claimed -= held;
      },
    };
  }

  /** Evicts until the store fits its size, which may have been lowered, or passed by a growing index. */
  async shrinkToFit(signal: AbortSignal): Promise<void> {
    while (!signal.aborted && this.used > this.#options.maxSize && this.#catalog.usage.fileBytes > 0) {
      if ((await this.#evictor.evictBatch()) === 0) return;
    }
  }

  /** Claims `bytes` if they fit now. The index's free pages make no room: one just freed cannot be used at once. */
  #admit(bytes: number, diskRoom: number): boolean {
    const { maxSize, log } = this.#options;
    const roomLeft = maxSize - this.used - this.#claimed - bytes;
    if (roomLeft < 0 || diskRoom < bytes) return false;
    this.#claimed += bytes;
    // Evicting a little ahead of need means that writes seldom wait for it.
    if (roomLeft < Math.min(maxSize / 20, GiB)) {
      this.#evictor.evictBatch().catch((error) => log.error({ err: error }, 'eviction failed'));
    }
    return true;
  }

  async #evictFor(bytes: number): Promise<void> {
    this.#checkAttainable(bytes);
    if ((await this.#evictor.evictBatch()) === 0) throw this.#full(bytes, 'the store has nothing left to evict');
  }

  /** Refuses a write that would not fit even in an empty store, before the cache is thrown away for it. */
  #checkAttainable(bytes: number): void {
    const { maxSize } = this.#options;
    const fileBytes = this.#catalog.usage.fileBytes + this.#evictor.removing;
    if (maxSize - this.used - this.#claimed + fileBytes < bytes) {
      throw this.#full(bytes, `uploads in progress fill the store's ${formatSize(maxSize)} (--max-size)`);
    }
    if (this.#diskRoom() + fileBytes < bytes) throw this.#full(bytes, "the store's disk is full");
  }

  /** Leaves a little for the commits that eviction needs, and for the job queue on the same disk. */
  #diskRoom(): number {
    const { bavail, blocks, bsize } = statfsSync(this.#options.path);
    // A file system that reports no size, as some network ones do, is taken to have room.
    if (blocks === 0) return Number.POSITIVE_INFINITY;
    return bavail * bsize - Math.min(64 * MiB, (blocks * bsize) / 10);
  }

  #full(bytes: number, why: string): KilnError {
    return new KilnError(Code.RESOURCE_EXHAUSTED, `no room for ${formatSize(bytes)}: ${why}`);
  }
}
