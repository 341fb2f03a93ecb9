import { setTimeout } from 'node:timers/promises';
import { type QueueLimit, SerialQueue } from './serial-queue.ts';

/** A job that is this quick is not followed by a pause. */
const QUICK_JOB_MS = 20;

/**
 * Runs jobs one at a time, and pauses after a slow one, so that together they take at most `fraction` of the time of a
 * thread or a database that other work needs too. A job's own caller does not wait for the pause.
 */
export class DutyCycleQueue {
  readonly #queue: SerialQueue;
  readonly #fraction: number;
  #nextStartAt = 0;

  constructor(fraction: number, limit: QueueLimit) {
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
        if (elapsedMs > QUICK_JOB_MS) this.#nextStartAt = startedAt + elapsedMs / this.#fraction;
      }
    });
  }
}
