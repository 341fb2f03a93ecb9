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

/** Identifies who sends a build's events. */
export interface EventPublisher {
  /** The authenticated name, which is empty for an anonymous client. Only one identity may publish to a build. */
  readonly identity: string;
  /** The name that the UI shows for the client. */
  readonly caller: string;
}

/**
 * Validates a stream id. What Kiln calls a build is one invocation, whereas `build_id` names a group of invocations. A
 * stream with no invocation id is stored under its `build_id`, as a build that the list of builds normally omits.
 */
export function parseStreamId(
  id: Pick<StreamId, 'buildId' | 'invocationId' | 'component'> | undefined,
): BuildStreamRow {
  const { buildId = '', invocationId = '', component = 0 } = id ?? {};
  const build = invocationId || buildId;
  const isValid = isBuildId(build) && (buildId === '' || isBuildId(buildId));
  if (!isValid) {
    throw invalidArgument('stream_id', 'a build_id or an invocation_id of 1 to 128 printable characters is required');
  }
  const key = hash('sha256', JSON.stringify([buildId, component, invocationId]), 'base64url').slice(0, 12);
  return { id: key, build, build_id: buildId, component, invocation_id: invocationId };
}

/**
 * Stores events and applies them to their build, in one durable transaction. Events that are already stored are
 * skipped, so a client may resend them. Returns the CAS files that the new events mention. Throws PERMISSION_DENIED if
 * the build already has events from another identity.
 */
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
        `build ${quote(build.id)} already has events from another caller; use a new invocation id`,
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
    // If the tool started again under the same invocation id, the stored targets and errors are out of date.
    if (reducer.restarted) await deletePreviousAttempt(tx, build.id);
    await putItems(tx.query, items);
    await reducer.targets.save(tx, build.id);
    const isGroupOnly = stream.invocation_id === '' && events.every(isGroupEvent);
    await tx.query
      .updateTable('kiln_builds')
      .set({
        ...columns,
        publisher: publisher.identity,
        // `active_at` is the time of the last event or cache request. `heard_at` is when the event stream was last seen
        // open, which `setLastSeen` also updates while no events arrive.
        active_at: now,
        heard_at: now,
        listed: isGroupOnly ? build.listed : 1,
      })
      .where('id', '=', build.id)
      .execute();
    return reducer.files;
  });
}

/**
 * Records when these builds' event streams were last open. A time of 0 marks the builds as disconnected immediately.
 * The commit does not wait for the disk, because the time only decides whether a build shows as running.
 */
export async function setLastSeen({ db }: BuildsDeps, builds: Iterable<string>, lastSeenAt: number): Promise<void> {
  for (const ids of splitIntoBatches(builds, SQL_BATCH_LIMITS)) {
    await db.transaction(
      ({ query }) => query.updateTable('kiln_builds').set({ heard_at: lastSeenAt }).where('id', 'in', ids).execute(),
      UNSYNCED,
    );
  }
}

/** Marks a build whose stream closed cleanly with no outcome as `ended`. A later event may still give the outcome. */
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

/** Inserts the events that are not stored yet, and returns them in order. */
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
  // Deleting from the set also filters out the second copy of an event that the batch holds twice.
  return events.filter(({ sequence }) => inserted.delete(sequence));
}

/** These lifecycle events concern a group of invocations, which the Build Event Service calls a build. */
function isGroupEvent({ envelope: { event } }: RedactedEvent): boolean {
  return event.case === 'buildEnqueued' || event.case === 'buildFinished';
}
