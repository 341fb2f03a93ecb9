import type { Clock } from '../clock.ts';

/**
 * Calls `onStall` when a single wait, such as for a stream's next message, lasts longer than `limitMs`. One timer
 * serves any number of consecutive waits, which is cheaper than setting and clearing a timer for each.
 */
export class StallTimer implements Disposable {
  readonly #clock: Clock;
  readonly #limitMs: number;
  readonly #onStall: () => void;
  #waitingSince: number | undefined;
  #cancel: (() => void) | undefined;

  constructor(clock: Clock, limitMs: number, onStall: () => void) {
    this.#clock = clock;
    this.#limitMs = limitMs;
    this.#onStall = onStall;
  }

  /** Marks the start of a wait. Pass `since` if the wait began before this timer was created. */
  startWaiting(since = this.#clock.now()): void {
    this.#waitingSince = since;
    this.#cancel ??= this.#clock.after(Math.max(0, since + this.#limitMs - this.#clock.now()), () => this.#check());
  }

  stopWaiting(): void {
    this.#waitingSince = undefined;
  }

  /** Awaits `wait`, and counts that time as one wait. */
  async guard<T>(wait: Promise<T>): Promise<T> {
    this.startWaiting();
    try {
      return await wait;
    } finally {
      this.stopWaiting();
    }
  }

  [Symbol.dispose](): void {
    this.#cancel?.();
    // Leaving `#cancel` set stops a later `startWaiting` from creating a new timer.
    this.#cancel = () => {};
  }

  #check(): void {
    this.#cancel = undefined;
    if (this.#waitingSince === undefined) return;
    const remainingMs = this.#waitingSince + this.#limitMs - this.#clock.now();
    if (remainingMs > 0) this.#cancel = this.#clock.after(remainingMs, () => this.#check());
    else this.#onStall();
  }
}
