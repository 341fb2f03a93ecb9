import { splitIntoBatches } from '../../lib/async/batches.ts';
import { MiB } from '../../lib/units.ts';
import { type BuildRowsBatch, deleteSomeRows } from '../delete-rows.ts';
import { type ItemKind, putItems, removeItems, toSortableName } from '../items.ts';
import {
  type BuildRow,
  type BuildStreamRow,
  type BuildsTransaction,
  type ItemRow,
  SQL_BATCH_LIMITS,
} from '../tables.ts';
import type { BuildChanges } from './build-changes.ts';
import { EVENT_PART_SIZE, getEventPartsPrefix, splitEvent } from './event-parts.ts';

/** Runs the writes of one batch of events, each with the build's row locked. */
export interface ChangeWriter {
  /** Runs a write that may be committed on its own. `addedBytes` is the space that it takes. */
  step<T>(work: (tx: BuildsTransaction) => Promise<T>, addedBytes?: number): Promise<T>;
  /** Runs the last write, which stores the events themselves. */
  commit(work: (tx: BuildsTransaction) => Promise<void>): Promise<void>;
}

/** On SQLite no other build's events are stored during a step, so a step writes little. */
const STEP_LIMITS = { ...SQL_BATCH_LIMITS, maxBytes: 2 * MiB, getSize: ({ data }: ItemRow) => data.length };
/** If the tool starts again under the same invocation id, these are out of date. */
const PREVIOUS_ATTEMPT_ITEMS: ItemKind[] = ['problem', 'failure', 'failed-action', 'file-set', 'outputs', 'test-run'];
const PREVIOUS_ATTEMPT_ROWS: BuildRowsBatch[] = [
  { table: 'kiln_build_targets', key: 'label', count: 1000 },
  ...PREVIOUS_ATTEMPT_ITEMS.map(
    (kind): BuildRowsBatch => ({ table: 'kiln_build_items', kind, key: 'owner, name', count: 500, hasData: true }),
  ),
];

/**
 * Writes a batch's changes to `build`. An ordinary batch is one transaction. The bulk of a large one goes ahead in steps:
 * the later parts of its events, and pieces of the console log. Nobody reads those until the commit has added the events'
 * rows and raised `console_bytes`, and if it never comes, the next batch that needs their place deletes them.
 */
export async function writeBuildChanges(
  writer: ChangeWriter,
  build: BuildRow,
  { stream, events, reducer, consoleRedactor, columns, items }: BuildChanges & { readonly stream: BuildStreamRow },
): Promise<void> {
  if (reducer.restarted) await deletePreviousAttempt(writer, build.id);

  const split = events.map(({ sequence, encoded }) =>
    splitEvent({ build: build.id, stream: stream.id, sequence, data: encoded }),
  );
  const rows = split.map(({ row }) => row);
  const pieces = items.filter(({ kind }) => kind === 'console');
  const steps = [...splitIntoBatches([...split.flatMap(({ parts }) => parts), ...pieces], STEP_LIMITS)];
  const lastStep = steps.pop() ?? [];
  const deleteAbandoned = async (tx: BuildsTransaction): Promise<void> => {
    for (const row of rows)
      if (row.data.length === EVENT_PART_SIZE) await removeItems(tx.query, getEventPartsPrefix(row));
    if (pieces.length > 0) await deleteAbandonedPieces(tx, build);
  };

  for (const [index, step] of steps.entries()) {
    const bytes = step.reduce((sum, { data }) => sum + data.length, 0);
    await writer.step(async (tx) => {
      if (index === 0) await deleteAbandoned(tx);
      await putItems(tx.query, step);
    }, bytes);
  }
  await writer.commit(async (tx) => {
    const { query } = tx;
    if (steps.length === 0) await deleteAbandoned(tx);
    await query
      .insertInto('kiln_build_streams')
      .values(stream)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
    for (const batch of splitIntoBatches(rows, SQL_BATCH_LIMITS))
      await query.insertInto('kiln_build_events').values(batch).execute();
    await putItems(query, [...lastStep, ...items.filter(({ kind }) => kind !== 'console')]);
    await reducer.targets.save(tx, build.id);
    await consoleRedactor.save(query, columns.active_at ?? build.active_at);
    await query.updateTable('kiln_builds').set(columns).where('id', '=', build.id).execute();
  });
}

/** If this is interrupted, the event that began the new attempt is not stored, so its resending continues the work. */
async function deletePreviousAttempt(writer: ChangeWriter, build: string): Promise<void> {
  for (const rows of PREVIOUS_ATTEMPT_ROWS) {
    for (let hasMore = true; hasMore; ) hasMore = await writer.step((tx) => deleteSomeRows(tx, build, rows));
  }
}

/** A piece of the console log is named by its end offset, so these are the pieces beyond the end of the log. */
export async function deleteAbandonedPieces(
  { query }: BuildsTransaction,
  { id, console_bytes }: BuildRow,
): Promise<void> {
  await query
    .deleteFrom('kiln_build_items')
    .where('build', '=', id)
    .where('kind', '=', 'console')
    .where('owner', '=', '')
    .where('name', '>', toSortableName(console_bytes))
    .execute();
}
