import { splitIntoBatches } from '../../lib/async/batches.ts';
import { createItem, putItems } from '../items.ts';
import { type BuildsDb, type BuildsTransaction, SQL_BATCH_LIMITS, UNSYNCED } from '../tables.ts';
import type { TestInputRow, TestResultRow } from './tables.ts';

/** All that is stored of one result. */
export interface RecordedResult {
  readonly row: Omit<TestResultRow, 'bytes'>;
  readonly inputs: TestInputRow[];
  /** The encoded `CaseList`. */
  readonly cases?: Uint8Array;
}

/* These estimate the space that the numbers and the index entries of a row take. */
const RESULT_OVERHEAD = 350;
const INPUT_OVERHEAD = 120;
const ITEM_OVERHEAD = 200;

export function measureResult({ row, inputs, cases }: RecordedResult): number {
  const texts = Object.values(row).reduce<number>(
    (sum, value) => sum + (typeof value === 'string' ? value.length : 0),
    0,
  );
  const casesBytes = cases ? ITEM_OVERHEAD + 2 * row.label.length + cases.length : 0;
  return RESULT_OVERHEAD + texts + casesBytes + inputs.length * (INPUT_OVERHEAD + 2 * row.build.length);
}

/**
 * Deletes a build's results in these series and stores `results` in their place, in one transaction that also updates
 * what the limit `kept-builds` counts. It does nothing if the build is being removed.
 */
export function replaceResults(
  db: BuildsDb,
  build: string,
  { series, results }: { series: readonly string[]; results: readonly RecordedResult[] },
): Promise<void> {
  const rows = results.map((result) => ({ ...result.row, bytes: measureResult(result) }));
  const items = results.flatMap(({ row, cases }) =>
    cases ? [createItem({ build, kind: 'test-cases', owner: row.label }, row.configuration, cases)] : [],
  );
  return db.transaction(async (tx) => {
    const { query, lock } = tx;
    const locked = lock(query.selectFrom('kiln_builds').select(['listed', 'event_bytes']).where('id', '=', build));
    const current = await locked.executeTakeFirst();
    if (!current?.listed) return;
    const freed = await deleteResults(tx, build, series);
    if (rows.length > 0) await query.insertInto('kiln_test_results').values(rows).execute();
    const inputs = results.flatMap((result) => result.inputs);
    for (const batch of splitIntoBatches(inputs, SQL_BATCH_LIMITS))
      await query.insertInto('kiln_test_inputs').values(batch).execute();
    await putItems(query, items);
    const eventBytes = rows.reduce((sum, { bytes }) => sum + bytes, Math.max(0, current.event_bytes - freed));
    await query.updateTable('kiln_builds').set({ event_bytes: eventBytes }).where('id', '=', build).execute();
  }, UNSYNCED);
}

/** Returns the bytes that the deleted results were counted as. */
async function deleteResults({ query }: BuildsTransaction, build: string, series: readonly string[]): Promise<number> {
  const deleted = await query
    .deleteFrom('kiln_test_results')
    .where('build', '=', build)
    .where('series', 'in', series)
    .returning(['label', 'configuration', 'bytes'])
    .execute();
  if (deleted.length === 0) return 0;
  await query.deleteFrom('kiln_test_inputs').where('build', '=', build).where('series', 'in', series).execute();
  await query
    .deleteFrom('kiln_build_items')
    .where('build', '=', build)
    .where('kind', '=', 'test-cases')
    .where('owner', 'in', [...new Set(deleted.map(({ label }) => label))])
    .where(({ or, and }) => or(deleted.map(({ label, configuration }) => and({ owner: label, name: configuration }))))
    .execute();
  return deleted.reduce((sum, { bytes }) => sum + bytes, 0);
}
