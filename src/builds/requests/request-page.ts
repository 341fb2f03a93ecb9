import { RequestKind as Kind } from '../../cache/services/request-observer.ts';
import { forEachRangeYielding } from '../../lib/async/yield.ts';
import { Code, invalidArgument } from '../../lib/errors.ts';
import type { RequestPage, RequestView } from '../views.ts';
import { RequestFlag } from './journal-chunks.ts';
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
const SORT_COLUMNS = [undefined, 'start', 'duration', 'size', 'saved'] as const;
const [BY_NONE, BY_ACTION, BY_TARGET] = [0, 1, 2];

const FILTERS: ((kind: Kind, code: Code) => boolean)[] = [
  () => true,
  (kind, code) => kind === Kind.READ_RESULT && code === Code.OK,
  (kind, code) => kind === Kind.READ_RESULT && code === Code.NOT_FOUND,
  (kind, code) => kind === Kind.WRITE_RESULT && code === Code.OK,
  (kind, code) => (kind === Kind.READ_BLOB || kind === Kind.READ_TREE) && code === Code.OK,
  (kind, code) => kind === Kind.WRITE_BLOB && code === Code.OK,
  (kind, code) => getRequestStatus(kind, code) === 'error',
  (kind) => kind === Kind.EXECUTE,
];

/** One page, found in two sweeps and with no sort of the whole. Groups stay together, in the order of their best rows. */
export async function getRequestPage(table: RequestTable, query: RequestQuery): Promise<RequestPage> {
  const { length, texts } = table;
  const { kind, start, duration, target, action } = table.columns;
  const { descending, groupBy, after } = query;
  const sort = SORT_COLUMNS[query.sort];
  if (!sort) throw invalidArgument('sort', 'expected 1 to 4');
  if (groupBy > BY_TARGET) throw invalidArgument('groupBy', 'expected 0 to 2');
  if (after !== undefined && after >= length) throw invalidArgument('after', 'it is not from an earlier page');

  const [keys, sign] = [table.columns[sort], descending ? -1 : 1];
  // The size of a FindMissingBlobs is a count of digests.
  const getSortKey = (row: number): number =>
    sort === 'size' && kind[row] === Kind.FIND_MISSING ? 0 : (keys[row] as number);
  const compareRows = (a: number, b: number): number => sign * (getSortKey(a) - getSortKey(b) || a - b);
  const getGroup = (row: number): number => ((groupBy !== BY_ACTION && target[row]) || action[row]) as number;
  /** For each group, its best row plus one. */
  const leaders = new Uint32Array(groupBy === BY_NONE ? 0 : texts.count);
  const getLeader = (row: number): number => (leaders[getGroup(row)] || row + 1) - 1;
  const compare =
    groupBy === BY_NONE
      ? compareRows
      : (a: number, b: number): number => compareRows(getLeader(a), getLeader(b)) || compareRows(a, b);

  const matches = await createMatcher(table, query);
  const matching = new Uint32Array(length);
  let [count, first, last] = [0, Number.POSITIVE_INFINITY, 0];
  await forEachRangeYielding(length, (from, to) => {
    for (let row = from; row < to; row++) {
      first = Math.min(first, start[row] as number);
      last = Math.max(last, (start[row] as number) + (duration[row] as number));
      if (!matches(row)) continue;
      matching[count++] = row;
      if (groupBy !== BY_NONE && compareRows(row, getLeader(row)) <= 0) leaders[getGroup(row)] = row + 1;
    }
  });

  const top: number[] = [];
  await forEachRangeYielding(count, (from, to) => {
    for (let index = from; index < to; index++) {
      // Rows lie roughly in order of time. Meeting the best first lets one comparison dismiss each of the others.
      const row = matching[descending ? count - 1 - index : index] as number;
      if (top.length > PAGE_SIZE && compare(row, top[PAGE_SIZE] as number) > 0) continue;
      if (after !== undefined && compare(row, after) <= 0) continue;
      top.splice(findInsertionIndex(row, top, compare), 0, row);
      top.length = Math.min(top.length, PAGE_SIZE + 1);
    }
  });
  return {
    rows: top
      .slice(0, PAGE_SIZE)
      .map((row) => toRequestView(table, row, groupBy === BY_NONE ? '' : texts.get(getGroup(row)))),
    next: top.length > PAGE_SIZE ? String(top[PAGE_SIZE - 1]) : undefined,
    matching: count,
    span: [Math.min(first, last), last],
  };
}

async function createMatcher(
  { columns, texts }: RequestTable,
  { filter, search }: RequestQuery,
): Promise<(row: number) => boolean> {
  const predicate = FILTERS[filter];
  if (!predicate) throw invalidArgument('filter', `expected 0 to ${FILTERS.length - 1}`);
  const { kind, code, target, mnemonic, action, hash, name } = columns;
  const passesFilter = (row: number): boolean => predicate(kind[row] as Kind, code[row] as Code);
  if (search === '') return passesFilter;
  const found = await texts.search(search);
  const has = (column: Uint32Array, row: number): boolean => found[column[row] as number] === 1;
  return (row) =>
    (has(target, row) || has(mnemonic, row) || has(action, row) || has(hash, row) || has(name, row)) &&
    passesFilter(row);
}

function findInsertionIndex(row: number, sorted: readonly number[], compare: (a: number, b: number) => number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (compare(sorted[middle] as number, row) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

function getRequestStatus(kind: Kind, code: Code): RequestView['status'] {
  const isRead = kind === Kind.READ_BLOB || kind === Kind.READ_RESULT || kind === Kind.READ_TREE;
  if (code !== Code.OK) return isRead && code === Code.NOT_FOUND ? 'miss' : 'error';
  return isRead ? 'hit' : kind === Kind.FIND_MISSING ? 'check' : kind === Kind.EXECUTE ? 'executed' : 'write';
}

function toRequestView(table: RequestTable, row: number, group: string): RequestView {
  const [kind, code] = [table.getNumber('kind', row), table.getNumber('code', row)];
  const [size, sent] = [table.getNumber('size', row), table.getNumber('sent', row)];
  const isFindMissing = kind === Kind.FIND_MISSING;
  return {
    id: row,
    cache: [Kind.READ_RESULT, Kind.WRITE_RESULT, Kind.EXECUTE].includes(kind) ? 'AC' : 'CAS',
    status: getRequestStatus(kind, code),
    code: Code[code] ?? 'UNKNOWN',
    instance: table.getText('instance', row),
    target: table.getText('target', row),
    mnemonic: table.getText('mnemonic', row),
    actionId: table.getText('action', row),
    group,
    name: isFindMissing ? `${sent} of ${size} missing` : table.getText('name', row),
    digest: table.getDigest(row),
    size: isFindMissing ? 0 : size,
    sent: isFindMissing ? 0 : sent,
    compressed: (table.getNumber('flags', row) & RequestFlag.COMPRESSED) !== 0,
    start: table.getNumber('start', row),
    durationMs: table.getNumber('duration', row),
    savedMs: table.getNumber('saved', row),
    origin: table.getText('origin', row),
  };
}
