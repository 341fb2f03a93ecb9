/*
 * Redaction holds back the end of an event's console output until the next event.
 * These functions add it to the log when none comes.
 */

import { BUILD_IDLE_TIMEOUT, lockBuild } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { putItems } from '../items.ts';
import { ConsoleRedactor } from './console-redactor.ts';
import { BuildEventReducer } from './event-reducer.ts';
import { deleteAbandonedPieces } from './write-changes.ts';

const MAX_STREAMS_PER_PASS = 100;

/** Ends the output of a build's streams so far. A CI run's streams have no last event, and each step starts afresh. */
export async function endHeldOutput(deps: BuildsDeps, build: string): Promise<void> {
  const tails = deps.db.query.selectFrom('kiln_console_tails').select('stream').where('build', '=', build);
  for (const { stream } of await tails.limit(MAX_STREAMS_PER_PASS).execute())
    await releaseStream(deps, { build, stream }, 'ended');
}

/** Releases the output of builds that have been disconnected for so long that their clients have probably given up. */
export async function releaseAbandonedOutput(deps: BuildsDeps): Promise<void> {
  const before = deps.clock.now() - BUILD_IDLE_TIMEOUT;
  const abandoned = await deps.db.query
    .selectFrom('kiln_console_tails')
    .innerJoin('kiln_builds', 'kiln_builds.id', 'build')
    .select(['build', 'stream'])
    .where((eb) => eb('held_at', '>', eb.lit(0)))
    .where('held_at', '<=', before)
    .where('heard_at', '<=', before)
    .limit(MAX_STREAMS_PER_PASS)
    .execute();
  for (const key of abandoned) await releaseStream(deps, key, 'broken');
}

function releaseStream(
  { db, clock, limits }: BuildsDeps,
  key: { build: string; stream: string },
  reason: 'ended' | 'broken',
): Promise<void> {
  return db.transaction(async (tx) => {
    const build = await lockBuild(tx, key.build, '', clock.now());
    const redactor = await ConsoleRedactor.load(tx.query, key);
    const reducer = new BuildEventReducer(build, clock.now());
    reducer.addReleasedOutput(redactor.release(reason));
    await redactor.save(tx.query, 0);
    const { columns, items } = reducer.finish(limits.logSize);
    if (items.length === 0) return;
    await deleteAbandonedPieces(tx, build);
    await putItems(tx.query, items);
    // The change of `event_bytes` makes a batch that was redacted from the older state start again.
    const { console_bytes, event_bytes } = columns;
    await tx.query.updateTable('kiln_builds').set({ console_bytes, event_bytes }).where('id', '=', build.id).execute();
  });
}
