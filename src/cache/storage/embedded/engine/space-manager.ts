import { setTimeout } from 'node:timers/promises';
import { Code, KilnError } from '../../../../lib/errors.ts';
import type { Logger } from '../../../../lib/telemetry/log.ts';
import { formatSize, GiB, MINUTE, SECOND } from '../../../../lib/units.ts';
import { serverBusyError } from '../../../../protocol/status.ts';
import type { StoreDisk } from './disk.ts';
import type { Evictor } from './evictor.ts';

/** The disk space that the store takes or needs, in bytes. */
export interface StoreOccupancy {
  /** The log and the values' files. */
  readonly evictable: number;
  /** The directories, and the checkpoint (the index's snapshot). */
  readonly fixed: number;
  /** Space that must stay free for the next checkpoint and for the copies that eviction makes. */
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
const DISK_FULL_MESSAGE =
  "the store's disk is full; free up space on it, and if other files need that space, also lower --max-size";

/*
 * Another program may consume the disk space that eviction frees. Once it has consumed this fraction of the store
 * within `LOSS_WINDOW`, writes are refused for `REFUSAL_TIME`, so that a runaway log file cannot empty the cache all at
 * once.
 */
const MAX_LOST_FRACTION = 1 / 10;
const LOSS_WINDOW = 5 * MINUTE;
const REFUSAL_TIME = 30 * SECOND;
/** How long writes wait for another program to give back the disk that it has overrun. */
const OVERRUN_WAIT = 2 * SECOND;
const OVERRUN_POLL_MS = 20;

/**
 * Keeps the store, including uploads in progress, within its size limit and its disk. A write reserves space before it
 * starts, and releases the reservation once it has failed or its bytes are counted in the store's occupancy.
 */
export class SpaceManager implements AsyncDisposable {
  readonly #deps: SpaceManagerDeps;
  /** Background eviction tries to keep this much available, so that writes rarely wait for it. */
  readonly #headroom: number;
  #reserved = 0;
  #backgroundEviction: Promise<void> | undefined;
  #isClosed = false;
  #refusesUntil = 0;
  /** When the disk was first found to be overrun, unless that ended by itself. */
  #overrunAt = Number.NEGATIVE_INFINITY;
  /** The disk space that the store used or could have used when the disk began to run short. */
  #baseline = { bytes: 0, at: Number.NEGATIVE_INFINITY };

  constructor(deps: SpaceManagerDeps) {
    this.#deps = deps;
    this.#headroom = Math.min(deps.maxSize / 20, GiB);
  }

  get used(): number {
    const { evictable, fixed } = this.#deps.measure();
    return evictable + fixed;
  }

  /** Reserves `bytes` if they fit without eviction. */
  tryReserve(bytes: number): boolean {
    const occupancy = this.#deps.measure();
    const remaining = this.#availableInStore(occupancy) - bytes;
    if (remaining < 0 || this.#availableOnDisk(occupancy) < bytes) return false;
    this.#reserved += bytes;
    if (remaining < this.#headroom) this.#evictInBackground(this.#headroom);
    return true;
  }

  /** Reserves `bytes`, evicting first if necessary. Throws RESOURCE_EXHAUSTED if that cannot make enough space. */
  async reserve(bytes: number): Promise<void> {
    if (this.tryReserve(bytes)) return;
    await this.waitOutOverrun();
    if (this.tryReserve(bytes)) return;
    const { evictor } = this.#deps;
    const deadline = performance.now() + MAX_EVICTION_WAIT;
    do {
      this.assertCanFit(bytes);
      this.#assertEvictionHelps(bytes);
      if (performance.now() > deadline) throw serverBusyError('eviction is not keeping up with writes to the store');
      if (this.#isClosed) throw new KilnError(Code.UNAVAILABLE, 'the store has been closed');
      if (!(await evictor.evictSegment())) {
        throw noSpaceError(bytes, 'the store has nothing left to evict; free up disk space or raise --max-size');
      }
    } while (!this.tryReserve(bytes));
  }

  /**
   * Waits briefly if another program has just filled the disk. An action can do that with one call to `fallocate`, and
   * its worker frees the space moments later, so evicting or refusing the write would be needless.
   */
  async waitOutOverrun(): Promise<void> {
    const { disk } = this.#deps;
    if (!disk.isOverrun) return;
    if (performance.now() - this.#overrunAt > LOSS_WINDOW) this.#overrunAt = performance.now();
    const deadline = this.#overrunAt + OVERRUN_WAIT;
    while (performance.now() < deadline && !this.#isClosed) {
      await setTimeout(OVERRUN_POLL_MS);
      if (disk.isOverrun) continue;
      this.#overrunAt = Number.NEGATIVE_INFINITY;
      return;
    }
  }

  release(bytes: number): void {
    this.#reserved -= bytes;
  }

  /** Throws if a write would not fit even after evicting everything, so that the cache is not emptied for nothing. */
  assertCanFit(bytes: number): void {
    const { maxSize, measure } = this.#deps;
    const occupancy = measure();
    if (this.#availableInStore(occupancy) + occupancy.evictable < bytes) {
      throw noSpaceError(
        bytes,
        `the store's ${formatSize(maxSize)} cannot hold it and the other uploads in progress (raise it with --max-size)`,
      );
    }
    if (this.#availableOnDisk(occupancy) + occupancy.evictable < bytes) throw noSpaceError(bytes, DISK_FULL_MESSAGE);
  }

  /** Starts background eviction if the store is over its size limit, as it is after the limit has been lowered. */
  shrinkToFit(): void {
    const targetAvailable = 0;
    this.#evictInBackground(targetAvailable);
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

  /** Throws if the disk is full and another program keeps consuming the space that eviction frees. */
  #assertEvictionHelps(bytes: number): void {
    const { disk, measure, log } = this.#deps;
    const occupancy = measure();
    if (this.#availableOnDisk(occupancy) >= bytes) return;
    const now = performance.now();
    // This is the disk space that the store uses or could use. Eviction leaves it unchanged, so a drop means that
    // another program has taken space.
    const attainable = disk.available + occupancy.evictable + this.#reserved;
    if (now < this.#refusesUntil) throw noSpaceError(bytes, DISK_FULL_MESSAGE);
    if (now - this.#baseline.at > LOSS_WINDOW) this.#baseline = { bytes: attainable, at: now };
    if (this.#baseline.bytes - attainable > occupancy.evictable * MAX_LOST_FRACTION) {
      // Expire the baseline, so that a new one is taken when writes resume.
      this.#baseline.at = Number.NEGATIVE_INFINITY;
      this.#refusesUntil = now + REFUSAL_TIME;
      log.error(
        `refusing writes, because another program is using the space that eviction frees: ${DISK_FULL_MESSAGE}`,
      );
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
