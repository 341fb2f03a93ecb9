import { SerialQueue } from '../../lib/async/serial-queue.ts';
import type { DatabaseLog } from '../../lib/db/database.ts';
import { MiB } from '../../lib/units.ts';
import { ExplainResponseSchema } from '../../protocol/proto/builds.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import { encodeMessage } from '../../protocol/wire/codec.ts';
import type { InstanceFilter } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { nameLoggedBlobs } from '../execution-log/blob-names.ts';
import { ExecutionLogs } from '../execution-log/execution-logs.ts';
import type { BlobsByInstance } from '../explain/action-reader.ts';
import { Explainer } from '../explain/explainer.ts';
import { describeBuilds } from '../explain/explanation.ts';
import type { Explanation } from '../explain/views.ts';
import { completeOlderBuild } from '../list/older-builds.ts';
import { LogPager, type PagedLog } from '../logs/log-pager.ts';
import type { LogQuery } from '../logs/views.ts';
import { BuildTimings } from '../profile/build-timings.ts';
import type { RequestJournal } from '../requests/journals.ts';
import { RequestLogs } from '../requests/request-logs.ts';
import type { BuildRow } from '../tables.ts';
import { recordCauses } from '../team-causes/record.ts';
import { summarizeCauses } from '../team-causes/summary.ts';
import type { TeamCauses, TeamCausesQuery } from '../team-causes/views.ts';
import { createTestJobs, type TestJobs } from '../tests/jobs.ts';
import type { TimelineEncoding } from '../timeline/encode.ts';
import type { TimelineSources } from '../timeline/timeline.ts';
import { Timelines } from '../timeline/timelines.ts';
import { recordTrend } from '../trends/record.ts';
import { reportTrends } from '../trends/report.ts';
import type { Trends, TrendsQuery } from '../trends/views.ts';

/** What the code in the analysis thread has to work with. */
export interface AnalysisDeps extends Pick<BuildsDeps, 'db' | 'limits' | 'clock' | 'stopping'> {
  readonly journal: Omit<RequestJournal, 'add'>;
  readonly getBlobStore: BlobsByInstance;
  readonly log: DatabaseLog;
}

export interface JobContext {
  readonly signal: AbortSignal;
  /** Asks the serving thread whether the job's caller may see an instance. */
  readonly canSee: (instance: string) => Promise<boolean>;
  /** Asks the serving thread for the next bytes of the live log stream that the job is about. */
  readonly readLiveLog: (offset: number) => Promise<Uint8Array>;
}

/** An explanation is encoded as JSON, or as an `ExplainResponse`. */
export type ExplanationFormat = 'json' | 'protobuf';

/** The jobs of the analysis thread. Inputs and results are plain data, and a result that may be large is bytes. */
export interface AnalysisJobs extends TestJobs {
  /** Explains a build's misses, or how it differs from `other`. */
  explain(
    input: { build: BuildRow; other?: BuildRow; format: ExplanationFormat },
    context: JobContext,
  ): Promise<Uint8Array>;
  /** Compacts a build's requests. With `analyzes`, it also adds the build's actions to the history. */
  compact(input: { build: BuildRow; analyzes: boolean }, context: JobContext): Promise<void>;
  /** Stores the explanation of a build that has finished and been compacted, and what each cause cost it. */
  explainFinished(build: BuildRow, context: JobContext): Promise<void>;
  /**
   * Records what must outlive a finished build's files. It runs again if the build gets more events or requests, so each
   * part replaces what it recorded before.
   */
  summarize(build: BuildRow, context: JobContext): Promise<void>;
  /** Puts a build's timeline together, and encodes it as JSON. */
  timeline(input: TimelineSources & TimelineEncoding, context: JobContext): Promise<Uint8Array>;
  /** Says where a build's time went, as the JSON of a `BuildTiming`. */
  getTiming(build: BuildRow, context: JobContext): Promise<Uint8Array>;
  /** Returns the JSON of a build's `ProfileTrace`. */
  getProfileTrace(build: BuildRow, context: JobContext): Promise<Uint8Array>;
  /** Returns a `LogPage` as JSON. */
  readLogPage(input: { log: PagedLog; query: LogQuery }, context: JobContext): Promise<Uint8Array>;
  /** Sums the costs of causes across builds. */
  listCauses(query: TeamCausesQuery, context: JobContext): Promise<TeamCauses>;
  /** Sums the figures of builds by day. */
  reportTrends(query: TrendsQuery, context: JobContext): Promise<Trends>;
}

