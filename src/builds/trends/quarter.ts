import type { BuildFigures } from './build-figures.ts';
import { KEY_FIELDS, type KeyField, OTHER_NAME, SUM_FIELDS, type TrendCell } from './cells.ts';
import { addToHistogram, findDurationBucket } from './histogram.ts';

/** One build's share of a cell. */
export interface CellShare {
  readonly key: number[];
  readonly sums: number[];
  /** The bucket of the build's duration, if it has one. */
  readonly bucket?: number;
}

/** Once a quarter has this many cells, a build that needs a new one loses these names, and so shares a cell with others. */
const FOLDS: readonly (readonly [cellCount: number, fields: KeyField[]])[] = [
  [1000, ['branch', 'user']],
  [1250, ['repo', 'command']],
  [1500, ['instances']],
];

/** Adds a build to a quarter's cells, and returns its share. */
export function addBuildToCells(cells: TrendCell[], fullKey: number[], { sums, durationMs }: BuildFigures): CellShare {
  let key = fullKey;
  for (const [cellCount, fields] of FOLDS) {
    if (cells.length < cellCount || findCell(cells, key)) break;
    key = KEY_FIELDS.map((field, index) => (fields.includes(field) ? OTHER_NAME : (key[index] as number)));
  }
  if (!findCell(cells, key)) cells.push({ key, sums: SUM_FIELDS.map(() => 0), durations: new Map() });
  const share = {
    key,
    sums: SUM_FIELDS.map((field) => sums[field]),
    bucket: durationMs === undefined ? undefined : findDurationBucket(durationMs),
  };
  applyShare(cells, share, 1);
  return share;
}

export function removeShare(cells: TrendCell[], share: CellShare): void {
  applyShare(cells, share, -1);
}

function applyShare(cells: TrendCell[], { key, sums, bucket }: CellShare, sign: 1 | -1): void {
  const cell = findCell(cells, key);
  if (!cell) return;
  for (const [index, value] of sums.entries()) cell.sums[index] = (cell.sums[index] ?? 0) + sign * value;
  if (bucket !== undefined) addToHistogram(cell.durations, bucket, sign);
  if (cell.sums[SUM_FIELDS.indexOf('builds')] === 0) cells.splice(cells.indexOf(cell), 1);
}

function findCell(cells: readonly TrendCell[], key: readonly number[]): TrendCell | undefined {
  return cells.find((cell) => cell.key.every((name, index) => name === key[index]));
}
