import { randomBytes } from 'node:crypto';
import { v7 as newId } from 'uuid';
import { Notifier } from '../../lib/async/notifier.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { concatChunks, isSameSecret } from '../../lib/bytes.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, createStoppingError, errorMessage, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import type { Telemetry } from '../../lib/telemetry/telemetry.ts';
import { formatSize, KiB, MINUTE, SECOND } from '../../lib/units.ts';
import { LOG_CUT_NOTE } from '../../protocol/log-notes.ts';
import type { LogName, LogParent } from './log-name.ts';
import { type LogLimits, LogQuota } from './log-quota.ts';
import type { LogState, LogStore } from './log-store.ts';
import { STREAM_OVERHEAD } from './sweep.ts';

export interface LogStreamsOptions {
  readonly limits: LogLimits;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  /**
   * Aborts when the server stops. Waiting calls then fail with UNAVAILABLE, so that clients retry on another replica.
   */
  readonly stopping: AbortSignal;
  /** Whether this process expires streams each minute. Of a server's several processes, only one does. */
  readonly runsMaintenance: boolean;
}

export interface FollowLogOptions {
  readonly offset: number;
  /** The maximum number of bytes to read. */
  readonly limit?: number;
  readonly signal: AbortSignal;
}

/** The most bytes that one call to the store reads or appends. */
export const LOG_CHUNK_SIZE = 256 * KiB;
/** How often a waiter polls the store, in case a notification was lost. */
const RECHECK_INTERVAL = 2 * SECOND;
const CUT_NOTE = Buffer.from(LOG_CUT_NOTE);
const ID_PATTERN = /^[\w.-]{1,128}$/;

/**
 * Append-only byte streams, each with one writer and any number of readers that follow it as it grows. This class
 * enforces write tokens, size limits and expiry on top of a `LogStore`. A stream that has expired, that belongs to
 * another instance or whose token is wrong is reported as NOT_FOUND.
 */
export class LogStreams implements AsyncDisposable {
  readonly #store: LogStore;
  readonly #options: LogStreamsOptions;
  readonly #quota: LogQuota;
  readonly #sweepTask: AsyncDisposable | undefined;

