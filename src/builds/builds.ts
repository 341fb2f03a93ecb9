import { coalesce } from '../lib/async/coalesce.ts';
import { runPeriodically } from '../lib/async/periodic.ts';
import { Teardown } from '../lib/async/teardown.ts';
import { errorMessage } from '../lib/errors.ts';
import { MINUTE, SECOND } from '../lib/units.ts';
import { type AnalysisSources, AnalysisThread } from './analysis/analysis-thread.ts';
import { COMPACTION_DELAY, workOffBacklog } from './analysis/backlog.ts';
import type { ExplanationFormat } from './analysis/jobs.ts';
import { BUILD_IDLE_TIMEOUT, findBuild, type InstanceFilter } from './build-queries.ts';
import type { BuildsDeps } from './deps.ts';
import { releaseAbandonedOutput } from './events/held-output.ts';
import { setLastSeen } from './events/stream-state.ts';
import { RequestRecorder } from './requests/recorder.ts';
import { getStoredBuildBytes } from './retention.ts';
import { BuildSweeper } from './sweeper.ts';
import type { BuildRow } from './tables.ts';
import type { TeamCauses, TeamCausesQuery } from './team-causes/views.ts';
import type { BuildsThread } from './thread/builds-thread.ts';
import { TrafficHistory } from './traffic.ts';

const FLUSH_INTERVAL = SECOND;

interface BuildsOptions extends AnalysisSources {
  readonly thread: BuildsThread;
  /** Of a server's several processes, only the one with this option compacts and expires builds. */
  readonly runsMaintenance: boolean;
}

interface ExplainOptions {
  readonly against: string;
  readonly format: ExplanationFormat;
  readonly canSee: InstanceFilter;
  readonly signal: AbortSignal;
}

/**
 * Records builds and answers questions about them, for one server. It owns the background tasks that flush, compact and
 * expire builds, and stops them when it is disposed. Any number of replicas may share one database and journal.
 */
export class Builds implements AsyncDisposable {
  readonly deps: BuildsDeps;
  readonly recorder: RequestRecorder;
  /** The history of the cache's hit rates. */
  readonly traffic: TrafficHistory;
  /** Maps each call that is streaming build events to this server to the id of its build. */
  readonly openStreams = new Map<object, string>();
  /** Stores `traffic` in the database. Concurrent callers share one save. */
  readonly saveTraffic = coalesce(() => this.traffic.save());
  /** Stores events, and runs the statements of `deps.db` if that is a SQLite file. */
  readonly thread: BuildsThread;
  /** Runs the work that would take too long on the serving thread. */
  readonly analysis: AnalysisThread;
  readonly #teardown = new Teardown();

  constructor(deps: BuildsDeps, { thread, runsMaintenance, ...sources }: BuildsOptions) {
    const { clock, telemetry, stopping } = deps;
    this.deps = deps;
    this.thread = thread;
    thread.useJournal(deps.journal);
    this.recorder = new RequestRecorder(deps, thread);
    this.traffic = new TrafficHistory(deps);
    this.analysis = new AnalysisThread(deps, sources);

    const repeat = (taskName: string, intervalMs: number, task: () => Promise<void>): void => {
      const onError = (error: unknown): void => {
        if (!stopping.aborted) telemetry.log.error(`cannot ${taskName}: ${errorMessage(error)}`);
      };
      this.#teardown.use(runPeriodically(task, { clock, intervalMs, onError }));
    };
    this.#teardown.defer(() => Promise.allSettled([this.recorder.flush(), this.saveTraffic()]));
    repeat('store the request log', FLUSH_INTERVAL, this.recorder.flush);
    if (runsMaintenance)
      repeat('compact and explain builds', COMPACTION_DELAY, () => workOffBacklog(deps, this.analysis));
    // Several updates fit in one timeout, so a build does not show as disconnected when one of them is late.
    repeat('update the last-seen time of running builds', BUILD_IDLE_TIMEOUT / 4, () =>
      setLastSeen(deps, new Set(this.openStreams.values()), clock.now()),
    );
    if (runsMaintenance) repeat('complete the logs of disconnected builds', MINUTE, () => releaseAbandonedOutput(deps));
    repeat('store the hit rates', 30 * SECOND, this.saveTraffic);
    const sweeper = new BuildSweeper(deps, thread);
    if (runsMaintenance) repeat('expire builds', MINUTE, () => sweeper.sweep());
    // The thread is closed first, which ends the task that may be waiting for it.
    this.#teardown.use(this.analysis);
    const help = 'Bytes of stored build events, logs and requests, which --limit kept-builds bounds.';
    telemetry.metrics.gauge({ name: 'kiln_build_bytes', help }, async () => [[{}, await getStoredBuildBytes(deps)]]);
  }

  /** Returns a build's row, after flushing the requests that this server has buffered for it. Throws NOT_FOUND. */
  async find(id: string, canSee: InstanceFilter): Promise<BuildRow> {
    if (this.recorder.hasUnflushed(id)) await this.recorder.flush();
    return findBuild(this.deps, id, canSee);
  }

  /**
   * Explains a build's cache misses or, if `against` is not empty, how it differs from the build with that id. The
   * `Explanation` comes encoded, because it may be too large to encode on the serving thread.
   */
  async explain(id: string, { against, format, canSee, signal }: ExplainOptions): Promise<Uint8Array> {
    await this.recorder.flush();
    const build = await this.find(id, canSee);
    const other = against === '' ? undefined : await this.find(against, canSee);
    return this.analysis.run('explain', { build, other, format }, { canSee, signal });
  }

  /** Sums what each cause of misses cost the builds that the caller may see. */
  listCauses(query: TeamCausesQuery, options: { canSee: InstanceFilter; signal: AbortSignal }): Promise<TeamCauses> {
    return this.analysis.run('listCauses', query, options);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }
}
