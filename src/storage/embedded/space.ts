import { statfsSync } from 'node:fs';
import { Code, KilnError } from '../../core/errors.ts';
import { formatSize, GiB, MiB } from '../../core/units.ts';
import type { Logger } from '../../telemetry/log.ts';
import type { Catalog } from './catalog.ts';
import type { Evictor } from './evictor.ts';
import type { Claims, Ledger } from './ledger.ts';
import { FOLDER_BYTES } from './value-files.ts';

/**
 * The index file never shrinks, so it may fill only this much of the store, or of a disk that is smaller;
 * past that, small values get files too. Otherwise a spell of small blobs would leave no room for large ones
 * ever after.
 */
export const INDEX_SHARE = 1 / 3;

/** A disk with this much free does not fill in this long, and is not asked again meanwhile. */
const AMPLE_ROOM = GiB;
const AMPLE_ROOM_MS = 20;

/** Space that a write holds until the catalog counts it. */
export interface Claim extends Disposable {
  /** Evicts, if need be, until there is room for `bytes` more in a file. */
  grow(bytes: number): Promise<void>;
}

export interface SpaceOptions {
  path: string;
  maxSize: number;
  log: Logger;
  /** Where other processes write too. */
  ledger?: Ledger;
}

/** Keeps what the store takes on disk, uploads in progress included, under its size and inside its disk. */
export class Space {
  readonly #catalog: Catalog;
  readonly #evictor: Evictor;
  readonly #options: SpaceOptions;
  #own: Claims = { bytes: 0, inIndex: 0 };
  #lastLook = { room: 0, at: 0 };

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
      const [diskRoom, claims] = [this.#diskRoom(), this.#allClaims()];
      const capacity = Math.min(this.#options.maxSize, this.used + diskRoom);
      if (this.#catalog.usage.liveIndexBytes + claims.inIndex + bytes > capacity * INDEX_SHARE) return undefined;
      if (this.#admit(bytes, diskRoom, claims)) break;
      await this.#evictFor(bytes);
    }
    this.#claim(0, bytes);
    return { [Symbol.dispose]: () => this.#claim(-bytes, -bytes) };
  }

  /** Space is claimed as bytes arrive, so an upload that only announces a huge size evicts nothing. */
  claimForFile(size: number): Claim {
    this.#checkAttainable(size);
    let held = 0;
    return {
      grow: async (bytes) => {
        while (!this.#admit(bytes, this.#diskRoom(), this.#allClaims())) await this.#evictFor(bytes);
        held += bytes;
      },
      [Symbol.dispose]: () => this.#claim(-held, 0),
    };
  }

  /** Evicts until the store fits its size, which may have been lowered, or passed by a growing index. */
  async shrinkToFit(signal: AbortSignal): Promise<void> {
    while (!signal.aborted && this.used > this.#options.maxSize && this.#catalog.usage.fileBytes > 0) {
      if ((await this.#evictor.evictBatch()) === 0) return;
    }
  }

  /** Claims `bytes` if they fit now. The index's free pages make no room: one just freed cannot be used at once. */
  #admit(bytes: number, diskRoom: number, claims: Claims): boolean {
    const { maxSize, log } = this.#options;
    const roomLeft = maxSize - this.used - claims.bytes - bytes;
    if (roomLeft < 0 || diskRoom < bytes) return false;
    this.#claim(bytes, 0);
    // Evicting a little ahead of need means that writes seldom wait for it.
    if (roomLeft < Math.min(maxSize / 20, GiB)) {
      this.#evictor.evictBatch().catch((error) => log.error({ err: error }, 'eviction failed'));
    }
    return true;
  }

  #claim(bytes: number, inIndex: number): void {
    this.#own = { bytes: this.#own.bytes + bytes, inIndex: this.#own.inIndex + inIndex };
    this.#options.ledger?.note(this.#own);
  }

  /** It brings `used` up to date afterwards, so that what another process commits in between counts twice and not never. */
  #allClaims(): Claims {
    const others = this.#options.ledger?.others();
    if (!others) return this.#own;
    this.#catalog.refresh(true);
    return { bytes: this.#own.bytes + others.bytes, inIndex: this.#own.inIndex + others.inIndex };
  }

  async #evictFor(bytes: number): Promise<void> {
    this.#checkAttainable(bytes);
    if ((await this.#evictor.evictBatch()) === 0) throw this.#full(bytes, 'the store has nothing left to evict');
  }

  /** Refuses a write that would not fit even in an empty store, before the cache is thrown away for it. */
  #checkAttainable(bytes: number): void {
    const { maxSize } = this.#options;
    const claimed = this.#allClaims().bytes;
    const fileBytes = this.#catalog.usage.fileBytes + this.#evictor.removing;
    if (maxSize - this.used - claimed + fileBytes < bytes) {
      throw this.#full(bytes, `uploads in progress fill the store's ${formatSize(maxSize)} (--max-size)`);
    }
    if (this.#diskRoom() + fileBytes < bytes) throw this.#full(bytes, "the store's disk is full");
  }

  #diskRoom(): number {
    const now = performance.now();
    if (this.#lastLook.room < AMPLE_ROOM || now - this.#lastLook.at > AMPLE_ROOM_MS)
      this.#lastLook = { room: this.#measureRoom(), at: now };
    return this.#lastLook.room;
  }

  /** Leaves a little for the commits that eviction needs, and for the job queue on the same disk. */
  #measureRoom(): number {
    const { bavail, blocks, bsize } = statfsSync(this.#options.path);
    // A file system that reports no size, as some network ones do, is taken to have room.
    if (blocks === 0) return Number.POSITIVE_INFINITY;
    return bavail * bsize - Math.min(64 * MiB, (blocks * bsize) / 10);
  }

  #full(bytes: number, why: string): KilnError {
    return new KilnError(Code.RESOURCE_EXHAUSTED, `no room for ${formatSize(bytes)}: ${why}`);
  }
}
