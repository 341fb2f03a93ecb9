import { runPeriodically } from '../../../lib/async/periodic.ts';
import { type Clock, systemClock } from '../../../lib/clock.ts';
import { Code, errorMessage, hasCode } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import { CHUNKING_THRESHOLD } from '../../../protocol/chunking.ts';
import type { Digest } from '../../../protocol/digest.ts';

/** A blob is split this long after its upload, when the build that sent it has probably finished. */
const SPLIT_DELAY = 5 * MINUTE;
const MAX_QUEUED = 10_000;
/** The process counts as idle while its event loop utilization is at most this. */
const MAX_IDLE_UTILIZATION = 0.25;

/**
 * Splits large blobs that were uploaded whole into chunks, one at a time and only while the process is idle. Chunking
 * and hashing them during the upload would slow it down. A blob that is dropped from the queue simply stays whole.
 */
export class Deduplicator implements AsyncDisposable {
  readonly #queue: { digest: Digest; dueAt: number }[] = [];
  readonly #clock: Clock;
  readonly #task: AsyncDisposable;

  constructor(split: (digest: Digest) => Promise<unknown>, clock: Clock, log: Logger) {
    this.#clock = clock;
    let afterLastStep = performance.eventLoopUtilization();
    const step = async (): Promise<void> => {
      const [next] = this.#queue;
      try {
        if (!next || next.dueAt > clock.now()) return;
        if (performance.eventLoopUtilization(afterLastStep).utilization > MAX_IDLE_UTILIZATION) return;
        this.#queue.shift();
        await split(next.digest);
      } finally {
        afterLastStep = performance.eventLoopUtilization();
      }
    };
    const onError = (error: unknown): void => {
      // NOT_FOUND means that the blob or one of its new chunks was evicted, which needs no warning.
      if (!hasCode(error, Code.NOT_FOUND)) log.warn(`cannot split a blob into chunks: ${errorMessage(error)}`);
    };
    // Event loop utilization is measured over real time, so the steps use the system clock instead of `clock`.
    this.#task = runPeriodically(step, { clock: systemClock, intervalMs: SECOND / 2, onError });
  }

  /** Queues a blob if it is large enough to split. A full queue drops its oldest blob. */
  readonly add = (digest: Digest): void => {
    if (digest.size < CHUNKING_THRESHOLD) return;
    if (this.#queue.push({ digest, dueAt: this.#clock.now() + SPLIT_DELAY }) > MAX_QUEUED) this.#queue.shift();
  };

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#task[Symbol.asyncDispose]();
  }
}
