import { countCommonPrefix, mapPair, type Pair } from './sides.ts';

export const BYTES_PER_ROW = 16;
const MAX_ROWS = 24;

export interface ByteRow {
  readonly offset: number;
  /** A side is short or empty at the end of its file. */
  readonly bytes: Pair<number[]>;
}

export interface ByteDiff {
  /** The offset of the first byte that differs. */
  readonly firstOffset: number;
  /** The first rows that differ, each with the row before and after it. */
  readonly rows: ByteRow[];
  /** False if there may be further differences. */
  readonly isComplete: boolean;
}

/** Compares the bytes at equal offsets. `base` is the offset of both arrays in their files. */
export function diffBytes(contents: Pair<Uint8Array>, base: number, reachesEnd: boolean): ByteDiff {
  const [before, after] = contents;
  const length = Math.max(before.length, after.length);
  const first = countCommonPrefix(contents);
  const starts = new Set<number>();
  let at = first;
  for (; at < length; at++) {
    if (before[at] === after[at]) continue;
    if (starts.size >= MAX_ROWS) break;
    const rowStart = at - (at % BYTES_PER_ROW);
    for (const start of [rowStart - BYTES_PER_ROW, rowStart, rowStart + BYTES_PER_ROW])
      if (start >= 0 && start < length) starts.add(start);
  }
  const rows = [...starts].map((start) => ({
    offset: base + start,
    bytes: mapPair(contents, (bytes) => [...bytes.subarray(start, start + BYTES_PER_ROW)]),
  }));
  return { firstOffset: base + first, rows, isComplete: reachesEnd && at === length };
}
