import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import type { DatabaseLocation } from '../../lib/db/location.ts';
import { RemoteSqlite } from '../../lib/db/remote/remote-sqlite.ts';
import type { SqliteSpace } from '../../lib/db/sqlite-space.ts';
import { Code, createStoppingError, KilnError } from '../../lib/errors.ts';
import type { CallPort } from '../../lib/threads/call-port.ts';
import { SharedThread } from '../../lib/threads/shared-thread.ts';
import { SECOND } from '../../lib/units.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import type { InstanceFilter } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { LARGE_EVENT_SIZE } from '../events/event-parts.ts';
import type { EventBatch, IngestedBatch } from '../events/ingest.ts';
import { serveJournal } from '../requests/journal-calls.ts';
import type { RequestJournal } from '../requests/journals.ts';
import type { BuildsJobs } from './jobs.ts';
import type { BuildsThreadCallbacks, BuildsThreadMethods } from './messages.ts';

type Port = CallPort<BuildsThreadMethods>;
type JobInput<Name extends keyof BuildsJobs> = Parameters<BuildsJobs[Name]>[0];
type JobResult<Name extends keyof BuildsJobs> = Awaited<ReturnType<BuildsJobs[Name]>>;

interface JobOptions {
  readonly signal?: AbortSignal;
  /** The instances that the job's caller may see. Without it, the caller may see none. */
  readonly canSee?: InstanceFilter;
  /** Charges memory to the call that the job serves. */
  readonly reserve?: (bytes: number) => void;
  /** Buffers in the job's input that are moved to the thread instead of copied. They are empty here afterwards. */
  readonly moved?: readonly ArrayBuffer[];
}

const MAX_QUEUED_LARGE_EVENTS = 1000;
/** Closing waits this long for the calls in progress, and as long again for the database. */
const CLOSE_TIMEOUT = 10 * SECOND;
/** Subscribers read the database when they are told of a crash. This pause keeps that from becoming a tight loop. */
const RESUBSCRIBE_DELAY = SECOND;

/** The servers of one process share these two threads. */
export const SHARED_BUILDS_THREAD = new SharedThread('builds/thread/main.js');
const largeEventsThread = new SharedThread('builds/thread/large-events-main.js');

/**
 * Keeps the builds database off the serving thread. The builds thread runs `BuildsJobs`, and the statements of `sqlite`.
 * It starts on first use. If it dies, the calls in progress fail with UNAVAILABLE, and the next call starts it again.
 * That loses nothing that was acknowledged, since the thread replies only after its commit is on disk.
 *
 * Calls are not limited here. Each comes from a call that admission control has counted, or from a background task.
 */
export class BuildsThread implements AsyncDisposable {
  /** The database, if it is a SQLite file. PostgreSQL's client does not block, so it needs no thread. */
  readonly sqlite: RemoteSqlite | undefined;
  readonly location: DatabaseLocation;
  readonly #deps: Pick<BuildsDeps, 'limits' | 'clock' | 'telemetry'>;
  /** The options of each job in progress, by its id. */
  readonly #jobs = new Map<number, JobOptions>();
  /** Large events are stored one at a time. The bytes of those that wait count towards the limit `buffered-bytes`. */
  readonly #largeEvents = new SerialQueue(createQueueLimit('large build events', MAX_QUEUED_LARGE_EVENTS));
  #journal: RequestJournal | undefined;
  #port: Port | undefined;
  #largeEventPort: Port | undefined;
  #nextId = 0;
  #isClosed = false;

