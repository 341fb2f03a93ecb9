import { raceAbort } from '../../../lib/async/on-abort.ts';
import { type Clock, settlesWithin } from '../../../lib/clock.ts';
import { errorMessage } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { SECOND } from '../../../lib/units.ts';
import { verifyStream } from '../../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import { withRetries } from '../../../transport/client/retry.ts';
import type { BlobStore } from '../blob-store.ts';

export interface BlobCopy {
  readonly digest: Digest;
  readonly from: Pick<BlobStore, 'read'>;
  readonly to: BlobStore;
  /** Retries transient failures until shutdown. Set it when the source is the only copy of the blob. */
  readonly retryForever?: boolean;
  /**
   * Called once the copy has succeeded or has been given up. It is not called for a copy that shutdown drops unstarted.
   */
  readonly onEnd?: () => void;
}

export interface BlobCopierOptions {
  readonly maxQueued: number;
  readonly concurrency: number;
  readonly clock: Clock;
  readonly log: Logger;
}

const MAX_RETRIES = 10;
const DRAIN_TIMEOUT = 60 * SECOND;

/** Streams a blob from one store to another, verifying its digest on the way. */
export function copyBlob({ digest, from, to }: BlobCopy, signal?: AbortSignal): Promise<void> {
  return to.write(verifyStream(digest, from.read(digest, { signal })), signal);
}

/**
 * Copies blobs between stores in the background. On disposal it waits up to `DRAIN_TIMEOUT` for the remaining copies.
 */
export class BlobCopier implements AsyncDisposable {
  readonly #options: BlobCopierOptions;
  /** The copies that are queued or running, by digest. */
  readonly #unfinished = new Map<string, BlobCopy[]>();
  readonly #queued = new Set<string>();
  /** The blobs that are being copied. Aborting `retries` lets the attempt in progress end, and starts no other. */
  readonly #running = new Map<string, { readonly retries: AbortController; readonly done: Promise<void> }>();
  readonly #workers = new Set<Promise<void>>();
  readonly #stop = new AbortController();
  #activeWorkers = 0;

  constructor(options: BlobCopierOptions) {
    this.#options = options;
  }

  /** Queues copies of one blob. Returns false if the queue is full, already has that blob, or has shut down. */
  tryEnqueue(...copies: [BlobCopy, ...BlobCopy[]]): boolean {
    const key = formatDigest(copies[0].digest);
    if (this.#unfinished.has(key)) return false;
    if (this.#unfinished.size >= this.#options.maxQueued || this.#stop.signal.aborted) return false;
    this.#unfinished.set(key, copies);
    this.#queued.add(key);
    if (this.#activeWorkers < this.#options.concurrency) {
      const worker: Promise<void> = this.#runWorker().finally(() => this.#workers.delete(worker));
      this.#workers.add(worker);
    }
    return true;
  }

  /**
   * Drops the copies of these blobs, so that none brings back a blob that is about to be removed. A write in progress
   * is awaited instead of aborted, because an aborted one might still arrive after the removal.
   */
  async cancel(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    const writes: Promise<void>[] = [];
    for (const key of digests.map(formatDigest)) {
      const running = this.#running.get(key);
      running?.retries.abort();
      if (running) writes.push(running.done);
      if (!this.#queued.delete(key)) continue;
      for (const copy of this.#unfinished.get(key) ?? []) copy.onEnd?.();
      this.#unfinished.delete(key);
    }
    await (signal ? raceAbort(Promise.all(writes), signal) : Promise.all(writes));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await settlesWithin(this.#options.clock, DRAIN_TIMEOUT, Promise.all(this.#workers));
    if (this.#unfinished.size > 0) {
      this.#options.log.error(`shutting down with ${this.#unfinished.size} blobs not yet copied between stores`);
    }
    this.#queued.clear();
    this.#stop.abort();
    for (const { retries } of this.#running.values()) retries.abort();
    await Promise.all(this.#workers);
  }

  async #runWorker(): Promise<void> {
    this.#activeWorkers++;
    // All workers iterate over the same set, which also yields keys added later. Deleting a key claims it.
    for (const key of this.#queued) {
      this.#queued.delete(key);
      const retries = new AbortController();
      const done = this.#runCopies(key, retries.signal);
      this.#running.set(key, { retries, done });
      await done;
      this.#running.delete(key);
      this.#unfinished.delete(key);
    }
    this.#activeWorkers--;
  }

  async #runCopies(key: string, cancelled: AbortSignal): Promise<void> {
    const { clock, log } = this.#options;
    const { signal } = this.#stop;
    for (const copy of this.#unfinished.get(key) ?? []) {
      const retry = {
        retries: copy.retryForever ? Number.POSITIVE_INFINITY : MAX_RETRIES,
        maxBackoffMs: 30 * SECOND,
        clock,
      };
      if (!cancelled.aborted) {
        await withRetries(retry, cancelled, () => copyBlob(copy, signal)).catch((error) => {
          if (!cancelled.aborted) log.error({ blob: key }, `cannot copy a blob between stores: ${errorMessage(error)}`);
        });
      }
      copy.onEnd?.();
    }
  }
}
