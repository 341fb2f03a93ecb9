import { setTimeout } from 'node:timers/promises';
import { type QueueLimit, SerialQueue } from './serial-queue.ts';

/** Time that was not used is saved for up to this long, so that a short burst of jobs has no pauses. */
const BURST_MS = 1000;

/**
 * Runs jobs one at a time, with pauses, so that together they take at most `fraction` of the time of a
 * thread or a database that other work needs too. A job's own caller does not wait for the pause.
 */
export class DutyCycleQueue {
  readonly #queue: SerialQueue;
  readonly #fraction: number;
  #nextStartAt = Number.NEGATIVE_INFINITY;

  constructor(fraction: number, limit?: QueueLimit) {
    this.#queue = new SerialQueue(limit);
    this.#fraction = fraction;
  }

  /** A job whose `signal` has aborted by its turn is not run. */
  run<T>(job: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#queue.run(async () => {
      const pauseMs = this.#nextStartAt - performance.now();
      if (pauseMs > 0) await setTimeout(pauseMs, undefined, { signal });
      signal?.throwIfAborted();
      const startedAt = performance.now();
      try {
        return await job();
      } finally {
        const elapsedMs = performance.now() - startedAt;
        this.#nextStartAt = Math.max(this.#nextStartAt, startedAt - BURST_MS) + elapsedMs / this.#fraction;
      }
    });
  }
}
