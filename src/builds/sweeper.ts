import { repeatWhileMore } from '../lib/async/periodic.ts';
import { rebuildSqlite, removeRebuildDirectory } from '../lib/db/sqlite-rebuild.ts';
import { MIN_RELEASED_BYTES, type SqliteSpace } from '../lib/db/sqlite-space.ts';
import { errorMessage } from '../lib/errors.ts';
import { formatSize, HOUR, MiB } from '../lib/units.ts';
import { BUILD_IDLE_TIMEOUT } from './build-queries.ts';
import type { BuildsDeps } from './deps.ts';
import { expireBuilds } from './retention.ts';
import type { BuildsThread } from './thread/builds-thread.ts';

/** A file without auto-vacuum is rebuilt once its free space is this fraction of what it uses. */
const MIN_FREE_FRACTION = 0.1;
/** Events wait during a rebuild. Up to this size that is a matter of seconds, and a larger one waits for a quiet time. */
const MAX_BUSY_REBUILD_BYTES = 128 * MiB;
const REBUILD_RETRY_DELAY = 6 * HOUR;
/** This many of the newest builds are checked for activity. */
const RECENT_BUILDS = 1000;

/** Removes the builds that are due, and gives their space back to the file system if the database is a SQLite file. */
export class BuildSweeper {
  readonly #deps: BuildsDeps;
  readonly #thread: BuildsThread;
  #nextRebuildAt = 0;

  constructor(deps: BuildsDeps, thread: BuildsThread) {
    this.#deps = deps;
    this.#thread = thread;
  }

  /** Calls must not overlap. */
  async sweep(): Promise<void> {
    const { stopping } = this.#deps;
    const { location } = this.#thread;
    if (!('sqlite' in location)) return repeatWhileMore(stopping, () => expireBuilds(this.#deps));
    await removeRebuildDirectory(location.sqlite);
    let space: SqliteSpace | undefined;
    // Space is released after each pass, because SQLite takes longer to release a page the more free ones there are.
    await repeatWhileMore(stopping, async () => {
      try {
        return await expireBuilds(this.#deps);
      } finally {
        // If the pass failed on a full disk, this makes room for the next.
        if (!stopping.aborted) space = await this.#thread.releaseFreePages(stopping);
      }
    });
    if (space && !stopping.aborted && (await this.#shouldRebuild(space))) await this.#rebuild(location.sqlite, space);
  }

  async #shouldRebuild({ isShrinkable, usedBytes, freeBytes }: SqliteSpace): Promise<boolean> {
    const { db, clock } = this.#deps;
    if (isShrinkable || clock.now() < this.#nextRebuildAt) return false;
    if (freeBytes < Math.max(MIN_RELEASED_BYTES, MIN_FREE_FRACTION * usedBytes)) return false;
    if (usedBytes <= MAX_BUSY_REBUILD_BYTES) return true;
    const idleBefore = clock.now() - BUILD_IDLE_TIMEOUT;
    const recent = db.query.selectFrom('kiln_builds').select(['active_at', 'heard_at']).orderBy('created_at', 'desc');
    const active = await db.query
      .selectFrom(recent.limit(RECENT_BUILDS).as('recent'))
      .select('active_at')
      .where((row) => row('active_at', '>', idleBefore).or('heard_at', '>', idleBefore))
      .limit(1)
      .executeTakeFirst();
    return !active;
  }

  async #rebuild(path: string, { usedBytes, freeBytes }: SqliteSpace): Promise<void> {
    const { clock, telemetry, stopping } = this.#deps;
    const purpose = `to give back ${formatSize(freeBytes)}`;
    try {
      await rebuildSqlite(path, usedBytes, stopping);
      telemetry.log.info(`rebuilt the database ${path} ${purpose}`);
    } catch (error) {
      this.#nextRebuildAt = clock.now() + REBUILD_RETRY_DELAY;
      if (!stopping.aborted)
        telemetry.log.warn(`cannot rebuild the database ${path} ${purpose}: ${errorMessage(error)}`);
    }
    // The write-ahead log holds a whole copy of the database now, or what was written of it.
    if (!stopping.aborted) await this.#thread.releaseFreePages(stopping);
  }
}
