import { Code, KilnError } from '../../../../lib/errors.ts';
import type { Logger } from '../../../../lib/telemetry/log.ts';
import { formatSize, GiB, MINUTE, SECOND } from '../../../../lib/units.ts';
import { serverBusyError } from '../../../../protocol/wire/messages.ts';
import type { StoreDisk } from './disk.ts';
import type { Evictor } from './evictor.ts';

/** What the store takes on disk at one moment. */
export interface StoreOccupancy {
  /** The log and the values' files. */
  readonly evictable: number;
  /** Directories and the checkpoint. */
  readonly fixed: number;
  /** What must stay free for the store's own work: the next checkpoint, and the copies that eviction makes. */
  readonly scratch: number;
}

export interface SpaceManagerDeps {
  readonly maxSize: number;
  readonly disk: StoreDisk;
  readonly evictor: Evictor;
  readonly measure: () => StoreOccupancy;
  readonly log: Logger;
}

const MAX_EVICTION_WAIT = MINUTE;
const DISK_FULL_MESSAGE = "the store's disk is full; free some space on it, or lower --max-size";

/*
 * Something else may take the disk space that eviction frees. Once it has taken this share of the store within a short
 * time, writes are refused for a while instead, so that a runaway log does not empty the cache at once.
 */
const MAX_LOST_FRACTION = 1 / 10;
const LOSS_WINDOW = 5 * MINUTE;
const REFUSAL_TIME = 30 * SECOND;

/**
 * Keeps what the store takes on disk, uploads in progress included, under its size and inside its disk. A write claims
 * space before it begins, and releases the claim once it is counted in the store's occupancy or has failed.
 */
export class SpaceManager implements AsyncDisposable {
  readonly #deps: SpaceManagerDeps;
  /** Eviction runs ahead of need by this much, so that writes seldom wait for it. */
  readonly #headroom: number;
  #reserved = 0;
  #backgroundEviction: Promise<void> | undefined;
  #isClosed = false;
  #refusesUntil = 0;
  /** How much of the disk the store had or could have had, when that last began to be short. */
  #baseline = { bytes: 0, at: Number.NEGATIVE_INFINITY };

  constructor(deps: SpaceManagerDeps) {
    this.#deps = deps;
    this.#headroom = Math.min(deps.maxSize / 20, GiB);
  }

  get used(): number {
    const { evictable, fixed } = this.#deps.measure();
    return evictable + fixed;
  }

  /** Claims `bytes` if they fit now. */
  tryReserve(bytes: number): boolean {
    const occupancy = this.#deps.measure();
    const remaining = this.#availableInStore(occupancy) - bytes;
    if (remaining < 0 || this.#availableOnDisk(occupancy) < bytes) return false;
    this.#reserved += bytes;
    if (remaining < this.#headroom) this.#evictInBackground(this.#headroom);
    return true;
  }

  /** Claims `bytes`, and evicts first if need be. Throws RESOURCE_EXHAUSTED if no room can be made. */
  async reserve(bytes: number): Promise<void> {
    if (this.tryReserve(bytes)) return;
    const { evictor } = this.#deps;
    const deadline = performance.now() + MAX_EVICTION_WAIT;
    do {
      this.assertCanFit(bytes);
      this.#assertEvictionHelps(bytes);
      if (performance.now() > deadline) throw serverBusyError('eviction is not keeping up with writes to the store');
      if (this.#isClosed) throw new KilnError(Code.UNAVAILABLE, 'the store has been closed');
      if (!(await evictor.evictSegment())) throw noSpaceError(bytes, 'the store has nothing left to evict');
    } while (!this.tryReserve(bytes));
  }

  release(bytes: number): void {
    this.#reserved -= bytes;
  }

  /** Refuses a write that would not fit even in an empty store, before the cache is thrown away for it. */
  assertCanFit(bytes: number): void {
    const { maxSize, measure } = this.#deps;
    const occupancy = measure();
    if (this.#availableInStore(occupancy) + occupancy.evictable < bytes) {
      throw noSpaceError(bytes, `uploads in progress fill the store's ${formatSize(maxSize)} (--max-size)`);
    }
    if (this.#availableOnDisk(occupancy) + occupancy.evictable < bytes) throw noSpaceError(bytes, DISK_FULL_MESSAGE);
  }

  /** Starts to evict if the store is over its size, as it is when that has been lowered. */
  shrinkToFit(): void {
    this.#evictInBackground(0);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isClosed = true;
    await this.#backgroundEviction;
    await this.#deps.evictor.idle();
  }

  #availableInStore({ evictable, fixed, scratch }: StoreOccupancy): number {
    return this.#deps.maxSize - evictable - fixed - scratch - this.#reserved;
  }

  #availableOnDisk({ scratch }: StoreOccupancy): number {
    return this.#deps.disk.available - scratch;
  }

  #assertEvictionHelps(bytes: number): void {
    const { disk, measure, log } = this.#deps;
    const occupancy = measure();
    if (this.#availableOnDisk(occupancy) >= bytes) return;
    const now = performance.now();
    const attainable = disk.available + occupancy.evictable + this.#reserved;
    if (now < this.#refusesUntil) throw noSpaceError(bytes, DISK_FULL_MESSAGE);
    if (now - this.#baseline.at > LOSS_WINDOW) this.#baseline = { bytes: attainable, at: now };
    if (this.#baseline.bytes - attainable > occupancy.evictable * MAX_LOST_FRACTION) {
      this.#baseline.at = Number.NEGATIVE_INFINITY;
      this.#refusesUntil = now + REFUSAL_TIME;
      log.error(`writes are being refused: ${DISK_FULL_MESSAGE}. Something else takes the space that eviction frees`);
      throw noSpaceError(bytes, DISK_FULL_MESSAGE);
    }
  }

  #evictInBackground(targetAvailable: number): void {
    this.#backgroundEviction ??= this.#evictUntil(targetAvailable)
      .catch((error) => this.#deps.log.error({ err: error }, 'eviction failed'))
      .finally(() => {
        this.#backgroundEviction = undefined;
      });
  }

  async #evictUntil(targetAvailable: number): Promise<void> {
    const { evictor, measure } = this.#deps;
    while (!this.#isClosed && this.#availableInStore(measure()) < targetAvailable) {
      if (!(await evictor.evictSegment())) return;
    }
  }
}

function noSpaceError(bytes: number, reason: string): KilnError {
  return new KilnError(Code.RESOURCE_EXHAUSTED, `no room for ${formatSize(bytes)}: ${reason}`);
}