const MAX_CACHED_REQUEST_BYTES = 24 * MiB;
const MAX_QUEUED_SUMS = 32;

export function createAnalysisJobs(deps: AnalysisDeps): AnalysisJobs {
  const { db, getBlobStore } = deps;
  const requestLogs = new RequestLogs(deps, MAX_CACHED_REQUEST_BYTES, 'actions');
  const executionLogs = new ExecutionLogs(deps, getBlobStore);
  const explainer = new Explainer({ ...deps, requestLogs, executionLogs });
  const timings = new BuildTimings({ ...deps, requestLogs, executionLogs });
  const logPager = new LogPager(deps);
  const tests = createTestJobs({ ...deps, requestLogs, executionLogs });
  // A sum holds its period's costs in memory, so one runs at a time.
  const sums = new SerialQueue(createQueueLimit('sums of causes', MAX_QUEUED_SUMS));
  const timelines = new Timelines({ db, requestLogs, executionLogs });
  const trendReports = new SerialQueue(createQueueLimit('reports of trends', MAX_QUEUED_SUMS));
  return {
    ...tests.jobs,

    async explain({ build, other, format }, context) {
      const { signal } = context;
      const explanation = await (other ? explainer.compare(build, other, signal) : explainer.explain(build, signal));
      const described = await withInstanceFilter(context, (canSee) => describeBuilds(db, explanation, canSee));
      return encodeExplanation(described, format);
    },

    async compact({ build, analyzes }, { signal }) {
      // Loading all of a build's requests beside an explanation would slow it down and add to its memory.
      await explainer.waitForTurn(signal);
      executionLogs.releaseOthers(build.id);
      return requestLogs.compact(build, async (table) => {
        if (!analyzes) return 0;
        const { log } = await executionLogs.load(build, signal);
        if (log) await nameLoggedBlobs(table, log);
        return explainer.index(build, table, signal);
      });
    },

    async explainFinished(build, { signal }) {
      await recordCauses(db, build, await explainer.explain(build, signal));
    },

    async summarize(stored, { signal }) {
      const errors: unknown[] = [];
      // This comes first, because the trends and the tests record the build's role and repository.
      const build = await completeOlderBuild(db, stored).catch((error) => {
        errors.push(error);
        return stored;
      });
      const parts = [
        () => recordTrend(deps, build.id),
        () => tests.record(build, signal),
        () => timings.record(build, signal),
      ];
      // One part's failure does not stop the others. It is thrown afterwards, so that the step is tried again.
      for (const part of parts) await part().catch((error) => errors.push(error));
      if (errors.length > 0) throw errors[0];
    },

    timeline: (input, { signal }) => timelines.get(input, signal),
    readLogPage: async ({ log, query }, context) =>
      Buffer.from(JSON.stringify(await logPager.read(log, query, context))),

    getTiming: async (build, context) => Buffer.from(JSON.stringify(await timings.getTiming(build, context))),

    getProfileTrace: (build, context) => timings.getTrace(build, context),

    reportTrends: (query, context) => trendReports.run(() => reportTrends(deps, query, context)),

    listCauses: (query, context) =>
      sums.run(() =>
        withInstanceFilter(context, (canSee) => summarizeCauses(deps, query, { canSee, signal: context.signal })),
      ),
  };
}

/**
 * Runs a read that needs a synchronous filter. The filter lets new instances through, and the serving thread is asked
 * about them afterwards. If the caller may not see one, the result is discarded and the read runs again.
 */
async function withInstanceFilter<T>({ canSee }: JobContext, read: (canSee: InstanceFilter) => Promise<T>): Promise<T> {
  const answers = new Map<string, boolean>();
  for (;;) {
    const assumed = new Set<string>();
    const result = await read((instance) => {
      if (!answers.has(instance)) assumed.add(instance);
      return answers.get(instance) ?? true;
    });
    for (const instance of assumed) answers.set(instance, await canSee(instance));
    if ([...assumed].every((instance) => answers.get(instance))) return result;
  }
}

function encodeExplanation(explanation: Explanation, format: ExplanationFormat): Uint8Array {
  const json = JSON.stringify(explanation);
  // The field is a protobuf Struct, which cannot hold undefined values. The round trip through JSON removes them.
  return format === 'json'
    ? Buffer.from(json)
    : encodeMessage(ExplainResponseSchema, { explanation: JSON.parse(json) });
}