  constructor(store: LogStore, options: LogStreamsOptions) {
    const { limits, clock, telemetry } = options;
    this.#store = store;
    this.#options = options;
    this.#quota = new LogQuota(store, limits, clock);
    const onError = (error: unknown): void => telemetry.log.error(`cannot expire log streams: ${errorMessage(error)}`);
    if (options.runsMaintenance)
      this.#sweepTask = runPeriodically(this.#quota.sweep, { clock, intervalMs: MINUTE, onError });
    const help = 'Bytes of log streams that count towards the limit kept-logs.';
    telemetry.metrics.gauge({ name: 'kiln_log_stream_bytes', help }, () => this.#quota.usedBytes);
  }

  /**
   * Creates a stream under each parent resource, and returns their write names. A write name is the name that readers
   * use, plus a secret token. Each stream's id starts with `prefix`.
   */
  async create(parents: readonly LogParent[], prefix = ''): Promise<LogName[]> {
    await this.#quota.reserve(parents.length * STREAM_OVERHEAD);
    const names = parents.map((parent) => ({
      ...parent,
      // Ids that sort by age keep a SQL store's recent streams on a few pages of its index.
      id: prefix + newId(),
      token: randomBytes(16).toString('hex'),
    }));
    const initialState = { length: 0, finished: false, readers: 0, changedAt: this.#options.clock.now() };
    await this.#store.create(names.map(({ id, instance, token }) => ({ id, instance, token, ...initialState })));
    return names;
  }

  /** Returns the stream's state. Throws unless `name` is its write name, with the right token. */
  async getStateForWriter(name: LogName): Promise<LogState> {
    if (name.token === undefined) {
      throw invalidArgument('resource_name', "this is the log stream's read name; write to its write_resource_name");
    }
    const state = await this.#getState(name);
    if (!isSameSecret(name.token, state.token)) throw notFoundError(name);
    return state;
  }

  /** Writes `data` at `offset`. A write is safe to retry: bytes that are already stored are accepted if they match. */
  async write(name: LogName, offset: number, data: Uint8Array): Promise<void> {
    if (CUT_NOTE.equals(data)) return this.#endWithCutNote(name);
    const { limits, clock } = this.#options;
    for (let position = offset, rest = data; rest.length > 0; ) {
      const { length, finished } = await this.getStateForWriter(name);
      if (position < 0 || position > length) throw wrongOffsetError(offset, length);
      // A piece lies either wholly within the stored bytes, or between their end and the size limit.
      const boundary = position < length ? length : limits.logSize;
      const piece = rest.subarray(0, Math.min(LOG_CHUNK_SIZE, Math.max(0, boundary - position)));
      if (position < length) {
        const stored = await concatChunks(this.#read(name, position, position + piece.length));
        if (Buffer.compare(stored, piece) !== 0) throw wrongOffsetError(offset, length);
      } else {
        if (finished) throw new KilnError(Code.FAILED_PRECONDITION, 'cannot append to a log stream that is finished');
        if (piece.length === 0) throw tooLongError(limits.logSize);
        await this.#quota.reserve(piece.length);
        // The append fails if another call changed the stream first. The loop then reads the state again.
        if (!(await this.#store.append(name.id, position, piece, clock.now()))) continue;
      }
      position += piece.length;
      rest = rest.subarray(piece.length);
    }
  }

  /** Finishes the streams without checking tokens. The names must have been checked already, or made by this server. */
  finish(names: readonly LogName[]): Promise<void> {
    const ids = names.map(({ id }) => id);
    return this.#store.finish(ids, this.#options.clock.now());
  }

  /** Yields the bytes from `offset` on as they are written, until the stream is finished or `limit` is reached. */
  async *follow(name: LogName, { offset, limit, signal }: FollowLogOptions): AsyncGenerator<Uint8Array> {
    assertReadName(name);
    const end = offset + (limit ?? Number.POSITIVE_INFINITY);
    await using _reader = await this.#registerReader(name);
    let position = offset;
    for await (const { length, finished } of this.#watch(name, signal)) {
      if (offset < 0 || (finished && offset > length)) {
        throw new KilnError(Code.OUT_OF_RANGE, `read_offset: ${offset} is outside the log stream's ${length} bytes`);
      }
      yield* this.#read(name, position, Math.min(length, end));
      position = Math.max(position, Math.min(length, end));
      if (finished || position === end) return;
    }
  }

  /** Reads up to `LOG_CHUNK_SIZE` bytes from `offset`, without waiting for more to be written. */
  async readAvailable(name: LogName, offset: number): Promise<Uint8Array> {
    assertReadName(name);
    const { length } = await this.#getState(name);
    return concatChunks(this.#read(name, offset, Math.min(length, offset + LOG_CHUNK_SIZE)));
  }

  /**
   * Waits until the stream has a reader, so that a writer can avoid sending output that nobody reads. Returns
   * immediately if the stream has been written to or finished. Throws NOT_FOUND after `timeoutMs`.
   */
  async waitForReader(name: LogName, timeoutMs: number, signal: AbortSignal): Promise<LogState> {
    const { clock } = this.#options;
    const deadline = clock.now() + timeoutMs;
    await this.getStateForWriter(name);
    for await (const state of this.#watch(name, signal, deadline)) {
      if (state.readers > 0 || state.length > 0 || state.finished) return state;
    }
    throw new KilnError(Code.NOT_FOUND, 'nobody started to read the log stream before the deadline');
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#sweepTask?.[Symbol.asyncDispose]();
  }

  /**
   * Appends a worker's note that it has stopped copying, even to a stream that is full. The note goes at the stream's end,
   * since a refused write may have been stored in part. Finishing the stream keeps it to one note.
   */
  async #endWithCutNote(name: LogName): Promise<void> {
    const { length } = await this.getStateForWriter(name);
    await this.#store.append(name.id, length, CUT_NOTE, this.#options.clock.now());
    await this.finish([name]);
  }

  /** Yields the stream's state immediately, and again whenever it may have changed. */
  async *#watch(name: LogName, signal: AbortSignal, deadline = Number.POSITIVE_INFINITY): AsyncGenerator<LogState> {
    const { clock, stopping } = this.#options;
    const notifier = new Notifier();
    using _changes = this.#store.subscribe(name.id, notifier.notify);
    using _stop = notifier.notifyOnAbort(stopping);
    for (;;) {
      yield await this.#getState(name);
      if (clock.now() >= deadline) return;
      if (stopping.aborted) throw createStoppingError();
      await notifier.wait(clock, Math.min(RECHECK_INTERVAL, deadline - clock.now()), signal);
      signal.throwIfAborted();
    }
  }

  async *#read(name: LogName, start: number, end: number): AsyncGenerator<Uint8Array> {
    for (let position = start; position < end; ) {
      const chunk = await this.#store.read(name.id, position, Math.min(end, position + LOG_CHUNK_SIZE));
      if (chunk.length === 0) throw notFoundError(name);
      position += chunk.length;
      yield chunk;
    }
  }

  async #registerReader(name: LogName): Promise<AsyncDisposable | undefined> {
    if ((await this.#getState(name)).finished) return undefined;
    await this.#store.adjustReaderCount(name.id, 1);
    // A failed decrement is ignored: a count that stays too high only lets a writer start without a reader.
    return { [Symbol.asyncDispose]: () => this.#store.adjustReaderCount(name.id, -1).catch(() => {}) };
  }

  async #getState(name: LogName): Promise<LogState> {
    const state = ID_PATTERN.test(name.id) ? await this.#store.getState(name.id) : undefined;
    if (state?.instance !== name.instance || this.#quota.hasExpired(state)) throw notFoundError(name);
    return state;
  }
}

function assertReadName({ token }: LogName): void {
  if (token !== undefined) {
    throw invalidArgument('resource_name', "this is the log stream's write name; remove its last segment to read it");
  }
}

function notFoundError({ id }: LogName): KilnError {
  return new KilnError(Code.NOT_FOUND, `log stream ${quote(id)} was not found; its name is wrong, or it has expired`);
}

function wrongOffsetError(offset: number, length: number): KilnError {
  return invalidArgument(
    'write_offset',
    `the log stream has ${length} bytes, and a write at ${offset} would leave a gap or change them`,
  );
}

function tooLongError(limit: number): KilnError {
  return new KilnError(
    Code.RESOURCE_EXHAUSTED,
    `the log stream has reached its maximum size of ${formatSize(limit)} (raise it with --limit log-size=SIZE)`,
  );
}
