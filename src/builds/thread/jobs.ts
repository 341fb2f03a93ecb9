import type { BuildsDeps } from '../deps.ts';
import { type EventQuery, queryEventStreams } from '../events/event-query.ts';
import { type EventBatch, type IngestedBatch, ingestEvents } from '../events/ingest.ts';
import type { RequestJournal } from '../requests/journals.ts';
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
}

export function createBuildsJobs(deps: BuildsJobDeps): BuildsJobs {
  return {
    ingestEvents: (batch, { now }) => ingestEvents(deps, batch, now),
    queryEventStreams: (query, context) => queryEventStreams(deps, query, context),
  };
}
