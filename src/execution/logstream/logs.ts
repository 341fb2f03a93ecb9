import { randomBytes, randomUUID } from 'node:crypto';
import { periodically } from '../../lib/async/periodic.ts';
import { Wakeup } from '../../lib/async/wakeup.ts';
import { concat, isSameSecret } from '../../lib/bytes.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, invalidArgument, KilnError, messageOf, quote } from '../../lib/errors.ts';
import type { Telemetry } from '../../lib/telemetry/telemetry.ts';
import { formatSize, KiB, MINUTE, SECOND } from '../../lib/units.ts';
import type { LogName, LogParent } from './log-name.ts';
import { type LogLimits, LogSpace, STREAM_OVERHEAD } from './log-space.ts';
import type { LogState, LogStore } from './log-store.ts';

export interface LogsOptions {
  readonly limits: LogLimits;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  /** Ends the calls that only wait, so that their callers go elsewhere. */
  readonly stopping: AbortSignal;
}

export interface FollowOptions {
  readonly offset: number;
  /** The most bytes to give. */
  readonly limit?: number;
  readonly signal: AbortSignal;
}

/** The most that is read or written in one step. */
export const LOG_CHUNK = 256 * KiB;
/** How soon a waiter finds a change whose notification was lost. */
const RECHECK_INTERVAL = 2 * SECOND;
const ID_FORM = /^[\w.-]{1,128}$/;

/** Streams of bytes that one writer adds to while any number of readers follow. */
export class Logs implements AsyncDisposable {
  readonly #store: LogStore;
  readonly #options: LogsOptions;
  readonly #space: LogSpace;
  readonly #upkeep: AsyncDisposable;

