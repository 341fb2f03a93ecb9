/** A limit that no test's clock reaches. */
export const NEVER = 1e13;

/** A clock that moves only when it is told to. */
export class ManualClock {
  #now;
  #timers = new Set();

  constructor(now = Date.parse('2030-01-01T00:00:00Z')) {
    this.#now = now;
  }

  now() {
    return this.#now;
  }

  after(ms, callback) {
    const timer = { at: this.#now + ms, callback };
    this.#timers.add(timer);
    if (ms <= 0) setImmediate(() => this.advance(0));
    return () => this.#timers.delete(timer);
  }

  advance(ms) {
    this.#now += ms;
    const due = [...this.#timers].filter(({ at }) => at <= this.#now).sort((a, b) => a.at - b.at);
    for (const timer of due) if (this.#timers.delete(timer)) timer.callback();
  }

  timersBetween(fromMs, toMs) {
    return [...this.#timers].filter(({ at }) => at >= this.#now + fromMs && at <= this.#now + toMs).length;
  }

  /** Moves on in steps until `promise` settles, for a timer that may not have been set yet. */
  async advanceUntil(promise, stepMs) {
    const ticker = setInterval(() => this.advance(stepMs), 10);
    try {
      return await promise;
    } finally {
      clearInterval(ticker);
    }
  }
}
