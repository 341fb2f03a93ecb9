import { hash } from 'node:crypto';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import type { StreamId } from '../../protocol/proto/build-events.ts';
import { isBuildId } from '../build-ids.ts';
import { lockBuild } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { type ItemKind, putItems } from '../items.ts';
import { type BuildStreamRow, type BuildsTransaction, SQL_BATCH_LIMITS, UNSYNCED } from '../tables.ts';
import type { FileRef } from '../views.ts';
import { BuildEventReducer } from './event-reducer.ts';
import type { RedactedEvent } from './redact-event.ts';

export interface EventPublisher {
  /** Empty for one that has not said who it is. */
  readonly identity: string;
  readonly caller: string;
}

/** A stream with no invocation is kept under its build id, as a build that is not listed. */
export function parseStreamId(
  id: Pick<StreamId, 'buildId' | 'invocationId' | 'component'> | undefined,
): BuildStreamRow {
  const { buildId = '', invocationId = '', component = 0 } = id ?? {};
  const build = invocationId || buildId;
  if (![build, buildId || build].every(isBuildId)) {
    throw invalidArgument('stream_id', 'a build_id or an invocation_id of 1 to 128 printable characters is required');
  }
  const key = hash('sha256', JSON.stringify([buildId, component, invocationId]), 'base64url').slice(0, 12);
  return { id: key, build, build_id: buildId, component, invocation_id: invocationId };
}

/** Stores those of `events` that are new, and folds them into their build, on disk and all at once. Returns the files that they name. */
export function storeEvents(
  { db, clock, limits }: BuildsDeps,
  stream: BuildStreamRow,
  events: readonly RedactedEvent[],
  publisher: EventPublisher,
): Promise<FileRef[]> {
  return db.transaction(async (tx) => {
    const now = clock.now();
    const build = await lockBuild(tx, stream.build, publisher.caller, now);
    if ((build.publisher ?? publisher.identity) !== publisher.identity) {
      throw new KilnError(
        Code.PERMISSION_DENIED,
        `the events of the build ${quote(build.id)} come from another caller`,
      );
    }
    await tx.query
      .insertInto('kiln_build_streams')
      .values(stream)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
    const reducer = new BuildEventReducer(build);
    for (const event of await insertNewEvents(tx, stream, events)) reducer.add(event);
    const { columns, items } = reducer.finish(limits.logSize);
    if (reducer.restarted) await deletePreviousAttempt(tx, build.id);
    await putItems(tx.query, items);
    await reducer.targets.save(tx, build.id);
    const isGroupOnly = stream.invocation_id === '' && events.every(isGroupEvent);
    await tx.query
      .updateTable('kiln_builds')
      .set({
        ...columns,
        publisher: publisher.identity,
        active_at: now,
        heard_at: now,
        listed: isGroupOnly ? build.listed : 1,
      })
      .where('id', '=', build.id)
      .execute();
    return reducer.files;
  });
}

/** Notes that these builds' streams are still open, or with `at` 0 that they have broken. */
export async function setLastSeen({ db }: BuildsDeps, builds: Iterable<string>, lastSeenAt: number): Promise<void> {
  for (const ids of splitIntoBatches(builds, SQL_BATCH_LIMITS)) {
    await db.transaction(
      ({ query }) => query.updateTable('kiln_builds').set({ heard_at: lastSeenAt }).where('id', 'in', ids).execute(),
      UNSYNCED,
    );
  }
}

/** For a stream that was closed in good order. A later event may still say how the build went. */
export async function markBuildEnded({ db }: BuildsDeps, build: string): Promise<void> {
  await db.transaction(({ query }) =>
    query
      .updateTable('kiln_builds')
      .set({ outcome: 'ended' })
      .where('id', '=', build)
      .where('outcome', 'is', null)
      .execute(),
  );
}

async function deletePreviousAttempt({ query }: BuildsTransaction, build: string): Promise<void> {
  const kinds: ItemKind[] = ['problem', 'file-set', 'outputs', 'test-run'];
  await query.deleteFrom('kiln_build_targets').where('build', '=', build).execute();
  await query.deleteFrom('kiln_build_items').where('build', '=', build).where('kind', 'in', kinds).execute();
}

async function insertNewEvents(
  { query }: BuildsTransaction,
  { build, id: stream }: BuildStreamRow,
  events: readonly RedactedEvent[],
): Promise<RedactedEvent[]> {
  const inserted = new Set<number>();
  for (const batch of splitIntoBatches(events, SQL_BATCH_LIMITS)) {
    const rows = await query
      .insertInto('kiln_build_events')
      .values(batch.map(({ sequence, encoded }) => ({ build, stream, sequence, data: encoded })))
      .onConflict((conflict) => conflict.doNothing())
      .returning('sequence')
      .execute();
    for (const { sequence } of rows) inserted.add(sequence);
  }
  return events.filter(({ sequence }) => inserted.delete(sequence));
}

function isGroupEvent({ envelope: { event } }: RedactedEvent): boolean {
  return event.case === 'buildEnqueued' || event.case === 'buildFinished';
}
