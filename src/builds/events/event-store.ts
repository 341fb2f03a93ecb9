import { hash } from 'node:crypto';
import { inBatches } from '../../lib/async/batches.ts';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import type { StreamId } from '../../protocol/proto/build-events.ts';
import type { Archive } from '../archive.ts';
import { isBuildId } from '../build-ids.ts';
import { lockBuild } from '../catalog.ts';
import { type ItemKind, putItems } from '../items.ts';
import { ROWS_AT_ONCE, type StreamRow, type Tx, UNSYNCED } from '../tables.ts';
import type { FileRef } from '../views.ts';
import type { CleanEvent } from './clean-event.ts';
import { Fold } from './fold.ts';

export interface Publisher {
  /** Empty for one that has not said who it is. */
  readonly identity: string;
  readonly caller: string;
}

/** A stream with no invocation is kept under its build id, as a build that is not listed. */
export function parseStream(id: Pick<StreamId, 'buildId' | 'invocationId' | 'component'> | undefined): StreamRow {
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
  { db, clock, limits }: Archive,
  stream: StreamRow,
  events: readonly CleanEvent[],
  publisher: Publisher,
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
    const fold = new Fold(build);
    for (const event of await insertNew(tx, stream, events)) fold.add(event);
    const { columns, items } = fold.finish(limits.logSize);
    if (fold.startsOver) await forgetTry(tx, build.id);
    await putItems(tx.query, items);
    await fold.targets.save(tx, build.id);
    const isGroup = stream.invocation_id === '' && events.every(isOfGroup);
    await tx.query
      .updateTable('kiln_builds')
      .set({
        ...columns,
        publisher: publisher.identity,
        active_at: now,
        heard_at: now,
        listed: isGroup ? build.listed : 1,
      })
      .where('id', '=', build.id)
      .execute();
    return fold.files;
  });
}

/** Notes that these builds' streams are still open, or with `at` 0 that they have broken. */
export async function noteHeard({ db }: Archive, builds: Iterable<string>, at: number): Promise<void> {
  for (const ids of inBatches(builds, ROWS_AT_ONCE)) {
    await db.transaction(
      ({ query }) => query.updateTable('kiln_builds').set({ heard_at: at }).where('id', 'in', ids).execute(),
      UNSYNCED,
    );
  }
}

/** For a stream that was closed in good order. A later event may still say how the build went. */
export async function noteEnded({ db }: Archive, build: string): Promise<void> {
  await db.transaction(({ query }) =>
    query
      .updateTable('kiln_builds')
      .set({ outcome: 'ended' })
      .where('id', '=', build)
      .where('outcome', 'is', null)
      .execute(),
  );
}

async function forgetTry({ query }: Tx, build: string): Promise<void> {
  const kinds: ItemKind[] = ['problem', 'file-set', 'outputs', 'test-run'];
  await query.deleteFrom('kiln_build_targets').where('build', '=', build).execute();
  await query.deleteFrom('kiln_build_items').where('build', '=', build).where('kind', 'in', kinds).execute();
}

async function insertNew(
  { query }: Tx,
  { build, id: stream }: StreamRow,
  events: readonly CleanEvent[],
): Promise<CleanEvent[]> {
  const added = new Set<number>();
  for (const batch of inBatches(events, ROWS_AT_ONCE)) {
    const rows = await query
      .insertInto('kiln_build_events')
      .values(batch.map(({ sequence, encoded }) => ({ build, stream, sequence, data: encoded })))
      .onConflict((conflict) => conflict.doNothing())
      .returning('sequence')
      .execute();
    for (const { sequence } of rows) added.add(sequence);
  }
  return events.filter(({ sequence }) => added.delete(sequence));
}

function isOfGroup({ envelope: { event } }: CleanEvent): boolean {
  return event.case === 'buildEnqueued' || event.case === 'buildFinished';
}
