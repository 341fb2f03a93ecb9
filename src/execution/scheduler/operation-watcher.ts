import { isDeepStrictEqual } from 'node:util';
import { Notifier } from '../../lib/async/notifier.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import type { SchedulerDeps } from './deps.ts';
import { isRunPlatform } from './matching.ts';
import { OpenStreams, type StreamEnd } from './open-streams.ts';
import type { OperationLoader } from './operation-loader.ts';
import type { OperationRecord } from './operation-record.ts';
import { toRequesterText } from './requester.ts';
import { schedulerTopics } from './topics.ts';

/** An operation (one Execute request) to watch. `watcher` is null if it goes on when nobody waits for it. */
export type WatchedOperation = Pick<OperationRecord, 'id' | 'instance' | 'job_id' | 'watcher'>;

/** The call that waits for an operation. */
export type WaitingCall = Pick<ServerCall, 'signal' | 'context'> & Partial<Pick<ServerCall, 'wasCancelledByClient'>>;

export interface WatchOptions {
  /** The watch ends after this long, even if the operation is not done. */
  readonly timeoutMs?: number;
  /** How often the operation is yielded again while nothing changes. By default it is not. */
  readonly quietUpdateMs?: number;
}

/** A waiting operation is loaded again this often, in case a notification was lost. */
const RELOAD_INTERVAL = 2 * MINUTE;
/** Nothing announces that runners have become busy, so a queued CI run is loaded more often. There are few of them. */
const QUEUED_RUN_RELOAD_INTERVAL = 2 * SECOND;

/**
 * Follows operations for the calls that wait for them, and tells the job store which ones are being waited for: see
 * store/abandonment.ts. An operation is loaded only when it may have changed, so idle calls cost the database little.
 */
export class OperationWatcher implements Disposable {
  readonly #deps: SchedulerDeps;
  readonly #operations: OperationLoader;
  /** Identifies this process in the column `watcher`. */
  readonly #id: string;
  readonly #streams: OpenStreams;
  readonly #subscription: Disposable;
  /** Counts the changes to the set of workers, each of which may change why a queued operation is waiting. */
  #workerChanges = 0;

  constructor(deps: SchedulerDeps, operations: OperationLoader, id: string) {
    const { notifications, pool } = deps;
    this.#deps = deps;
    this.#operations = operations;
    this.#id = id;
    this.#streams = new OpenStreams(deps);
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
    let nextUpdateAt = 0;
    if (operation.watcher !== null) this.#streams.add(operation.id);
    try {
      for (let isNotified = true; ; ) {
        let record = sent;
        if (!record || isNotified || this.#mayBeStale(loaded, record)) {
          loaded = { at: clock.now(), workerChanges: this.#workerChanges };
          record = await this.#loadAndKeep(operation, sent === undefined);
        }
        const isLast = record.response !== null || clock.now() >= deadline;
        // A notification means only that something may have changed, so compare before sending.
        if (isLast || clock.now() >= nextUpdateAt || !sent || hasVisibleChange(sent, record)) {
          sent = record;
          nextUpdateAt = clock.now() + quietUpdateMs;
          yield record;
        }
        if (isLast) return;
        if (stopping.aborted)
          throw new KilnError(Code.UNAVAILABLE, 'the server is stopping; resume with WaitExecution');
        const wakeAt = Math.min(nextUpdateAt, deadline, loaded.at + getReloadInterval(record));
        isNotified = await notifier.wait(clock, wakeAt - clock.now(), call.signal);
        call.signal.throwIfAborted();
      }
    } finally {
      if (operation.watcher !== null) this.#streams.remove(operation.id, classifyEnd(call, sent));
    }
  }

  [Symbol.dispose](): void {
    this.#subscription[Symbol.dispose]();
    this.#streams[Symbol.dispose]();
  }

  #mayBeStale({ at, workerChanges }: { at: number; workerChanges: number }, record: OperationRecord): boolean {
    return workerChanges !== this.#workerChanges || this.#deps.clock.now() >= at + getReloadInterval(record);
  }

  /** Loads an operation, and keeps it from being abandoned while this call waits. */
  async #loadAndKeep(operation: WatchedOperation, isFirstLoad: boolean): Promise<OperationRecord> {
    const record = await this.#operations.load(operation);
    if (record.watcher === null || record.response !== null) return record;
    // If calls on two replicas wait for one operation, the later one is its watcher until it leaves.
    if (record.abandon_at !== null || (isFirstLoad && record.watcher !== this.#id))
      await this.#streams.record(record.id);
    return record;
  }
}

function getReloadInterval({ stage, platform }: OperationRecord): number {
  return stage === Stage.QUEUED && isRunPlatform(platform) ? QUEUED_RUN_RELOAD_INTERVAL : RELOAD_INTERVAL;
}

function classifyEnd({ wasCancelledByClient, context }: WaitingCall, last: OperationRecord | undefined): StreamEnd {
  if (last?.response) return 'done';
  // Somebody who only looks on must not cut short the time that the operation's own caller has to reconnect.
  return wasCancelledByClient && last?.caller === toRequesterText(context.caller) ? 'cancelled' : 'disconnected';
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
