import { isDeepStrictEqual } from 'node:util';
import { pauseForOtherWriters } from '../../lib/db/write-turns.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Scope } from '../../protocol/scope.ts';
import { lockBuild } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { type BuildRow, type BuildsDb, type BuildsTransaction, UNSYNCED } from '../tables.ts';
import type { FileRef } from '../views.ts';
import {
  type BuildChanges,
  computeBuildChanges,
  type ReceivedEvents,
  type RedactedBatch,
  redactNewEvents,
} from './build-changes.ts';
import { type ChangeWriter, writeBuildChanges } from './write-changes.ts';

/** Identifies who sends a build's events. */
export interface EventPublisher {
  /** The authenticated name, which is empty for an anonymous client. Only one identity may publish to a build. */
  readonly identity: string;
  /** The name that the UI shows for the client. */
  readonly caller: string;
  readonly scope?: Scope;
  /** Whether the client is a fork's run, whose name no caller outside its scope has. */
  readonly isFork?: boolean;
}

export interface PublishedEvents extends ReceivedEvents {
  readonly publisher: EventPublisher;
}

/** After this many conflicts, a batch is written in one transaction with its build locked, which cannot conflict. */
const MAX_UNLOCKED_ATTEMPTS = 2;

/** Thrown when a build has changed since the row from which a batch's changes were computed. */
class BuildChangedError extends Error {}

/**
 * Durably stores events, and applies them to their build. Events that are already stored are skipped, so a client may
 * resend them. Returns the CAS files that the new events mention. Throws PERMISSION_DENIED if the build already has
 * events from another identity.
 */
export async function storeEvents(
  { db, limits }: Pick<BuildsDeps, 'db' | 'limits'>,
  published: PublishedEvents,
): Promise<FileRef[]> {
  const computeChanges = (build: BuildRow, batch: RedactedBatch): Promise<BuildChanges> =>
    computeBuildChanges(build, batch, { now: published.now, logSize: limits.logSize });
  const write = async (writer: ChangeWriter, build: BuildRow, changes: BuildChanges): Promise<FileRef[]> => {
    const columns = { ...changes.columns, ...getActivityColumns(published) };
    await writeBuildChanges(writer, build, { ...changes, stream: published.stream, columns });
    return changes.reducer.files;
  };

  let redacted: RedactedBatch | undefined;
  for (let attempt = 0; attempt < MAX_UNLOCKED_ATTEMPTS; attempt++) {
    // The row is read first, so the writer's check of it also covers the stream's state, which redaction reads.
    const build = await readBuild(db, published);
    redacted = await redactNewEvents(db.query, published, { earlier: redacted });
    const changes = await computeChanges(build, redacted);
    try {
      return await write(createCheckedWriter(db, build, published, changes.columns), build, changes);
    } catch (error) {
      if (!(error instanceof BuildChangedError)) throw error;
    }
  }
  return db.transaction(async (tx) => {
    const build = await lockPublishersBuild(tx, published);
    const batch = await redactNewEvents(tx.query, published, { earlier: redacted, isLocked: true });
    const writer: ChangeWriter = { step: (work) => work(tx), commit: (work) => work(tx) };
    return write(writer, build, await computeChanges(build, batch));
  });
}

/**
 * Returns a writer that gives each step a transaction of its own. A step throws `BuildChangedError` if someone else has
 * changed one of `columns`. Every new event changes `event_bytes`, which is always among them.
 */
function createCheckedWriter(
  db: BuildsDb,
  build: BuildRow,
  published: PublishedEvents,
  columns: Partial<BuildRow>,
): ChangeWriter {
  const expected = { ...build };
  const checked = ['created_at', ...Object.keys(columns)] as (keyof BuildRow)[];
  const lockUnchanged = async (tx: BuildsTransaction): Promise<void> => {
    const row = await lockPublishersBuild(tx, published);
    if (checked.some((column) => !isDeepStrictEqual(row[column], expected[column]))) throw new BuildChangedError();
  };
  return {
    async step(work, addedBytes = 0) {
      // The bytes count at once, so that retention sees them, and another call that is writing to the build starts again.
      const event_bytes = expected.event_bytes + addedBytes;
      const result = await db.transaction(async (tx) => {
        await lockUnchanged(tx);
        await tx.query.updateTable('kiln_builds').set({ event_bytes }).where('id', '=', build.id).execute();
        return work(tx);
      }, UNSYNCED);
      expected.event_bytes = event_bytes;
      await pauseForOtherWriters();
      return result;
    },
    // This commit waits for the disk, which also makes the steps before it durable.
    commit: (work) =>
      db.transaction(async (tx) => {
        await lockUnchanged(tx);
        await work(tx);
      }),
  };
}

/** Returns the build's row, which is created if the build is new. */
async function readBuild(db: BuildsDb, published: PublishedEvents): Promise<BuildRow> {
  const { stream, publisher } = published;
  const row = await db.query.selectFrom('kiln_builds').selectAll().where('id', '=', stream.build).executeTakeFirst();
  if (row) return assertPublisher(row, publisher);
  return db.transaction((tx) => lockPublishersBuild(tx, published), UNSYNCED);
}

async function lockPublishersBuild(
  tx: BuildsTransaction,
  { stream, publisher, now }: PublishedEvents,
): Promise<BuildRow> {
  return assertPublisher(await lockBuild(tx, stream.build, publisher.caller, now, publisher.scope), publisher);
}

function assertPublisher(build: BuildRow, { identity, scope, isFork }: EventPublisher): BuildRow {
  // A replica that knows no scopes may have stored a fork's first events, and the build then gets its scope now. Any other
  // name proves nothing, since a repository's tokens may have the same one for its main branch and its pull requests.
  const isForksOwn = isFork && !build.cache_scope && build.publisher === identity;
  const isInScope = !scope || build.cache_scope === scope || isForksOwn;
  if (!isInScope) {
    throw new KilnError(
      Code.PERMISSION_DENIED,
      `build ${quote(build.id)} began outside the cache scope ${quote(scope)}; use one credential for the cache and for build events`,
    );
  }
  if ((build.publisher ?? identity) === identity) return build;
  throw new KilnError(
    Code.PERMISSION_DENIED,
    `build ${quote(build.id)} already has events from another caller; use a new invocation id`,
  );
}

function getActivityColumns({ stream, events, publisher, now }: PublishedEvents): Partial<BuildRow> {
  // These lifecycle events concern a group of invocations, which the Build Event Service calls a build.
  const isGroupOnly =
    stream.invocation_id === '' &&
    events.every(({ envelope: { event } }) => event.case === 'buildEnqueued' || event.case === 'buildFinished');
  // `active_at` is the time of the last event or cache request. `heard_at` is when the event stream was last seen open,
  // which `setLastSeen` also updates while no events arrive.
  const { identity, scope } = publisher;
  return {
    publisher: identity,
    ...(scope && { cache_scope: scope }),
    active_at: now,
    heard_at: now,
    ...(!isGroupOnly && { listed: 1 }),
  };
}
