import { RequestKind as Kind } from '../../cache/services/request-observer.ts';
import { forEachRangeYielding } from '../../lib/async/yield.ts';
import { Code, invalidArgument } from '../../lib/errors.ts';
import type { RequestPage, RequestView } from '../views.ts';
import { RequestFlag } from './journal-chunks.ts';
import { createRequestSearch } from './request-search.ts';
import type { RequestTable } from './table.ts';

/** Selects a page of requests. `filter`, `sort` and `groupBy` use the same numbers as BuildBuddy's URLs. */
export interface RequestQuery {
  readonly filter: number;
  readonly sort: number;
  readonly descending: boolean;
  readonly groupBy: number;
  readonly search: string;
  /** The row number of the previous page's last request. */
  readonly after: number | undefined;
}

const PAGE_SIZE = 100;
/** The index is `RequestQuery.sort`, which starts at 1. `saved` is the execution time that a cache hit saved. */
const SORT_COLUMNS = [undefined, 'start', 'duration', 'size', 'saved'] as const;

// These are the values of `RequestQuery.groupBy`.
const BY_NONE = 0;
const BY_ACTION = 1;
const BY_TARGET = 2;

/** The index is `RequestQuery.filter`. */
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

/**
 * Returns one page of requests without sorting the whole table. One pass finds the matching rows, and a second keeps
 * the top rows after the cursor. The rows of a group stay together, and groups are ordered by their leaders. A group's
 * leader is its first row in the sort order.
 */
export async function getRequestPage(table: RequestTable, query: RequestQuery): Promise<RequestPage> {
  const { length, texts } = table;
  const { kind, start, duration, target, action } = table.columns;
  const { descending, groupBy, after } = query;
  const sort = SORT_COLUMNS[query.sort];
  if (!sort) throw invalidArgument('sort', 'expected 1 to 4');
  if (groupBy > BY_TARGET) throw invalidArgument('groupBy', 'expected 0 to 2');
  if (after !== undefined && after >= length) {
    throw invalidArgument('after', 'the cursor is not valid; pass the "next" value of the previous page');
  }

  const keys = table.columns[sort];
  const sign = descending ? -1 : 1;
  // For a FindMissingBlobs call, the size column holds a number of digests and not bytes.
  const getSortKey = (row: number): number =>
    sort === 'size' && kind[row] === Kind.FIND_MISSING ? 0 : (keys[row] as number);
  const compareRows = (a: number, b: number): number => sign * (getSortKey(a) - getSortKey(b) || a - b);
  // A group is the id of a text. When grouping by target, a request that has no target is grouped by its action.
  const getGroup = (row: number): number => ((groupBy !== BY_ACTION && target[row]) || action[row]) as number;
  // This holds the row number of each group's leader plus one, so that 0 means none yet.
  const leaders = new Uint32Array(groupBy === BY_NONE ? 0 : texts.count);
  const getLeader = (row: number): number => (leaders[getGroup(row)] || row + 1) - 1;
  const compare =
    groupBy === BY_NONE
      ? compareRows
      : (a: number, b: number): number => compareRows(getLeader(a), getLeader(b)) || compareRows(a, b);

  const matches = await createMatcher(table, query);
  const matching = new Uint32Array(length);
  let count = 0;
  let first = Number.POSITIVE_INFINITY;
  let last = 0;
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
      // Rows are roughly in time order. Scanning in the sort's direction lets one comparison reject most of the rest.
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
    // This is the time range of all requests, matching or not. An empty table gives [0, 0].
    span: [Math.min(first, last), last],
  };
}

async function createMatcher(table: RequestTable, { filter, search }: RequestQuery): Promise<(row: number) => boolean> {
  const predicate = FILTERS[filter];
  if (!predicate) throw invalidArgument('filter', `expected 0 to ${FILTERS.length - 1}`);
  const { kind, code } = table.columns;
  const matchesSearch = await createRequestSearch(table, search);
  return (row) => matchesSearch(row) && predicate(kind[row] as Kind, code[row] as Code);
}

function findInsertionIndex(row: number, sorted: readonly number[], compare: (a: number, b: number) => number): number {
  let low = 0;
  let high = sorted.length;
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
  if (isRead) return 'hit';
  if (kind === Kind.FIND_MISSING) return 'check';
  return kind === Kind.EXECUTE ? 'executed' : 'write';
}

function toRequestView(table: RequestTable, row: number, group: string): RequestView {
  const kind = table.getNumber('kind', row);
  const code = table.getNumber('code', row);
  const size = table.getNumber('size', row);
  const sent = table.getNumber('sent', row);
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
    // For a FindMissingBlobs call, `size` is the number of digests and `sent` the number that were missing.
    name: isFindMissing ? `${sent} of ${size} missing` : table.getText('name', row),
    digest: table.getDigest(row),
    size: isFindMissing ? 0 : size,
    sent: isFindMissing ? 0 : sent,
    compressed: (table.getNumber('flags', row) & RequestFlag.COMPRESSED) !== 0,
    start: table.getNumber('start', row),
    durationMs: table.getNumber('duration', row),
    savedMs: table.getNumber('saved', row),
    origin: table.getText('origin', row),
    fromScope: (table.getNumber('flags', row) & RequestFlag.FROM_SCOPE) !== 0,
  };
}
