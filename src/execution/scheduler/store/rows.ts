/* The prepared queries that read and write single rows. */

import { prepareQuery } from '../../../lib/db/prepared-query.ts';
import type { BotSessionRow, Job, OperationRow } from '../tables.ts';
import type { JobStoreTx } from './deps.ts';

type Changes<Row extends { id: string }> = Pick<Row, 'id'> & Partial<Row>;

export const insertJobRow = prepareQuery((tx: JobStoreTx, job: Job) => tx.query.insertInto('kiln_jobs').values(job));

export const insertOperationRow = prepareQuery((tx: JobStoreTx, operation: OperationRow) =>
  tx.query.insertInto('kiln_operations').values(operation),
);

export const updateJobRow = prepareQuery((tx: JobStoreTx, { id, ...changes }: Changes<Job>) =>
  tx.query.updateTable('kiln_jobs').set(changes).where('id', '=', id),
);

export const updateSessionRow = prepareQuery((tx: JobStoreTx, { id, ...changes }: Changes<BotSessionRow>) =>
  tx.query.updateTable('kiln_sessions').set(changes).where('id', '=', id),
);

/** Loads the jobs that have these values, and locks their rows in order of id. */
export const lockJobRows = prepareQuery(
  (tx: JobStoreTx, values: Partial<Record<'id' | 'merge_key' | 'session_id', string>>) =>
    tx.lock(
      tx.query
        .selectFrom('kiln_jobs')
        .selectAll()
        .where((row) => row.and(values))
        .orderBy('id'),
    ),
);

export const lockSessionRow = prepareQuery((tx: JobStoreTx, { id }: Pick<BotSessionRow, 'id'>) =>
  tx.lock(tx.query.selectFrom('kiln_sessions').selectAll().where('id', '=', id)),
);
