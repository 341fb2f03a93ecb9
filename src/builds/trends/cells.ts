import { MINUTE } from '../../lib/units.ts';
import { addToHistogram, type DurationHistogram } from './histogram.ts';

/*
 * A cell sums the builds of one quarter of an hour that have the same names. In a large team nearly every build has a
 * cell of its own, and a month of SQL rows would take too long to read, so a quarter's cells are packed into one value.
 *
 * That value is a sequence of varints. Each cell has its key in the order of `KEY_FIELDS`, its sums in the order of
 * `SUM_FIELDS`, the number of buckets in its histogram, and then each bucket and its count.
 */

export const QUARTER_MS = 15 * MINUTE;

export const KEY_FIELDS = ['instances', 'kind', 'repo', 'branch', 'user', 'role', 'command'] as const;
export type KeyField = (typeof KEY_FIELDS)[number];

/** `TrendFigures` describes these. */
export const SUM_FIELDS = [
  'builds',
  'succeeded',
  'failed',
  'cancelled',
  'expired',
  'hits',
  'misses',
  'timedBuilds',
  'executions',
  'queuedMs',
  'savedMs',
] as const;
export type SumField = (typeof SUM_FIELDS)[number];

/** In a key, N stands for the day's Nth name of that field, and this for any name that was not kept. */
export const OTHER_NAME = 0;

export interface TrendCell {
  readonly key: number[];
  readonly sums: number[];
  readonly durations: DurationHistogram;
}

/** Steps through packed cells without allocating for each. Its fields hold the current cell. */
export class CellReader {
  readonly key = new Uint32Array(KEY_FIELDS.length);
  readonly sums = new Float64Array(SUM_FIELDS.length);
  /** The first `bucketCount` entries of these two lists are the cell's histogram. */
  readonly buckets: number[] = [];
  readonly counts: number[] = [];
  bucketCount = 0;
  #bytes: Uint8Array = new Uint8Array();
  #offset = 0;

  open(bytes: Uint8Array): void {
    this.#bytes = bytes;
    this.#offset = 0;
  }

  /** Returns false after the last cell. */
  next(): boolean {
    if (this.#offset >= this.#bytes.length) return false;
    const { key, sums, buckets, counts } = this;
    for (let field = 0; field < key.length; field++) key[field] = this.#readVarint();
    for (let field = 0; field < sums.length; field++) sums[field] = this.#readVarint();
    this.bucketCount = this.#readVarint();
    for (let index = 0; index < this.bucketCount; index++) {
      buckets[index] = this.#readVarint();
      counts[index] = this.#readVarint();
    }
    return true;
  }

  addDurationsTo(histogram: DurationHistogram): void {
    for (let index = 0; index < this.bucketCount; index++)
      addToHistogram(histogram, this.buckets[index] as number, this.counts[index] as number);
  }

  /** Most values have one byte, and this is short enough to be inlined. */
  #readVarint(): number {
    const byte = this.#bytes[this.#offset++] as number;
    return byte < 128 ? byte : this.#readRest(byte - 128);
  }

  /** Reads a varint's later bytes. It multiplies rather than shifts, because a sum may exceed 32 bits. */
  #readRest(lowBits: number): number {
    let value = lowBits;
    for (let scale = 128; ; scale *= 128) {
      const byte = this.#bytes[this.#offset++];
      if (byte === undefined) throw new Error('the stored figures of a trend are truncated');
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  }
}

export function decodeCells(bytes: Uint8Array): TrendCell[] {
  const cells: TrendCell[] = [];
  const reader = new CellReader();
  reader.open(bytes);
  while (reader.next()) {
    const durations: DurationHistogram = new Map();
    reader.addDurationsTo(durations);
    cells.push({ key: [...reader.key], sums: [...reader.sums], durations });
  }
  return cells;
}

export function encodeCells(cells: readonly TrendCell[]): Uint8Array {
  const bytes: number[] = [];
  const writeVarint = (value: number): void => {
    let rest = Math.max(0, Math.round(value));
    for (; rest >= 128; rest = Math.floor(rest / 128)) bytes.push(128 + (rest % 128));
    bytes.push(rest);
  };
  for (const { key, sums, durations } of cells) {
    for (const value of [...key, ...sums, durations.size, ...[...durations].flat()]) writeVarint(value);
  }
  return Buffer.from(bytes);
}
