import { EventEmitter, once } from 'node:events';
import { Code, KilnError } from '../../../lib/errors.ts';
import { formatSize } from '../../../lib/units.ts';

/** The cached inputs that no action is using. */
export interface IdleInputs {
  /** An estimate of the disk space that evicting them all would free. */
  readonly idleSize: number;
  /** Evicts the least recently used, up to about `size` bytes. Returns false if there was nothing to evict. */
  evictIdle(size: number): Promise<boolean>;
}

/**
 * Keeps inputs within the part of the worker's disk capacity that actions do not hold. Inputs reserve their space
 * before they are written, and idle ones are evicted when anything else needs theirs.
 */
export class InputSpace {
  /** The worker sets this once it has opened its caches. */
  idleInputs: IdleInputs | undefined;
  readonly #measureRoom: () => number;
  readonly #events = new EventEmitter().setMaxListeners(0);
  #reserved = 0;
  #eviction: Promise<void> | undefined;

  /** `measureRoom` returns the bytes that idle inputs and reservations may take together. */
  constructor(measureRoom: () => number) {
    this.#measureRoom = measureRoom;
  }

  get idleSize(): number {
    return this.idleInputs?.idleSize ?? 0;
  }

  /** Whether evicting idle inputs may yet free some of the disk. */
  get canFreeSpace(): boolean {
    return this.idleSize > 0 || this.#eviction !== undefined;
  }

  /**
   * Reserves space for files that are about to be written. Dispose of the result once they are. Throws UNAVAILABLE if
   * they do not fit, so that another worker can try.
   */
  async reserve(size: number, signal?: AbortSignal): Promise<Disposable> {
    if (size === 0) return { [Symbol.dispose]: () => {} };
    // What another reservation has written so far counts twice, so there may be room once it has ended.
    while (this.#requireRoom(size) < size + this.#reserved) await once(this.#events, 'released', { signal });
    this.#reserved += size;
    const release = (): void => {
      this.#reserved -= size;
      this.#events.emit('released');
    };
    try {
      await this.evictExcess();
      // Evicting can free less than the estimate.
      this.#requireRoom(size);
    } catch (error) {
      release();
      throw error;
    }
    return { [Symbol.dispose]: release };
  }

  /** Evicts idle inputs until the rest fit beside the reservations and what actions hold. */
  evictExcess(): Promise<void> {
    return this.#evict(() => this.idleSize + this.#reserved - this.#measureRoom());
  }

  evictAll(): Promise<void> {
    return this.#evict(() => this.idleSize);
  }

  async #evict(measureExcess: () => number): Promise<void> {
    while (this.#eviction) await this.#eviction;
    if (this.idleSize === 0 || measureExcess() <= 0) return;
    const evict = async (): Promise<void> => {
      for (let excess = measureExcess(); excess > 0; excess = measureExcess()) {
        if (!(await this.idleInputs?.evictIdle(excess))) return;
      }
    };
    this.#eviction = evict().finally(() => {
      this.#eviction = undefined;
    });
    await this.#eviction;
  }

  /** Returns the room that there is. Throws if that is less than `size`. */
  #requireRoom(size: number): number {
    const room = this.#measureRoom();
    if (size <= room) return room;
    throw new KilnError(
      Code.UNAVAILABLE,
      `the action's inputs need ${formatSize(size)} more disk space, and the worker can spare ` +
        `${formatSize(Math.max(0, room))} (give its --work-dir more free space)`,
    );
  }
}
