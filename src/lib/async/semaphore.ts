import type { Clock } from '../clock.ts';
import { onAbort } from './on-abort.ts';

/** Lends a fixed number of permits, in the order in which they were asked for. */
export class Semaphore {
  readonly #clock: Clock;
  readonly #waiters = new Set<() => void>();
  #free: number;

  constructor(permits: number, clock: Clock) {
    this.#free = permits;
    this.#clock = clock;
  }

  /**
   * Returns a function that gives the permit back, and that may be called more than once. Returns undefined if no
   * permit came free within `timeoutMs`, and throws if `signal` aborts first.
   */
  async acquire(timeoutMs: number, signal?: AbortSignal): Promise<(() => void) | undefined> {
    signal?.throwIfAborted();
    if (this.#free > 0) {
      this.#free--;
    } else if (!(await this.#wait(timeoutMs, signal))) {
      signal?.throwIfAborted();
      return undefined;
    }
    let isHeld = true;
    return () => {
      if (isHeld) this.#release();
      isHeld = false;
    };
  }

  #wait(timeoutMs: number, signal?: AbortSignal): Promise<boolean> {
    return new Promise((resolve) => {
      const finish = (isGranted: boolean): void => {
        this.#waiters.delete(grant);
        cancelTimer();
        subscription?.[Symbol.dispose]();
        resolve(isGranted);
      };
      const grant = (): void => finish(true);
      const cancelTimer = this.#clock.after(timeoutMs, () => finish(false));
      const subscription = signal && onAbort(signal, () => finish(false));
      this.#waiters.add(grant);
    });
  }

  #release(): void {
    const [grant] = this.#waiters;
    if (grant) grant();
    else this.#free++;
  }
}
