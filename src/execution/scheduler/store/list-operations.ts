import { hash } from 'node:crypto';
import { type RawBuilder, sql } from 'kysely';
import { zip } from '../../../lib/async/batches.ts';
import { invalidArgument } from '../../../lib/errors.ts';
import { MiB } from '../../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import {
  type FilterCondition,
  type FilterField,
  type FilterSortKey,
  isValidFieldValue,
  type OperationFilter,
  parseFilter,
} from '../filter.ts';
import type { OperationRecord } from '../operation-record.ts';
import type { JobStoreDeps } from './deps.ts';
import { loadOperations, selectOperationsWithJobs } from './operations.ts';

export interface OperationListRequest {
  readonly instance: string;
  readonly filter: string;
  readonly pageSize: number;
  readonly pageToken: string;
}

export interface OperationPage {
  readonly operations: OperationRecord[];
  readonly nextPageToken: string;
}

/**
 * A row's value for each sort key. A page token holds the cursor of the page's last row (keyset pagination), so rows
 * that are added or removed between calls do not shift the pages.
 */
type Cursor = (string | number)[];

/** Bounds the responses in one page, to keep it within the 4 MiB that gRPC clients accept by default. */
const MAX_PAGE_BYTES = 2 * MiB;

/**
 * The SQL for each filter field. An operation is one Execute request, and is joined with the job that runs its action.
 * A cancelled operation counts as completed, even if its job goes on for another request.
 */
const COLUMNS: Record<FilterField, RawBuilder<string | number | null>> = {
  name: sql.ref('kiln_operations.id'),
  stage: sql`case when cancelled_at is null then stage else ${sql.lit(Stage.COMPLETED)} end`,
  queued_time: sql.ref('queued_at'),
  start_time: sql.ref('started_at'),
  completed_time: sql`coalesce(cancelled_at, completed_at)`,
  tool_name: sql.ref('tool_name'),
  tool_version: sql.ref('tool_version'),
  invocation_id: sql.ref('invocation_id'),
  correlated_invocations_id: sql.ref('correlated_invocations_id'),
  action_digest: sql.ref('action_digest'),
  action_mnemonic: sql.ref('action_mnemonic'),
  target_id: sql.ref('target_id'),
  caller: sql.ref('caller'),
  worker: sql.ref('worker'),
};

/** Returns one page of the instance's operations that match the request's filter. */
export async function listOperations(deps: JobStoreDeps, request: OperationListRequest): Promise<OperationPage> {
  const { db } = deps;
  const { pageSize } = request;
  const filter = parseFilter(request.filter);
  // The operation's id breaks ties, so that every row has a distinct cursor.
  const order: FilterSortKey[] = [
    ...filter.order,
    { field: 'name', descending: filter.order.at(-1)?.descending ?? false },
  ];
  // A page token includes this hash, so that it cannot be used with a different query.
  const queryHash = hash('sha256', JSON.stringify([request.instance, filter])).slice(0, 16);

  let query = selectOperationsWithJobs(db.query)
    .select(['kiln_operations.id', 'response_bytes'])
    .select(order.map((key, index) => toSortExpression(key).as(`key${index}` as const)))
    .where('kiln_jobs.instance', '=', request.instance)
    .where(sql<boolean>`${sql.join([sql`true`, ...toPredicates(filter)], sql` and `)}`)
    // The extra row shows whether there is another page.
    .limit(pageSize + 1);
  if (request.pageToken) {
    const cursor = decodePageToken(request.pageToken, queryHash, order);
    query = query.where(toCursorPredicate(zip(order, cursor)));
  }
  for (const key of order) query = query.orderBy(toSortExpression(key), key.descending ? 'desc' : 'asc');
  const rows = await query.execute();

  let bytes = 0;
  const page = rows.slice(0, pageSize).filter((row, index) => {
    bytes += row.response_bytes;
    return index === 0 || bytes <= MAX_PAGE_BYTES;
  });
  const last: Record<string, unknown> | undefined = page.length < rows.length ? page.at(-1) : undefined;
  const token = last && JSON.stringify([queryHash, ...order.map((_, index) => last[`key${index}`])]);
  const ids = page.map(({ id }) => id);
  return {
    operations: await loadOperations(deps, ids),
    nextPageToken: Buffer.from(token ?? '').toString('base64url'),
  };
}

function toPredicates({ conditions }: OperationFilter): RawBuilder<unknown>[] {
  const requested = conditions.map(
    ({ field, operator, value }) => sql`${COLUMNS[field]} ${sql.raw(operator)} ${value}`,
  );
  // Only an unfinished job has a `due_at`. This predicate does not change the result, but it lets the database use a
  // partial index to skip the finished jobs.
  const unfinished = sql`kiln_jobs.id in (select id from kiln_jobs where due_at is not null)`;
  return conditions.some(excludesCompleted) ? [...requested, unfinished] : requested;
}

/** Whether no completed operation can meet the condition. COMPLETED is the highest stage. */
function excludesCompleted({ field, operator, value }: FilterCondition): boolean {
  if (field !== 'stage') return false;
  return value === Stage.COMPLETED ? ['!=', '<'].includes(operator) : ['=', '<', '<='].includes(operator);
}

/** A time that is not set yet sorts after every time that is. */
function toSortExpression({ field }: FilterSortKey): RawBuilder<string | number | null> {
  const mayBeNull = field === 'start_time' || field === 'completed_time';
  return mayBeNull ? sql`coalesce(${COLUMNS[field]}, ${sql.lit(Number.MAX_SAFE_INTEGER)})` : COLUMNS[field];
}

/** Builds the condition that selects the rows that sort after a cursor, given as pairs of a sort key and its value. */
function toCursorPredicate([first, ...rest]: [FilterSortKey, string | number][]): RawBuilder<boolean> {
  if (!first) return sql`false`;
  const [key, value] = first;
  const column = toSortExpression(key);
  // Leading with an inclusive comparison lets the database start an index scan at the cursor.
  const from = sql`${column} ${sql.raw(key.descending ? '<=' : '>=')} ${value}`;
  return sql`(${from} and (${column} != ${value} or ${toCursorPredicate(rest)}))`;
}

function decodePageToken(token: string, queryHash: string, order: readonly FilterSortKey[]): Cursor {
  try {
    const [tokenQueryHash, ...cursor] = JSON.parse(Buffer.from(token, 'base64url').toString());
    const isValid = ([{ field }, value]: [FilterSortKey, unknown]): boolean => isValidFieldValue(field, value);
    if (tokenQueryHash === queryHash && zip(order, cursor).every(isValid)) return cursor;
  } catch {
    // A malformed token gets the same error as a token from a different query.
  }
  throw invalidArgument('page_token', 'expected the next_page_token of a request with the same name and filter');
}