  constructor(location: DatabaseLocation, deps: Pick<BuildsDeps, 'limits' | 'clock' | 'telemetry'>) {
    this.location = location;
    this.#deps = deps;
    this.sqlite = 'sqlite' in location ? new RemoteSqlite(() => this.#getPort()) : undefined;
  }

  /** Gives the jobs their journal. It cannot be given earlier, because it may be a table of this database. */
  useJournal(journal: RequestJournal): void {
    this.#journal = journal;
  }

  async run<Name extends keyof BuildsJobs>(
    name: Name,
    input: JobInput<Name>,
    options: JobOptions = {},
  ): Promise<JobResult<Name>> {
    return this.#runOn(this.#getPort(), name, input, options);
  }

  /**
   * Decodes, redacts and durably stores a batch of encoded requests. A large request's buffer may be moved to the thread,
   * so the caller must not use it again. `signal` only gives up a large event that is still waiting for its turn.
   */
  ingestEvents(batch: EventBatch & { requests: readonly Uint8Array[] }, signal?: AbortSignal): Promise<IngestedBatch> {
    if (batch.requests.every(({ length }) => length <= LARGE_EVENT_SIZE)) return this.run('ingestEvents', batch);
    return this.#largeEvents.run(async () => {
      signal?.throwIfAborted();
      const moved: ArrayBuffer[] = [];
      const requests = batch.requests.map((request: Uint8Array) => {
        // A large message shares its buffer only with its own framing, so the whole buffer can be moved.
        const { buffer, byteOffset, length } = request as Uint8Array<ArrayBuffer>;
        if (length <= LARGE_EVENT_SIZE) return request;
        moved.push(buffer);
        return { buffer, byteOffset, length };
      });
      // With no port open, the thread exits after a while, which frees its memory.
      const port = this.#connect(largeEventsThread, () => {});
      this.#largeEventPort = port;
      try {
        return await this.#runOn(port, 'ingestEvents', { ...batch, requests }, { moved });
      } finally {
        await closePort(port);
        this.#largeEventPort = undefined;
      }
    });
  }

  /** Shrinks the SQLite file, in small steps. */
  async releaseFreePages(signal: AbortSignal): Promise<SqliteSpace> {
    return this.#getPort().call('releaseFreePages', undefined, signal);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isClosed = true;
    await Promise.all([this.#port, this.#largeEventPort].map((port) => port && closePort(port)));
  }

  async #runOn<Name extends keyof BuildsJobs>(
    port: Port,
    name: Name,
    input: JobInput<Name>,
    options: JobOptions,
  ): Promise<JobResult<Name>> {
    const id = this.#nextId++;
    this.#jobs.set(id, options);
    try {
      const request = { id, name, input, now: this.#deps.clock.now() };
      return (await port.call('run', request, options.signal, options.moved)) as JobResult<Name>;
    } finally {
      this.#jobs.delete(id);
    }
  }

  #getPort(): Port {
    if (this.#isClosed) throw createStoppingError();
    this.#port ??= this.#connect(SHARED_BUILDS_THREAD, () => {
      this.#port = undefined;
      setTimeout(() => this.#isClosed || this.sqlite?.topics.publishToAll(), RESUBSCRIBE_DELAY).unref();
    });
    return this.#port;
  }

  #connect(thread: SharedThread, onCrash: () => void): Port {
    if (this.#isClosed) throw createStoppingError();
    const { limits, telemetry } = this.#deps;
    const callbacks: BuildsThreadCallbacks = {
      ...serveJournal(() => this.#getJournal()),
      canSee: ({ job, instance }) => this.#jobs.get(job)?.canSee?.(instance) ?? false,
      reserve: ({ job, bytes }) => this.#jobs.get(job)?.reserve?.(bytes),
      notification: ({ topic, payload }) => this.sqlite?.topics.publish(topic, payload),
      log: ({ level, message }) => telemetry.log[level](message),
    };
    const port = thread.connect<BuildsThreadMethods>(callbacks, (reason) => {
      onCrash();
      const message = `the thread that stores builds stopped (${reason.message}); try again`;
      telemetry.log.error({ err: reason }, message);
      return new KilnError(Code.UNAVAILABLE, message, { cause: reason });
    });
    port.notify('open', { location: this.location, limits });
    return port;
  }

  #getJournal(): RequestJournal {
    if (!this.#journal) throw new Error('the builds thread has no journal yet');
    return this.#journal;
  }
}

async function closePort(port: Port): Promise<void> {
  await settlesWithin(systemClock, CLOSE_TIMEOUT, port.waitForCalls());
  await settlesWithin(systemClock, CLOSE_TIMEOUT, port.call('close', undefined));
  port.close(createStoppingError());
}
