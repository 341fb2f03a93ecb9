import { sql } from 'kysely';
import { coalesce } from '../lib/async/coalesce.ts';
import { periodically } from '../lib/async/periodic.ts';
import { Teardown } from '../lib/async/teardown.ts';
import { messageOf } from '../lib/errors.ts';
import { MINUTE, SECOND } from '../lib/units.ts';
import type { Archive } from './archive.ts';
import { findBuild, QUIET_TIME, type Sight } from './catalog.ts';
import { noteHeard } from './events/event-store.ts';
import type { BlobsByInstance } from './explain/action-reader.ts';
import { Explainer } from './explain/explainer.ts';
import { remember } from './explain/history.ts';
import { missesOf } from './requests/action-uses.ts';
import { Recorder } from './requests/recorder.ts';
import { RequestLogs } from './requests/request-logs.ts';
import { expireBuilds, storedBytes } from './retention.ts';
import type { BuildRow } from './tables.ts';
import { TrafficHistory } from './traffic.ts';
import type { Explanation } from './views.ts';

const FLUSH_INTERVAL = SECOND;
/** After a build's last word, other replicas may still have requests of it to flush. */
const SETTLE_DELAY = 5 * SECOND;

/** One server's part in keeping builds, with the background work that it owns. Any number may share an archive. */
export class Builds implements AsyncDisposable {
  readonly archive: Archive;
  readonly recorder: Recorder;
  readonly logs: RequestLogs;
  readonly traffic: TrafficHistory;
  /** The build of each stream of events that is open here. */
  readonly openStreams = new Map<object, string>();
  readonly saveTraffic = coalesce(() => this.traffic.save());
  readonly #explainer: Explainer;
  readonly #teardown = new Teardown();

  constructor(archive: Archive, blobsOf: BlobsByInstance) {
    const { clock, telemetry, stopping } = archive;
    this.archive = archive;
    this.recorder = new Recorder(archive);
    this.logs = new RequestLogs(archive);
    this.traffic = new TrafficHistory(archive);
    this.#explainer = new Explainer(archive, this.logs, blobsOf);

    const repeat = (what: string, intervalMs: number, task: () => Promise<void>): void => {
      const onError = (error: unknown): void =>
        void (stopping.aborted || telemetry.log.error(`cannot ${what}: ${messageOf(error)}`));
      this.#teardown.use(periodically(task, { clock, intervalMs, onError }));
    };
    this.#teardown.defer(() => Promise.allSettled([this.recorder.flush(), this.saveTraffic()]));
    repeat('store the request log', FLUSH_INTERVAL, this.recorder.flush);
    repeat("compact a build's requests", SETTLE_DELAY, () => this.#settle());
    repeat('note the running builds', QUIET_TIME / 4, () =>
      noteHeard(archive, new Set(this.openStreams.values()), clock.now()),
    );
    repeat('store the hit rates', 30 * SECOND, this.saveTraffic);
    repeat('expire builds', MINUTE, () => expireBuilds(archive));
    const help = 'What counts towards the limit kept-builds.';
    telemetry.metrics.gauge({ name: 'kiln_build_bytes', help }, async () => [[{}, await storedBytes(archive)]]);
  }

  /** With all that this server has seen of it so far. */
  async find(id: string, sees: Sight): Promise<BuildRow> {
    if (this.recorder.holds(id)) await this.recorder.flush();
    return findBuild(this.archive, id, sees);
  }

  async explain(
    id: string,
    { against, sees, signal }: { against: string; sees: Sight; signal: AbortSignal },
  ): Promise<Explanation> {
    await this.recorder.flush();
    const build = await this.find(id, sees);
    if (against === '') return this.#explainer.explain(build, signal);
    return this.#explainer.compare(build, await this.find(against, sees), signal);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }

  /** Compacts the builds that are over. One that speaks again is compacted again. */
  async #settle(): Promise<void> {
    const { db, clock, stopping } = this.archive;
    const [quiet, finished] = [clock.now() - QUIET_TIME, clock.now() - SETTLE_DELAY];
    const due = db.query
      .selectFrom('kiln_builds')
      .selectAll()
      .where(sql<boolean>`unsettled = 1 and active_at <= ${finished}`)
      .where(sql<boolean>`(outcome is not null or (active_at <= ${quiet} and heard_at <= ${quiet}))`);
    // At random, so that replicas seldom pick the same one, and one that fails does not hold up the others.
    const next = due.orderBy(sql`random()`).limit(1);
    while (!stopping.aborted) {
      const build = await next.executeTakeFirst();
      if (!build) return;
      await this.logs.compact(build, async (table) => remember(this.archive, build, await missesOf(build.id, table)));
    }
  }
}
