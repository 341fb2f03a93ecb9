import { RequestKind as Kind } from '../../cache/services/witness.ts';
import { inSteps } from '../../lib/async/pace.ts';
import { Code, invalidArgument } from '../../lib/errors.ts';
import type { RequestPage, RequestView } from '../views.ts';
import { Flag } from './chunks.ts';
import type { RequestTable } from './table.ts';

/** The numbers are those of BuildBuddy's URLs. */
export interface RequestQuery {
  readonly filter: number;
  readonly sort: number;
  readonly descending: boolean;
  readonly groupBy: number;
  readonly search: string;
  /** The last row of the page before. */
  readonly after: number | undefined;
}

const PAGE_SIZE = 100;
const SORTS = [undefined, 'start', 'duration', 'size', 'saved'] as const;
const [BY_NONE, BY_ACTION, BY_TARGET] = [0, 1, 2];

const FILTERS: ((kind: Kind, code: Code) => boolean)[] = [
  () => true,
  (kind, code) => kind === Kind.READ_RESULT && code === Code.OK,
  (kind, code) => kind === Kind.READ_RESULT && code === Code.NOT_FOUND,
  (kind, code) => kind === Kind.WRITE_RESULT && code === Code.OK,
  (kind, code) => (kind === Kind.READ_BLOB || kind === Kind.READ_TREE) && code === Code.OK,
  (kind, code) => kind === Kind.WRITE_BLOB && code === Code.OK,
  (kind, code) => statusOf(kind, code) === 'error',
  (kind) => kind === Kind.EXECUTE,
];

/** One page, found in two sweeps and with no sort of the whole. Groups stay together, in the order of their best rows. */
export async function pageOf(table: RequestTable, query: RequestQuery): Promise<RequestPage> {
  const { length, texts } = table;
  const { kind, start, duration, target, action } = table.columns;
  const { descending, groupBy, after } = query;
  const sort = SORTS[query.sort];
  if (!sort) throw invalidArgument('sort', 'expected 1 to 4');
  if (groupBy > BY_TARGET) throw invalidArgument('groupBy', 'expected 0 to 2');
  if (after !== undefined && after >= length) throw invalidArgument('after', 'it is not from an earlier page');

  const [keys, sign] = [table.columns[sort], descending ? -1 : 1];
  // The size of a FindMissingBlobs is a count of digests.
  const keyOf = (row: number): number =>
    sort === 'size' && kind[row] === Kind.FIND_MISSING ? 0 : (keys[row] as number);
  const rank = (a: number, b: number): number => sign * (keyOf(a) - keyOf(b) || a - b);
  const groupOf = (row: number): number => ((groupBy !== BY_ACTION && target[row]) || action[row]) as number;
  /** For each group, its best row plus one. */
  const leaders = new Uint32Array(groupBy === BY_NONE ? 0 : texts.count);
  const leaderOf = (row: number): number => (leaders[groupOf(row)] || row + 1) - 1;
  const order =
    groupBy === BY_NONE ? rank : (a: number, b: number): number => rank(leaderOf(a), leaderOf(b)) || rank(a, b);

  const matches = await matcherOf(table, query);
  const matching = new Uint32Array(length);
  let [count, first, last] = [0, Number.POSITIVE_INFINITY, 0];
  await inSteps(length, (from, to) => {
    for (let row = from; row < to; row++) {
      first = Math.min(first, start[row] as number);
      last = Math.max(last, (start[row] as number) + (duration[row] as number));
      if (!matches(row)) continue;
      matching[count++] = row;
      if (groupBy !== BY_NONE && rank(row, leaderOf(row)) <= 0) leaders[groupOf(row)] = row + 1;
    }
  });

  const best: number[] = [];
  await inSteps(count, (from, to) => {
    for (let place = from; place < to; place++) {
      // Rows lie roughly in order of time. Meeting the best first lets one comparison dismiss each of the others.
      const row = matching[descending ? count - 1 - place : place] as number;
      if (best.length > PAGE_SIZE && order(row, best[PAGE_SIZE] as number) > 0) continue;
      if (after !== undefined && order(row, after) <= 0) continue;
      best.splice(placeFor(row, best, order), 0, row);
      best.length = Math.min(best.length, PAGE_SIZE + 1);
    }
  });
  return {
    rows: best.slice(0, PAGE_SIZE).map((row) => viewOf(table, row, groupBy === BY_NONE ? '' : texts.get(groupOf(row)))),
    next: best.length > PAGE_SIZE ? String(best[PAGE_SIZE - 1]) : undefined,
    matching: count,
    span: [Math.min(first, last), last],
  };
}

async function matcherOf(
  { columns, texts }: RequestTable,
  { filter, search }: RequestQuery,
): Promise<(row: number) => boolean> {
  const passes = FILTERS[filter];
  if (!passes) throw invalidArgument('filter', `expected 0 to ${FILTERS.length - 1}`);
  const { kind, code, target, mnemonic, action, hash, name } = columns;
  const isShown = (row: number): boolean => passes(kind[row] as Kind, code[row] as Code);
  if (search === '') return isShown;
  const found = await texts.search(search);
  const has = (column: Uint32Array, row: number): boolean => found[column[row] as number] === 1;
  return (row) =>
    (has(target, row) || has(mnemonic, row) || has(action, row) || has(hash, row) || has(name, row)) && isShown(row);
}

function placeFor(row: number, sorted: readonly number[], order: (a: number, b: number) => number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (order(sorted[middle] as number, row) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

function statusOf(kind: Kind, code: Code): RequestView['status'] {
  const isRead = kind === Kind.READ_BLOB || kind === Kind.READ_RESULT || kind === Kind.READ_TREE;
  if (code !== Code.OK) return isRead && code === Code.NOT_FOUND ? 'miss' : 'error';
  return isRead ? 'hit' : kind === Kind.FIND_MISSING ? 'check' : kind === Kind.EXECUTE ? 'executed' : 'write';
}

function viewOf(table: RequestTable, row: number, group: string): RequestView {
  const [kind, code] = [table.number('kind', row), table.number('code', row)];
  const [size, sent] = [table.number('size', row), table.number('sent', row)];
  const isCheck = kind === Kind.FIND_MISSING;
  return {
    id: row,
    cache: [Kind.READ_RESULT, Kind.WRITE_RESULT, Kind.EXECUTE].includes(kind) ? 'AC' : 'CAS',
    status: statusOf(kind, code),
    code: Code[code] ?? 'UNKNOWN',
    instance: table.text('instance', row),
    target: table.text('target', row),
    mnemonic: table.text('mnemonic', row),
    actionId: table.text('action', row),
    group,
    name: isCheck ? `${sent} of ${size} missing` : table.text('name', row),
    digest: table.digest(row),
    size: isCheck ? 0 : size,
    sent: isCheck ? 0 : sent,
    compressed: (table.number('flags', row) & Flag.COMPRESSED) !== 0,
    start: table.number('start', row),
    durationMs: table.number('duration', row),
    savedMs: table.number('saved', row),
    origin: table.text('origin', row),
  };
}
