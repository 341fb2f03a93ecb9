import { sql } from 'kysely';
import { coalesce } from '../lib/async/coalesce.ts';
import { runPeriodically } from '../lib/async/periodic.ts';
import { Teardown } from '../lib/async/teardown.ts';
import { errorMessage } from '../lib/errors.ts';
import { MINUTE, SECOND } from '../lib/units.ts';
import { BUILD_IDLE_TIMEOUT, findBuild, type InstanceFilter } from './build-queries.ts';
import type { BuildsDeps } from './deps.ts';
import { setLastSeen } from './events/event-store.ts';
import { ExecutionLogs } from './execution-log/execution-logs.ts';
import type { BlobsByInstance } from './explain/action-reader.ts';
import { Explainer } from './explain/explainer.ts';
import { describeBuilds } from './explain/explanation.ts';
import { RequestRecorder } from './requests/recorder.ts';
import { RequestLogs } from './requests/request-logs.ts';
import { expireBuilds, getStoredBuildBytes } from './retention.ts';
import type { BuildRow } from './tables.ts';
import { summarizeCauses } from './team-causes/summary.ts';
import type { TeamCauses, TeamCausesQuery } from './team-causes/views.ts';
import { TrafficHistory } from './traffic.ts';
import type { Explanation } from './views.ts';

const FLUSH_INTERVAL = SECOND;
/**
 * Compaction merges the batches of cache requests in a build's journal into one compressed log. It waits this long
 * after the build's last activity, because other replicas may still have requests to flush.
 */
const COMPACTION_DELAY = 5 * SECOND;

/**
 * Records builds and answers questions about them, for one server. It owns the background tasks that flush, compact and
 * expire builds, and stops them when it is disposed. Any number of replicas may share one database and journal.
 */
export class Builds implements AsyncDisposable {
  readonly deps: BuildsDeps;
  readonly recorder: RequestRecorder;
  readonly requestLogs: RequestLogs;
  /** The history of the cache's hit rates. */
  readonly traffic: TrafficHistory;
  /** Maps each call that is streaming build events to this server to the id of its build. */
  readonly openStreams = new Map<object, string>();
  /** Stores `traffic` in the database. Concurrent callers share one save. */
  readonly saveTraffic = coalesce(() => this.traffic.save());
  readonly #explainer: Explainer;
  readonly #teardown = new Teardown();

  /** Of a server's several processes, only the one with `runsMaintenance` compacts and expires builds. */
  constructor(deps: BuildsDeps, getBlobStore: BlobsByInstance, { runsMaintenance }: { runsMaintenance: boolean }) {
    const { clock, telemetry, stopping } = deps;
    this.deps = deps;
    this.recorder = new RequestRecorder(deps);
    this.requestLogs = new RequestLogs(deps);
    this.traffic = new TrafficHistory(deps);
    this.#explainer = new Explainer({
      ...deps,
      requestLogs: this.requestLogs,
      executionLogs: new ExecutionLogs(deps, getBlobStore),
      getBlobStore,
    });

    const repeat = (taskName: string, intervalMs: number, task: () => Promise<void>): void => {
      const onError = (error: unknown): void => {
        if (!stopping.aborted) telemetry.log.error(`cannot ${taskName}: ${errorMessage(error)}`);
      };
      this.#teardown.use(runPeriodically(task, { clock, intervalMs, onError }));
    };
    this.#teardown.defer(() => Promise.allSettled([this.recorder.flush(), this.saveTraffic()]));
    repeat('store the request log', FLUSH_INTERVAL, this.recorder.flush);
    if (runsMaintenance) repeat("compact a build's requests", COMPACTION_DELAY, () => this.#compactFinishedBuilds());
    // Several updates fit in one timeout, so a build does not show as disconnected when one of them is late.
    repeat('update the last-seen time of running builds', BUILD_IDLE_TIMEOUT / 4, () =>
      setLastSeen(deps, new Set(this.openStreams.values()), clock.now()),
    );
    repeat('store the hit rates', 30 * SECOND, this.saveTraffic);
    if (runsMaintenance) repeat('expire builds', MINUTE, () => expireBuilds(deps));
    const help = 'Bytes of stored build events, logs and requests, which --limit kept-builds bounds.';
    telemetry.metrics.gauge({ name: 'kiln_build_bytes', help }, async () => [[{}, await getStoredBuildBytes(deps)]]);
  }

  /** Returns a build's row, after flushing the requests that this server has buffered for it. Throws NOT_FOUND. */
  async find(id: string, canSee: InstanceFilter): Promise<BuildRow> {
    if (this.recorder.hasUnflushed(id)) await this.recorder.flush();
    return findBuild(this.deps, id, canSee);
  }

  /** Explains a build's cache misses or, if `against` is not empty, how it differs from the build with that id. */
  async explain(
    id: string,
    { against, canSee, signal }: { against: string; canSee: InstanceFilter; signal: AbortSignal },
  ): Promise<Explanation> {
    await this.recorder.flush();
    const build = await this.find(id, canSee);
    const explanation =
      against === ''
        ? await this.#explainer.explain(build, signal)
        : await this.#explainer.compare(build, await this.find(against, canSee), signal);
    return describeBuilds(this.deps.db, explanation, canSee);
  }

  /** Sums what each cause of misses cost the builds that the caller may see. */
  listCauses(query: TeamCausesQuery, options: { canSee: InstanceFilter; signal: AbortSignal }): Promise<TeamCauses> {
    return summarizeCauses(this.deps, query, options);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }

  /** Compacts the request logs of finished and idle builds. A build that makes more requests is compacted again. */
  async #compactFinishedBuilds(): Promise<void> {
    const { db, clock, stopping } = this.deps;
    const idleBefore = clock.now() - BUILD_IDLE_TIMEOUT;
    const finishedBefore = clock.now() - COMPACTION_DELAY;
    // `unsettled` marks a build with uncompacted requests. `active_at` is the time of its last event or request, and
    // `heard_at` is when its event stream was last seen open.
    const due = db.query
      .selectFrom('kiln_builds')
      .selectAll()
      .where(sql<boolean>`unsettled = 1 and active_at <= ${finishedBefore}`)
      .where(sql<boolean>`(outcome is not null or (active_at <= ${idleBefore} and heard_at <= ${idleBefore}))`);
    // Pick at random, so that replicas seldom pick the same build and a build that fails does not block the others.
    const next = due.orderBy(sql`random()`).limit(1);
    while (!stopping.aborted) {
      const build = await next.executeTakeFirst();
      if (!build) return;
      await this.requestLogs.compact(build, (table) => this.#explainer.index(build, table, stopping));
    }
  }
}
