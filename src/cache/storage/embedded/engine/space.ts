import { Code, KilnError } from '../../../../lib/errors.ts';
import type { Logger } from '../../../../lib/telemetry/log.ts';
import { formatSize, GiB, MINUTE, SECOND } from '../../../../lib/units.ts';
import { tryAgainLater } from '../../../../protocol/wire/messages.ts';
import type { Disk } from './disk.ts';
import type { Evictor } from './evictor.ts';

/** What the store takes on disk at one moment. */
export interface Occupancy {
  /** The log and the values' files. */
  readonly evictable: number;
  /** Directories and the checkpoint. */
  readonly fixed: number;
  /** What must stay free for the store's own work: the next checkpoint, and the copies that eviction makes. */
  readonly workspace: number;
}

export interface SpaceDeps {
  readonly maxSize: number;
  readonly disk: Disk;
  readonly evictor: Evictor;
  readonly measure: () => Occupancy;
  readonly log: Logger;
}

const MAX_WAIT = MINUTE;
const DISK_FULL = "the store's disk is full; free some space on it, or lower --max-size";

/*
 * Something else may take the disk space that eviction frees. Once it has taken this share of the store within a short
 * time, writes are refused for a while instead, so that a runaway log does not empty the cache at once.
 */
const MAX_TAKEN_SHARE = 1 / 10;
const TAKING_WINDOW = 5 * MINUTE;
const REFUSAL_TIME = 30 * SECOND;

/**
 * Keeps what the store takes on disk, uploads in progress included, under its size and inside its disk. A write claims
 * space before it begins, and releases the claim once it is counted in the store's occupancy or has failed.
 */
export class Space implements AsyncDisposable {
  readonly #deps: SpaceDeps;
  /** Eviction runs ahead of need by this much, so that writes seldom wait for it. */
  readonly #headroom: number;
  #claimed = 0;
  #evictingAhead: Promise<void> | undefined;
  #isClosed = false;
  #refusesUntil = 0;
  /** How much of the disk the store had or could have had, when that last began to be short. */
  #baseline = { bytes: 0, at: Number.NEGATIVE_INFINITY };

  constructor(deps: SpaceDeps) {
    this.#deps = deps;
    this.#headroom = Math.min(deps.maxSize / 20, GiB);
  }

  get used(): number {
    const { evictable, fixed } = this.#deps.measure();
    return evictable + fixed;
  }

  /** Claims `bytes` if they fit now. */
  tryClaim(bytes: number): boolean {
    const occupancy = this.#deps.measure();
    const room = this.#roomInStore(occupancy) - bytes;
    if (room < 0 || this.#roomOnDisk(occupancy) < bytes) return false;
    this.#claimed += bytes;
    if (room < this.#headroom) this.#evictInBackground(this.#headroom);
    return true;
  }

  /** Claims `bytes`, and evicts first if need be. Throws RESOURCE_EXHAUSTED if no room can be made. */
  async claim(bytes: number): Promise<void> {
    if (this.tryClaim(bytes)) return;
    const { evictor } = this.#deps;
    const deadline = performance.now() + MAX_WAIT;
    do {
      this.checkAttainable(bytes);
      this.#checkEvictionHelps(bytes);
      if (performance.now() > deadline) throw tryAgainLater('eviction is not keeping up with writes to the store');
      if (this.#isClosed) throw new KilnError(Code.UNAVAILABLE, 'the store has been closed');
      if (!(await evictor.evictSegment())) throw noRoom(bytes, 'the store has nothing left to evict');
    } while (!this.tryClaim(bytes));
  }

  release(bytes: number): void {
    this.#claimed -= bytes;
  }

  /** Refuses a write that would not fit even in an empty store, before the cache is thrown away for it. */
  checkAttainable(bytes: number): void {
    const { maxSize, measure } = this.#deps;
    const occupancy = measure();
    if (this.#roomInStore(occupancy) + occupancy.evictable < bytes) {
      throw noRoom(bytes, `uploads in progress fill the store's ${formatSize(maxSize)} (--max-size)`);
    }
    if (this.#roomOnDisk(occupancy) + occupancy.evictable < bytes) throw noRoom(bytes, DISK_FULL);
  }

  /** Starts to evict if the store is over its size, as it is when that has been lowered. */
  shrinkToFit(): void {
    this.#evictInBackground(0);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isClosed = true;
    await this.#evictingAhead;
    await this.#deps.evictor.idle();
  }

  #roomInStore({ evictable, fixed, workspace }: Occupancy): number {
    return this.#deps.maxSize - evictable - fixed - workspace - this.#claimed;
  }

  #roomOnDisk({ workspace }: Occupancy): number {
    return this.#deps.disk.room - workspace;
  }

  #checkEvictionHelps(bytes: number): void {
    const { disk, measure, log } = this.#deps;
    const occupancy = measure();
    if (this.#roomOnDisk(occupancy) >= bytes) return;
    const now = performance.now();
    const attainable = disk.room + occupancy.evictable + this.#claimed;
    if (now < this.#refusesUntil) throw noRoom(bytes, DISK_FULL);
    if (now - this.#baseline.at > TAKING_WINDOW) this.#baseline = { bytes: attainable, at: now };
    if (this.#baseline.bytes - attainable > occupancy.evictable * MAX_TAKEN_SHARE) {
      this.#baseline.at = Number.NEGATIVE_INFINITY;
      this.#refusesUntil = now + REFUSAL_TIME;
      log.error(`writes are being refused: ${DISK_FULL}. Something else takes the space that eviction frees`);
      throw noRoom(bytes, DISK_FULL);
    }
  }

  #evictInBackground(wantedRoom: number): void {
    this.#evictingAhead ??= this.#evictUntil(wantedRoom)
      .catch((error) => this.#deps.log.error({ err: error }, 'eviction failed'))
      .finally(() => {
        this.#evictingAhead = undefined;
      });
  }

  async #evictUntil(wantedRoom: number): Promise<void> {
    const { evictor, measure } = this.#deps;
    while (!this.#isClosed && this.#roomInStore(measure()) < wantedRoom) {
      if (!(await evictor.evictSegment())) return;
    }
  }
}

function noRoom(bytes: number, reason: string): KilnError {
  return new KilnError(Code.RESOURCE_EXHAUSTED, `no room for ${formatSize(bytes)}: ${reason}`);
}
