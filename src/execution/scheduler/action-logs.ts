import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { messageOf } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { SECOND } from '../../lib/units.ts';
import { createLog, writeLog } from '../../transport/client/log-client.ts';
import type { Remote } from '../../transport/client/remote.ts';
import { formatLogName, parseLogName } from '../logstream/log-name.ts';
import type { Logs } from '../logstream/logs.ts';
import type { Job } from './tables.ts';

export interface StreamNames {
  readonly read: string;
  readonly write: string;
}

/** The log streams of one lease. */
export type LeaseLogs = Readonly<Record<'stdout' | 'stderr', StreamNames>>;

/** Where an instance's log streams are: in this server, or in another. */
export interface StreamSource {
  create(instance: string, owners: readonly string[]): Promise<StreamNames[]>;
  finish(streams: readonly StreamNames[]): Promise<void>;
}

export function ownStreams(logs: Logs, prefix: string): StreamSource {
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

export function remoteStreams(remote: Remote): StreamSource {
  const end = { offset: 0, data: new Uint8Array(0), finish: true };
  return {
    async create(_, owners) {
      const streams = await Promise.all(owners.map((owner) => createLog(remote, owner)));
      return streams.map(({ name, writeResourceName }) => ({ read: name, write: writeResourceName }));
    },
    finish: async (streams) => void (await Promise.all(streams.map(({ write }) => writeLog(remote, write, end)))),
  };
}

/** A lease waits no longer than this for its streams, and then goes without. */
const PATIENCE = 2 * SECOND;
/** Past this many at once, streams are left to expire. */
const MAX_CLOSING = 10_000;

/** Opens and closes the streams of leases. They are a convenience, so no failure of theirs reaches a job. */
export class ActionLogs implements AsyncDisposable {
  readonly #sourceOf: (instance: string) => StreamSource | undefined;
  readonly #log: Logger;
  readonly #closing = new Set<Promise<void>>();
  #isFailing = false;

  constructor(sourceOf: (instance: string) => StreamSource | undefined, log: Logger) {
    this.#sourceOf = sourceOf;
    this.#log = log;
  }

  /** Resolves to what goes in the job's `logs`. */
  async open({ id, instance }: Job): Promise<string | null> {
    const creating = this.#sourceOf(instance)?.create(instance, [`${id}_stdout`, `${id}_stderr`]);
    if (!creating) return null;
    try {
      if (!(await settlesWithin(systemClock, PATIENCE, creating))) throw new Error('their store does not answer');
      const [stdout, stderr] = await creating;
      this.#isFailing = false;
      return JSON.stringify({ stdout, stderr });
    } catch (error) {
      if (!this.#isFailing) this.#log.warn(`actions run without log streams: ${messageOf(error)}`);
      this.#isFailing = true;
      return null;
    }
  }

  /** Lets the readers go, whatever became of the worker. It does not wait, so a transaction may call it. */
  close(job: Job): void {
    const logs = logsOf(job);
    const source = logs && this.#sourceOf(job.instance);
    if (!source || this.#closing.size >= MAX_CLOSING) return;
    const closing: Promise<void> = source
      .finish([logs.stdout, logs.stderr])
      .catch((error) => this.#log.debug({ job: job.id }, `cannot finish log streams: ${messageOf(error)}`))
      .finally(() => this.#closing.delete(closing));
    this.#closing.add(closing);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await settlesWithin(systemClock, PATIENCE, Promise.all(this.#closing));
  }
}

export function logsOf({ logs }: Pick<Job, 'logs'>): LeaseLogs | undefined {
  return logs === null ? undefined : JSON.parse(logs);
}
