import type { Clock } from '../clock.ts';
import { onAbort } from './on-abort.ts';

/**
 * Wakes one waiting task. A notification that comes while nobody waits is remembered, so a loop that checks some state
 * and then calls `wait` cannot miss a change between the two.
 */
export class Notifier {
  #isNotified = false;
  #wake: (() => void) | undefined;

  readonly notify = (): void => {
    this.#isNotified = true;
    this.#wake?.();
  };

  /** Calls `notify` when `signal` aborts, until the returned value is disposed of. Any number of calls may share the signal. */
  notifyOnAbort(signal: AbortSignal): Disposable {
    return onAbort(signal, this.notify);
  }

  /**
   * Resolves to true when notified, and to false after `ms` or when `signal` aborts. Only one task may wait at a time.
   * A signal that many calls share belongs in `notifyOnAbort` instead.
   */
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
