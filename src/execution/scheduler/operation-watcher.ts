import { isDeepStrictEqual } from 'node:util';
import { createBatcher } from '../../lib/async/batcher.ts';
import { Notifier } from '../../lib/async/notifier.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { MINUTE } from '../../lib/units.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import type { SchedulerDeps } from './deps.ts';
import type { OperationLoader } from './operation-loader.ts';
import type { OperationRecord } from './operation-record.ts';
import { CANCEL_GRACE } from './store/abandonment.ts';
import { schedulerTopics } from './topics.ts';

/** An operation (one Execute request) to watch. `watcher` is null if it goes on when nobody waits for it. */
export type WatchedOperation = Pick<OperationRecord, 'id' | 'instance' | 'job_id' | 'watcher'>;

/** The call that waits for an operation. */
export type WaitingCall = Pick<ServerCall, 'signal'> & Partial<Pick<ServerCall, 'wasCancelledByClient'>>;

export interface WatchOptions {
  /** The watch ends after this long, even if the operation is not done. */
  readonly timeoutMs?: number;
  /** How often the operation is yielded again while nothing changes. By default it is not. */
  readonly quietUpdateMs?: number;
}

/** A waiting operation is loaded again this often, in case a notification was lost. */
const RELOAD_INTERVAL = 2 * MINUTE;
const MAX_BATCH = 200;

/**
 * Follows operations for the calls that wait for them, and tells the job store which ones are being waited for: see
 * store/abandonment.ts. An operation is loaded only when it may have changed, so idle calls cost the database little.
 */
export class OperationWatcher implements Disposable {
  readonly #deps: SchedulerDeps;
  readonly #operations: OperationLoader;
  /** Identifies this process in the column `watcher`. */
  readonly #id: string;
  readonly #markWatched: (id: string) => Promise<void>;
  readonly #markCancelled: (id: string) => Promise<void>;
  readonly #markDisconnected: (id: string) => Promise<void>;
  readonly #subscription: Disposable;
  /** Counts the changes to the set of workers, each of which may change why a queued operation is waiting. */
  #workerChanges = 0;

  constructor(deps: SchedulerDeps, operations: OperationLoader, id: string) {
    const { store, notifications, pool, limits, log } = deps;
    // A failure must not end the calls, which can still get their results.
    const createMarker = (mark: (ids: string[]) => Promise<void>): ((id: string) => Promise<void>) =>
      createBatcher(MAX_BATCH, (ids: string[]) =>
        mark(ids).catch((error) => log.warn(`cannot record who waits for operations: ${errorMessage(error)}`)),
      );
    this.#deps = deps;
    this.#operations = operations;
    this.#id = id;
    this.#markWatched = createMarker((ids) => store.markWatched(ids));
    this.#markCancelled = createMarker((ids) => store.markUnwatched(ids, CANCEL_GRACE));
    this.#markDisconnected = createMarker((ids) => store.markUnwatched(ids, limits.reconnectGrace));
    this.#subscription = notifications.subscribe(schedulerTopics.bots(pool), () => this.#workerChanges++);
  }

  /**
   * Yields an operation's state immediately and after each change, until it is done. A quiet update yields the same
   * object again. Throws NOT_FOUND if the operation is deleted, and UNAVAILABLE if the server stops.
   */
  async *watch(
    operation: WatchedOperation,
    call: WaitingCall,
    { timeoutMs = Number.POSITIVE_INFINITY, quietUpdateMs = Number.POSITIVE_INFINITY }: WatchOptions = {},
  ): AsyncGenerator<OperationRecord> {
    const { notifications, clock, stopping } = this.#deps;
    const deadline = clock.now() + timeoutMs;
    const notifier = new Notifier();
    // An operation's state is that of the job that runs its action, so its changes are announced under the job's id.
    using _changes = notifications.subscribe(schedulerTopics.job(operation.job_id), notifier.notify);
    using _stop = notifier.notifyOnAbort(stopping);
    let loaded = { at: 0, workerChanges: 0 };
    let sent: OperationRecord | undefined;
    let isDone = false;
    let nextUpdateAt = 0;
    try {
      for (let isNotified = true; ; ) {
        let record = sent;
        if (!record || isNotified || this.#mayBeStale(loaded)) {
          loaded = { at: clock.now(), workerChanges: this.#workerChanges };
          record = await this.#loadAndKeep(operation, sent === undefined);
        }
        isDone = record.response !== null;
        const isLast = isDone || clock.now() >= deadline;
        // A notification means only that something may have changed, so compare before sending.
        if (isLast || clock.now() >= nextUpdateAt || !sent || hasVisibleChange(sent, record)) {
          sent = record;
          nextUpdateAt = clock.now() + quietUpdateMs;
          yield record;
        }
        if (isLast) return;
        if (stopping.aborted)
          throw new KilnError(Code.UNAVAILABLE, 'the server is stopping; resume with WaitExecution');
        const wakeAt = Math.min(nextUpdateAt, deadline, loaded.at + RELOAD_INTERVAL);
        isNotified = await notifier.wait(clock, wakeAt - clock.now(), call.signal);
        call.signal.throwIfAborted();
      }
    } finally {
      // The operations of a server that stops get their deadlines when its row in `kiln_watchers` expires.
      if (operation.watcher !== null && !isDone && !stopping.aborted) {
        void (call.wasCancelledByClient ? this.#markCancelled : this.#markDisconnected)(operation.id);
      }
    }
  }

  [Symbol.dispose](): void {
    this.#subscription[Symbol.dispose]();
  }

  #mayBeStale({ at, workerChanges }: { at: number; workerChanges: number }): boolean {
    return workerChanges !== this.#workerChanges || this.#deps.clock.now() >= at + RELOAD_INTERVAL;
  }

  /** Loads an operation, and keeps it from being abandoned while this call waits. */
  async #loadAndKeep(operation: WatchedOperation, isFirstLoad: boolean): Promise<OperationRecord> {
    const record = await this.#operations.load(operation);
    if (record.watcher === null || record.response !== null) return record;
    // If calls on two replicas wait for one operation, the later one is its watcher until it leaves.
    if (record.abandon_at !== null || (isFirstLoad && record.watcher !== this.#id)) await this.#markWatched(record.id);
    return record;
  }
}

function hasVisibleChange(before: OperationRecord, after: OperationRecord): boolean {
  return (
    before.stage !== after.stage ||
    before.started_at !== after.started_at ||
    before.worker !== after.worker ||
    before.logs !== after.logs ||
    !isDeepStrictEqual(before.progress, after.progress) ||
    !isDeepStrictEqual(before.mismatch, after.mismatch)
  );
}