  constructor(store: LogStore, options: LogsOptions) {
    const { limits, clock, telemetry } = options;
    this.#store = store;
    this.#options = options;
    this.#space = new LogSpace(store, limits, clock);
    const onError = (error: unknown): void => telemetry.log.error(`cannot expire log streams: ${messageOf(error)}`);
    this.#upkeep = periodically(this.#space.sweep, { clock, intervalMs: MINUTE, onError });
    const help = 'What counts towards the limit kept-logs.';
    telemetry.metrics.gauge({ name: 'kiln_log_stream_bytes', help }, () => this.#space.used);
  }

  /** Makes a stream under each parent, and returns the writers' names. */
  async create(parents: readonly LogParent[], prefix = ''): Promise<LogName[]> {
    await this.#space.take(parents.length * STREAM_OVERHEAD);
    const names = parents.map((parent) => ({
      ...parent,
      id: prefix + randomUUID(),
      token: randomBytes(16).toString('hex'),
    }));
    const blank = { length: 0, finished: false, readers: 0, changedAt: this.#options.clock.now() };
    await this.#store.create(names.map(({ id, instance, token }) => ({ id, instance, token, ...blank })));
    return names;
  }

  /** Throws unless `name` is the writer's. */
  async stateForWriter(name: LogName): Promise<LogState> {
    if (name.token === undefined) throw invalidArgument('resource_name', 'it is the name for reading the log stream');
    const state = await this.#state(name);
    if (!isSameSecret(name.token, state.token)) throw notFound(name);
    return state;
  }

  /** Writes at `offset`. Bytes that are there already may be sent again, so a write is safe to repeat. */
  async write(name: LogName, offset: number, data: Uint8Array): Promise<void> {
    const { limits, clock } = this.#options;
    for (let at = offset, rest = data; rest.length > 0; ) {
      const { length, finished } = await this.stateForWriter(name);
      if (at < 0 || at > length) throw wrongOffset(offset, length);
      const piece = rest.subarray(0, Math.min(LOG_CHUNK, Math.max(0, (at < length ? length : limits.logSize) - at)));
      if (at < length) {
        const stored = await concat(this.#read(name, at, at + piece.length));
        if (Buffer.compare(stored, piece) !== 0) throw wrongOffset(offset, length);
      } else {
        if (finished) throw new KilnError(Code.FAILED_PRECONDITION, 'the log stream is finished');
        if (piece.length === 0) throw tooLong(limits.logSize);
        await this.#space.take(piece.length);
        if (!(await this.#store.append(name.id, at, piece, clock.now()))) continue;
      }
      at += piece.length;
      rest = rest.subarray(piece.length);
    }
  }

  /** For names that have been checked, or that this server made. */
  finish(names: readonly LogName[]): Promise<void> {
    const ids = names.map(({ id }) => id);
    return this.#store.finish(ids, this.#options.clock.now());
  }

  /** The bytes from `offset` on, as they are written, until the stream is finished. */
  async *follow(name: LogName, { offset, limit, signal }: FollowOptions): AsyncGenerator<Uint8Array> {
    checkReadName(name);
    const end = offset + (limit ?? Number.POSITIVE_INFINITY);
    await using _reader = await this.#countReader(name);
    let at = offset;
    for await (const { length, finished } of this.#watch(name, signal)) {
      if (offset < 0 || (finished && offset > length)) {
        throw new KilnError(Code.OUT_OF_RANGE, `read_offset: ${offset} is outside the log stream's ${length} bytes`);
      }
      yield* this.#read(name, at, Math.min(length, end));
      at = Math.max(at, Math.min(length, end));
      if (finished || at === end) return;
    }
  }

  /** Some of the bytes from `offset` on, with no wait for more. */
  async readSoFar(name: LogName, offset: number): Promise<Uint8Array> {
    checkReadName(name);
    const { length } = await this.#state(name);
    return concat(this.#read(name, offset, Math.min(length, offset + LOG_CHUNK)));
  }

  /** For a writer that would rather not begin unless someone reads. One that has begun is answered at once. */
  async awaitReader(name: LogName, timeoutMs: number, signal: AbortSignal): Promise<LogState> {
    const { clock } = this.#options;
    const deadline = clock.now() + timeoutMs;
    await this.stateForWriter(name);
    for await (const state of this.#watch(name, signal, deadline)) {
      if (state.readers > 0 || state.length > 0 || state.finished) return state;
    }
    throw new KilnError(Code.NOT_FOUND, 'nobody came to read the log stream');
  }

  [Symbol.asyncDispose](): PromiseLike<void> {
    return this.#upkeep[Symbol.asyncDispose]();
  }

  /** The stream's state now, and again whenever it may have changed. */
  async *#watch(name: LogName, signal: AbortSignal, deadline = Number.POSITIVE_INFINITY): AsyncGenerator<LogState> {
    const { clock, stopping } = this.#options;
    const news = new Wakeup();
    using _changes = this.#store.subscribe(name.id, news.ring);
    using _stop = news.ringOn(stopping);
    for (;;) {
      yield await this.#state(name);
      if (clock.now() >= deadline) return;
      if (stopping.aborted) throw new KilnError(Code.UNAVAILABLE, 'the server is stopping');
      await news.wait(clock, Math.min(RECHECK_INTERVAL, deadline - clock.now()), signal);
      signal.throwIfAborted();
    }
  }

  async *#read(name: LogName, start: number, end: number): AsyncGenerator<Uint8Array> {
    for (let at = start; at < end; ) {
      const chunk = await this.#store.read(name.id, at, Math.min(end, at + LOG_CHUNK));
      if (chunk.length === 0) throw notFound(name);
      at += chunk.length;
      yield chunk;
    }
  }

  async #countReader(name: LogName): Promise<AsyncDisposable | undefined> {
    if ((await this.#state(name)).finished) return undefined;
    await this.#store.countReader(name.id, 1);
    // A reader that stays counted only makes a writer begin sooner.
    return { [Symbol.asyncDispose]: () => this.#store.countReader(name.id, -1).catch(() => {}) };
  }

  async #state(name: LogName): Promise<LogState> {
    const state = ID_FORM.test(name.id) ? await this.#store.state(name.id) : undefined;
    if (state?.instance !== name.instance || this.#space.hasExpired(state)) throw notFound(name);
    return state;
  }
}

function checkReadName({ token }: LogName): void {
  if (token !== undefined) throw invalidArgument('resource_name', 'it is the name for writing the log stream');
}

function notFound({ id }: LogName): KilnError {
  return new KilnError(Code.NOT_FOUND, `there is no log stream ${quote(id)} by that name; it may have expired`);
}

function wrongOffset(offset: number, length: number): KilnError {
  return invalidArgument('write_offset', `the log stream has ${length} bytes, and cannot take these at ${offset}`);
}

function tooLong(limit: number): KilnError {
  return new KilnError(Code.RESOURCE_EXHAUSTED, `the log stream has reached ${formatSize(limit)} (the limit log-size)`);
}
