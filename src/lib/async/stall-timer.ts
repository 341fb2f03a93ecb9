import type { Clock } from '../clock.ts';

/** Notices a wait that lasts too long. It guards any number of waits in turn with one timer, not one each. */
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

  /** `since` is for a wait that began before this timer was made. */
  startWaiting(since = this.#clock.now()): void {
    this.#waitingSince = since;
    this.#cancel ??= this.#clock.after(Math.max(0, since + this.#limitMs - this.#clock.now()), () => this.#check());
  }

  stopWaiting(): void {
    this.#waitingSince = undefined;
  }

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
    // A wait that is guarded from now on finds a timer in place, and starts none.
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
