import { periodically } from '../../../lib/async/periodic.ts';
import { type Clock, systemClock } from '../../../lib/clock.ts';
import { Code, hasCode, messageOf } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import { WORTH_CHUNKING } from '../../../protocol/chunking.ts';
import type { Digest } from '../../../protocol/digest.ts';

/** A blob is split this long after its upload, when the build that sent it is likely to be over. */
const SETTLING_TIME = 5 * MINUTE;
const MAX_WAITING = 10_000;
const IDLE_SHARE = 0.25;

/**
 * Splits the large blobs that came whole, one at a time and only while the process is idle: to cut and hash them again as
 * they arrive would halve the speed of uploads. One that is never reached just stays whole.
 */
export class Deduplicator implements AsyncDisposable {
  readonly #waiting: { digest: Digest; dueAt: number }[] = [];
  readonly #clock: Clock;
  readonly #working: AsyncDisposable;

  constructor(split: (digest: Digest) => Promise<unknown>, clock: Clock, log: Logger) {
    this.#clock = clock;
    let afterLastStep = performance.eventLoopUtilization();
    const step = async (): Promise<void> => {
      const [next] = this.#waiting;
      try {
        if (
          !next ||
          next.dueAt > clock.now() ||
          performance.eventLoopUtilization(afterLastStep).utilization > IDLE_SHARE
        )
          return;
        this.#waiting.shift();
        await split(next.digest);
      } finally {
        afterLastStep = performance.eventLoopUtilization();
      }
    };
    const onError = (error: unknown): void =>
      void (hasCode(error, Code.NOT_FOUND) || log.warn(`cannot split a blob: ${messageOf(error)}`));
    this.#working = periodically(step, { clock: systemClock, intervalMs: SECOND / 2, onError });
  }

  readonly add = (digest: Digest): void => {
    if (digest.size < WORTH_CHUNKING) return;
    if (this.#waiting.push({ digest, dueAt: this.#clock.now() + SETTLING_TIME }) > MAX_WAITING) this.#waiting.shift();
  };

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#working[Symbol.asyncDispose]();
  }
}
