import { settlesWithin, systemClock } from '../../lib/clock.ts';
import type { DatabaseLocation } from '../../lib/db/location.ts';
import { Code, createStoppingError, KilnError } from '../../lib/errors.ts';
import type { CallPort } from '../../lib/threads/call-port.ts';
import { HeapFullError, SharedThread } from '../../lib/threads/shared-thread.ts';
import { formatDuration, formatSize, MINUTE, SECOND } from '../../lib/units.ts';
import type { InstanceFilter } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import type { BlobsByInstance } from '../explain/action-reader.ts';
import type { AnalysisJobs } from './jobs.ts';
import type { AnalysisCallbacks, AnalysisThreadMethods } from './messages.ts';
import { serveStorage } from './storage-calls.ts';

/** Where the thread finds the builds database and the CAS. */
export interface AnalysisSources {
  readonly location: DatabaseLocation;
  readonly getBlobStore: BlobsByInstance;
}

interface JobOptions {
  readonly signal: AbortSignal;
  /** The instances that the job's caller may see. Without it, that is none. */
  readonly canSee?: InstanceFilter;
  /** Reads the live log stream that the job is about. The log streams stay on the serving thread. */
  readonly readLiveLog?: (offset: number) => Promise<Uint8Array>;
}

interface Session {
  readonly port: CallPort<AnalysisThreadMethods>;
  readonly storage: Disposable;
}

/* These times are real ones, whatever the server's clock, because they concern the thread and not any build. */
const IDLE_TIMEOUT = 5 * MINUTE;
const CLOSE_TIMEOUT = 2 * SECOND;
/** Jobs have shorter deadlines of their own, so one that takes this long is stuck, and the thread is stopped. */
export const JOB_TIMEOUT = 15 * MINUTE;

/** The servers of one process share a thread, if they have the same limit on its heap. */
const threadsByHeapSize = new Map<number, SharedThread>();

/** The error of a job that was in progress when the thread died. That job may or may not have been the cause. */
export class AnalysisCrashError extends KilnError {}

/**
 * Runs `AnalysisJobs` in the analysis thread, so that they delay neither the serving thread nor the scheduler's
 * database thread. The thread starts with the first job. It exits when it has been idle for some minutes, which frees
 * its memory. If it dies, the jobs in progress fail, and the next job starts it again.
 *
 * Jobs are not limited here. Each comes from a call that admission control has counted, or from the one background task.
 */
export class AnalysisThread implements AsyncDisposable {
  readonly #deps: BuildsDeps;
  readonly #sources: AnalysisSources;
  readonly #thread: SharedThread;
  /** The options of each job in progress, by its id. */
  readonly #jobs = new Map<number, JobOptions>();
  #session: Session | undefined;
  #idleTimer: NodeJS.Timeout | undefined;
  #nextId = 0;
  #isClosed = false;

  constructor(deps: BuildsDeps, sources: AnalysisSources) {
    this.#deps = deps;
    this.#sources = sources;
    this.#thread = getThread(deps.limits.analysisMemory);
  }

  async run<Name extends keyof AnalysisJobs>(
    name: Name,
    input: Parameters<AnalysisJobs[Name]>[0],
    options: JobOptions,
  ): Promise<Awaited<ReturnType<AnalysisJobs[Name]>>> {
    if (this.#isClosed) throw createStoppingError();
    this.#session ??= this.#openSession();
    const id = this.#nextId++;
    this.#jobs.set(id, options);
    clearTimeout(this.#idleTimer);
    const cancelTimeout = systemClock.after(JOB_TIMEOUT, () =>
      this.#thread.terminate(new Error(`a job took over ${formatDuration(JOB_TIMEOUT)}, a fixed limit`)),
    );
    try {
      const result = await this.#session.port.call(
        'run',
        { id, name, input, now: this.#deps.clock.now() },
        options.signal,
      );
      return result as Awaited<ReturnType<AnalysisJobs[Name]>>;
    } finally {
      cancelTimeout();
      this.#jobs.delete(id);
      if (this.#jobs.size === 0 && this.#session)
        this.#idleTimer = setTimeout(() => this.#closeSession(), IDLE_TIMEOUT).unref();
    }
  }

  /** Fails the jobs in progress. It does not wait for them, since all that they do can be done again. */
  [Symbol.asyncDispose](): Promise<void> {
    this.#isClosed = true;
    clearTimeout(this.#idleTimer);
    return this.#closeSession();
  }

  #openSession(): Session {
    const { journal, limits, telemetry } = this.#deps;
    const storage = serveStorage(this.#sources.getBlobStore, journal);
    const callbacks: AnalysisCallbacks = {
      ...storage.methods,
      canSee: ({ job, instance }) => this.#jobs.get(job)?.canSee?.(instance) ?? false,
      readLiveLog: async ({ job, offset }) => this.#jobs.get(job)?.readLiveLog?.(offset) ?? new Uint8Array(0),
      log: ({ level, message }) => telemetry.log[level](message),
    };
    const port = this.#thread.connect<AnalysisThreadMethods>(callbacks, (reason) => {
      if (this.#session?.port === port) this.#session = undefined;
      storage[Symbol.dispose]();
      const error = describeCrash(reason, limits.analysisMemory);
      telemetry.log.error({ err: reason }, error.message);
      return error;
    });
    port.notify('open', { location: this.#sources.location, limits });
    return { port, storage };
  }

  async #closeSession(): Promise<void> {
    const session = this.#session;
    if (!session) return;
    this.#session = undefined;
    await settlesWithin(systemClock, CLOSE_TIMEOUT, session.port.call('close', undefined));
    session.port.close(createStoppingError());
    session.storage[Symbol.dispose]();
  }
}

function getThread(heapBytes: number): SharedThread {
  const thread = threadsByHeapSize.get(heapBytes) ?? new SharedThread('builds/analysis/main.js', heapBytes);
  threadsByHeapSize.set(heapBytes, thread);
  return thread;
}

function describeCrash(reason: Error, heapBytes: number): AnalysisCrashError {
  if (!(reason instanceof HeapFullError)) {
    return new AnalysisCrashError(Code.INTERNAL, `the analysis of builds stopped: ${reason.message}`, {
      cause: reason,
    });
  }
  return new AnalysisCrashError(
    Code.RESOURCE_EXHAUSTED,
    `the analysis of builds used all ${formatSize(heapBytes)} of its memory (raise it with --limit analysis-memory=SIZE)`,
  );
}
