import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { errorMessage } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { SECOND } from '../../lib/units.ts';
import { createRemoteLog, writeRemoteLog } from '../../transport/client/log-client.ts';
import type { RemoteInstance } from '../../transport/client/remote-instance.ts';
import { formatLogName, parseLogName } from '../logstream/log-name.ts';
import type { LogStreams } from '../logstream/log-streams.ts';
import type { Job } from './tables.ts';

/**
 * A log stream's two resource names: one to read it by, and a secret one to write to it. They are stored as JSON in
 * `kiln_jobs.logs`.
 */
export interface LogStreamNames {
  readonly read: string;
  readonly write: string;
}

/** The log streams of one lease, which is one worker's attempt at a job. */
export type LeaseLogs = Readonly<Record<'stdout' | 'stderr', LogStreamNames>>;

/** Creates and finishes an instance's log streams, either on this server or on a remote one. */
export interface LogStreamSource {
  /** Creates a stream for each owner, a name for what it is a log of. Returns the streams' names in the same order. */
  create(instance: string, owners: readonly string[]): Promise<LogStreamNames[]>;
  finish(streams: readonly LogStreamNames[]): Promise<void>;
}

/** Uses this server's own log storage. Each stream's id starts with `prefix`. */
export function createLocalLogSource(logs: LogStreams, prefix: string): LogStreamSource {
  return {
    async create(instance, owners) {
      const parents = owners.map((owner) => ({ instance, owner }));
      return (await logs.create(parents, prefix)).map((name) => ({
        read: formatLogName({ ...name, token: undefined }),
        write: formatLogName(name),
      }));
    },
    finish: (streams) => logs.finish(streams.map(({ write }) => parseLogName(write))),
  };
}

export function createRemoteLogSource(remote: RemoteInstance): LogStreamSource {
  const finalWrite = { offset: 0, data: new Uint8Array(0), finish: true };
  return {
    async create(_, owners) {
      const streams = await Promise.all(owners.map((owner) => createRemoteLog(remote, owner)));
      return streams.map(({ name, writeResourceName }) => ({ read: name, write: writeResourceName }));
    },
    async finish(streams) {
      await Promise.all(streams.map(({ write }) => writeRemoteLog(remote, write, finalWrite)));
    },
  };
}

/** If a lease's streams take longer than this to create, its action runs without them. */
const LOG_SOURCE_TIMEOUT = 2 * SECOND;
/** While this many closes are in flight, further streams are left to expire instead. */
const MAX_PENDING_CLOSES = 10_000;

/** Opens and closes the stdout and stderr streams of leases. Live logs are best effort: a failure never fails a job. */
export class ActionLogs implements AsyncDisposable {
  readonly #getSource: (instance: string) => LogStreamSource | undefined;
  readonly #log: Logger;
  readonly #closing = new Set<Promise<void>>();
  /** Whether the last `open` failed. Only the first of a series of failures is logged. */
  #isFailing = false;

  constructor(getSource: (instance: string) => LogStreamSource | undefined, log: Logger) {
    this.#getSource = getSource;
    this.#log = log;
  }

  /** Creates the streams for a job's lease. Returns the value for its `logs` column, or null if it has no streams. */
  async open({ id, instance }: Job): Promise<string | null> {
    const creating = this.#getSource(instance)?.create(instance, [`${id}_stdout`, `${id}_stderr`]);
    if (!creating) return null;
    try {
      if (!(await settlesWithin(systemClock, LOG_SOURCE_TIMEOUT, creating))) {
        throw new Error('the log stream storage did not respond in time');
      }
      const [stdout, stderr] = await creating;
      this.#isFailing = false;
      return JSON.stringify({ stdout, stderr });
    } catch (error) {
      if (!this.#isFailing) this.#log.warn(`actions run without log streams: ${errorMessage(error)}`);
      this.#isFailing = true;
      return null;
    }
  }

  /** Finishes a job's streams in the background, so that their readers end even if the worker died. */
  close(job: Pick<Job, 'id' | 'instance' | 'logs'>): void {
    const logs = parseLeaseLogs(job);
    const source = logs && this.#getSource(job.instance);
    if (!source || this.#closing.size >= MAX_PENDING_CLOSES) return;
    const closing: Promise<void> = source
      .finish([logs.stdout, logs.stderr])
      .catch((error) => this.#log.debug({ job: job.id }, `cannot finish log streams: ${errorMessage(error)}`))
      .finally(() => this.#closing.delete(closing));
    this.#closing.add(closing);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await settlesWithin(systemClock, LOG_SOURCE_TIMEOUT, Promise.all(this.#closing));
  }
}

export function parseLeaseLogs({ logs }: Pick<Job, 'logs'>): LeaseLogs | undefined {
  return logs === null ? undefined : JSON.parse(logs);
}
