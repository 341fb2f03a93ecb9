import { addAbortListener } from 'node:events';
import type { Clock } from '../clock.ts';

/**
 * Wakes one waiting task. A ring while nobody waits is remembered, so "look, then wait" misses nothing that happens
 * in between.
 */
export class Notifier {
  #isNotified = false;
  #wake: (() => void) | undefined;

  readonly notify = (): void => {
    this.#isNotified = true;
    this.#wake?.();
  };

  /** Rings when `signal` aborts, until disposed of. */
  notifyOnAbort(signal: AbortSignal): Disposable {
    return addAbortListener(signal, this.notify);
  }

  /** Resolves to true at a ring, and to false after `ms` or when `signal` aborts. */
  async wait(clock: Clock, ms: number, signal?: AbortSignal): Promise<boolean> {
    if (!this.#isNotified && !signal?.aborted) {
      await new Promise<void>((resolve) => {
        const finish = (): void => {
          cancel();
          signal?.removeEventListener('abort', finish);
          this.#wake = undefined;
          resolve();
        };
        const cancel = clock.after(ms, finish);
        signal?.addEventListener('abort', finish);
        this.#wake = finish;
      });
    }
    const wasNotified = this.#isNotified;
    this.#isNotified = false;
    return wasNotified;
  }
}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export async function sleep(clock: Clock, ms: number, signal?: AbortSignal): Promise<void> {
  await new Notifier().wait(clock, ms, signal);
}
