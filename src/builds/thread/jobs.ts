import { MiB } from '../../lib/units.ts';
import type { BuildsDeps } from '../deps.ts';
import type { EventQuery } from '../events/event-query.ts';
import type { EventBatch, IngestedBatch } from '../events/ingest.ts';
import {
  addRequestTotals,
  createBuildRows,
  type FirstRequest,
  type FlushedRequests,
} from '../requests/build-totals.ts';
import type { RequestJournal } from '../requests/journals.ts';
import type { RequestLogs } from '../requests/request-logs.ts';
import type { RequestQuery } from '../requests/request-page.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildsJobContext } from './job-context.ts';

/** What the code in the builds thread has to work with. */
export interface BuildsJobDeps extends Pick<BuildsDeps, 'db' | 'limits' | 'stopping'> {
  readonly journal: Omit<RequestJournal, 'add'>;
}

/**
 * The jobs of the builds thread. Inputs and results are plain data, and a result that may be large is bytes. Every
 * build's events wait while a job computes, so a job yields often, and work that cannot is for the analysis thread.
 */
export interface BuildsJobs {
  ingestEvents(batch: EventBatch, context: BuildsJobContext): Promise<IngestedBatch>;
  /** Returns an encoded `QueryEventStreamsResponse`. */
  queryEventStreams(query: EventQuery, context: BuildsJobContext): Promise<Uint8Array>;
  createBuildRows(builds: readonly FirstRequest[], context: BuildsJobContext): Promise<void>;
  addRequestTotals(builds: readonly FlushedRequests[], context: BuildsJobContext): Promise<void>;
  /** Returns a `RequestPage` as JSON. */
  getRequestPage(input: { build: BuildRow; query: RequestQuery }, context: BuildsJobContext): Promise<Uint8Array>;
}

const MAX_CACHED_REQUEST_BYTES = 384 * MiB;

/** A job's code is imported when it is first needed, since the protobuf code, RE2 and zstd each take time and memory. */
export function createBuildsJobs(deps: BuildsJobDeps): BuildsJobs {
  let requestLogs: RequestLogs | undefined;
  return {
    ingestEvents: async (batch, { now }) => (await import('../events/ingest.ts')).ingestEvents(deps, batch, now),

    queryEventStreams: async (query, context) =>
      (await import('../events/event-query.ts')).queryEventStreams(deps, query, context),

    createBuildRows: (builds) => createBuildRows(deps.db, builds),

    addRequestTotals: (builds, { now }) => addRequestTotals(deps.db, builds, now),

    async getRequestPage({ build, query }, { signal }) {
      const { RequestLogs } = await import('../requests/request-logs.ts');
      const { getRequestPage } = await import('../requests/request-page.ts');
      requestLogs ??= new RequestLogs(deps, MAX_CACHED_REQUEST_BYTES);
      const table = await requestLogs.getTable(build);
      signal.throwIfAborted();
      return Buffer.from(JSON.stringify(await getRequestPage(table, query)));
    },
  };
}
