import type { MessagePort } from 'node:worker_threads';
import { Teardown } from '../../lib/async/teardown.ts';
import type { Database, DatabaseLog } from '../../lib/db/database.ts';
import { StatementServer } from '../../lib/db/remote/statement-server.ts';
import { openSqliteFile, type SqliteFile } from '../../lib/db/sqlite-file.ts';
import { releaseFreePages } from '../../lib/db/sqlite-space.ts';
import { ALL_TOPICS } from '../../lib/db/topics.ts';
import { createStoppingError } from '../../lib/errors.ts';
import { CallPort } from '../../lib/threads/call-port.ts';
import { createPortJournal } from '../requests/journal-calls.ts';
import type { BuildsDb } from '../tables.ts';
import type { BuildsJobs } from './jobs.ts';
import type { BuildsThreadCallbacks, BuildsThreadMethods, BuildsThreadSetup } from './messages.ts';

/** One thread builds all of the statements, so more connections would only wait for it. */
const MAX_POSTGRES_CONNECTIONS = 8;

type RunJob = (job: () => Promise<unknown>) => Promise<unknown>;

/**
 * Serves the builds database of one server. Kysely, the protobuf code and the jobs are loaded by the first job, so a
 * server starts without waiting for them, and one that gets no build events never pays for them.
 */
export function serveBuildsPort(port: MessagePort, runJob: RunJob = (job) => job()): void {
  const stop = new AbortController();
  const stopped = createStoppingError();
  const teardown = new Teardown();
  const openings = new Set<Promise<unknown>>();
  const getFile = openOnce(openFile);
  const getJobs = openOnce(openJobs);
  const statements = new StatementServer(getFile);
  let setup: BuildsThreadSetup;
  const server: CallPort<BuildsThreadCallbacks> = new CallPort(port, {
    ...statements.methods,
    open(request) {
      setup = request;
    },
    async run({ id: job, name, input, now }, signal) {
      const jobs = await getJobs();
      return runJob(() =>
        jobs[name as keyof BuildsJobs](input as never, {
          now,
          signal,
          canSee: (instance) => server.call('canSee', { job, instance }),
          reserve: (bytes) => server.call('reserve', { job, bytes }),
        }),
      );
    },
    releaseFreePages: async (_, signal) => releaseFreePages(await getFile(), signal),
    close,
  } satisfies BuildsThreadMethods);
  port.on('close', () => {
    server.close(stopped);
    // The port is closed, so a failure cannot be reported.
    close().catch(() => {});
  });

  /** Returns a function that opens something on its first call, and again after a failure. */
  function openOnce<T>(open: () => Promise<T>): () => Promise<T> {
    let opening: Promise<T> | undefined;
    return async () => {
      stop.signal.throwIfAborted();
      opening ??= open();
      const current = opening;
      openings.add(current);
      try {
        return await current;
      } catch (error) {
        if (opening === current) opening = undefined;
        openings.delete(current);
        throw error;
      }
    };
  }

  async function openFile(): Promise<SqliteFile> {
    if (!('sqlite' in setup.location)) throw new Error('the builds database is not a SQLite file');
    const file = teardown.use(await openSqliteFile(setup.location.sqlite, { isShrinkable: true }));
    file.subscribe(ALL_TOPICS, (payload, topic) => server.notify('notification', { topic, payload }));
    return file;
  }

  async function openJobs(): Promise<BuildsJobs> {
    const { createBuildsJobs } = await import('./jobs.ts');
    const db = (await openDatabase()) as BuildsDb;
    return createBuildsJobs({ db, journal: createPortJournal(server), limits: setup.limits, stopping: stop.signal });
  }

  async function openDatabase(): Promise<Database> {
    const { location } = setup;
    if ('sqlite' in location) return (await import('../../lib/db/sqlite.ts')).toSqliteDatabase(await getFile());
    const log: DatabaseLog = {
      info: (message) => server.notify('log', { level: 'info', message }),
      warn: (message) => server.notify('log', { level: 'warn', message }),
    };
    const maxConnections = Math.min(location.postgres.maxConnections, MAX_POSTGRES_CONNECTIONS);
    const { openPostgres } = await import('../../lib/db/postgres.ts');
    return teardown.use(openPostgres({ ...location.postgres, poolSize: 0, maxConnections }, log));
  }

  async function close(): Promise<void> {
    stop.abort(stopped);
    statements[Symbol.dispose]();
    await Promise.allSettled(openings);
    await teardown[Symbol.asyncDispose]();
  }
}
