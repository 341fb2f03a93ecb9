/* The entry point of the analysis thread. It serves each `AnalysisThread` of its process on a port of its own. */

import type { MessagePort } from 'node:worker_threads';
import { systemClock } from '../../lib/clock.ts';
import type { DatabaseLog } from '../../lib/db/database.ts';
import { type DatabaseLocation, openDatabase } from '../../lib/db/location.ts';
import { createStoppingError } from '../../lib/errors.ts';
import { CallPort } from '../../lib/threads/call-port.ts';
import { GarbageLimit } from '../../lib/threads/garbage-limit.ts';
import { servePorts } from '../../lib/threads/serve-ports.ts';
import { MiB } from '../../lib/units.ts';
import { createPortJournal } from '../requests/journal-calls.ts';
import type { BuildsDb } from '../tables.ts';
import { type AnalysisJobs, createAnalysisJobs } from './jobs.ts';
import type { AnalysisCallbacks, AnalysisSetup, AnalysisThreadMethods } from './messages.ts';
import { createPortBlobReader } from './storage-calls.ts';

/** This is above the database thread's, so that the scheduler goes before analysis too. */
const NICENESS = 10;
/** The history is read and written by hashed keys, which touch pages all over its indexes. */
const PAGE_CACHE_BYTES = 16 * MiB;
/** Builds are analyzed one at a time, so a few connections are enough. */
const MAX_POSTGRES_CONNECTIONS = 4;

const garbageLimit = new GarbageLimit();

servePorts(NICENESS, servePort);

function servePort(port: MessagePort): void {
  const stop = new AbortController();
  const stopped = createStoppingError();
  let setup: AnalysisSetup;
  let opening: Promise<{ db: AsyncDisposable; jobs: AnalysisJobs }> | undefined;
  let latestTime = 0;
  const server: CallPort<AnalysisCallbacks> = new CallPort(port, {
    open(request) {
      setup = request;
    },
    async run({ id, name, input, now }, signal) {
      latestTime = now;
      stop.signal.throwIfAborted();
      opening ??= open();
      const { jobs } = await opening.catch((error) => {
        // The next job tries again.
        opening = undefined;
        throw error;
      });
      const canSee = (instance: string): Promise<boolean> => server.call('canSee', { job: id, instance });
      const readLiveLog = (offset: number): Promise<Uint8Array> =>
        server.call('readLiveLog', { job: id, offset }, signal);
      return garbageLimit.during<unknown>(() =>
        jobs[name as keyof AnalysisJobs](input as never, { signal, canSee, readLiveLog }),
      );
    },
    async close() {
      stop.abort(stopped);
      await (await opening?.catch(() => undefined))?.db[Symbol.asyncDispose]();
    },
  } satisfies AnalysisThreadMethods);
  port.on('close', () => server.close(stopped));

  async function open(): NonNullable<typeof opening> {
    const log: DatabaseLog = {
      info: (message) => server.notify('log', { level: 'info', message }),
      warn: (message) => server.notify('log', { level: 'warn', message }),
    };
    const db = await openDatabase(tuneLocation(setup.location), log);
    const jobs = createAnalysisJobs({
      db: db as unknown as BuildsDb,
      journal: createPortJournal(server),
      getBlobStore: (instance) => createPortBlobReader(server, instance),
      limits: setup.limits,
      // The time is that of the latest job's start. Timers only bound this thread's own work, so they run in real time.
      clock: { now: () => latestTime, after: systemClock.after },
      log,
      stopping: stop.signal,
    });
    return { db, jobs };
  }
}

function tuneLocation(location: DatabaseLocation): DatabaseLocation {
  if ('sqlite' in location) return { ...location, pageCacheBytes: PAGE_CACHE_BYTES };
  const maxConnections = Math.min(location.postgres.maxConnections, MAX_POSTGRES_CONNECTIONS);
  return { postgres: { ...location.postgres, poolSize: 0, maxConnections } };
}
