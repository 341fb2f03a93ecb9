import { getSpanEnd, getSpanStyle, type SpanData } from './span-data.ts';
import type { TimeRange } from './time-range.ts';

export interface TrackLayout {
  readonly name: string;
  readonly firstLane: number;
  readonly laneCount: number;
}

/** Spans packed into lanes, in which they do not overlap. Lanes are numbered from the top, across all tracks. */
export interface SpanLayout {
  readonly tracks: readonly TrackLayout[];
  readonly laneCount: number;
  /** The spans in order of their start. */
  readonly byStart: Uint32Array;
  /** The spans in order of their lane, and then of their start. An index into this array is called a position. */
  readonly byLane: Uint32Array;
  /** The end of the span at each position. */
  readonly ends: Float64Array;
  /** The first position of each lane, followed by the number of spans. */
  readonly laneStarts: Uint32Array;
  /** Each span's lane. */
  readonly lanes: Uint32Array;
  readonly bounds: TimeRange;
}

/** Times are sums of rounded numbers, so a span may seem to overlap the next by this much. */
const ROUNDING_MS = 1e-6;

/**
 * Puts each span in the first lane of its track that is free. Of spans that start together the longest goes first, so
 * nested spans stack as in a flame chart.
 */
export function layOutSpans(spans: SpanData): SpanLayout {
  const { startMs, durationMs, track } = spans;
  const count = startMs.length;
  const byStart = new Uint32Array(count)
    .map((_, span) => span)
    .sort(
      (a, b) =>
        (startMs[a] as number) - (startMs[b] as number) || (durationMs[b] as number) - (durationMs[a] as number),
    );
  const members = spans.tracks.map((): number[] => []);
  for (const span of byStart) members[track[span] as number]?.push(span);

  const lanes = new Uint32Array(count);
  const tracks: TrackLayout[] = [];
  let laneCount = 0;
  for (const [index, inTrack] of members.entries()) {
    if (inTrack.length === 0) continue;
    const packer = new LanePacker(inTrack.length);
    for (const span of inTrack)
      lanes[span] = laneCount + packer.place(startMs[span] as number, getSpanEnd(spans, span));
    tracks.push({ name: spans.tracks[index] as string, firstLane: laneCount, laneCount: packer.laneCount });
    laneCount += packer.laneCount;
  }

  const { byLane, laneStarts } = groupByLane(byStart, lanes, laneCount);
  const ends = new Float64Array(count).map((_, position) => getSpanEnd(spans, byLane[position] as number));
  const start = Math.min(0, startMs[byStart[0] ?? 0] ?? 0);
  const end = ends.reduce((latest, time) => Math.max(latest, time), Math.max(start + 1, spans.endMs ?? 0));
  return { tracks, laneCount, byStart, byLane, ends, laneStarts, lanes, bounds: { start, end } };
}

/** A counting sort, which keeps each lane's spans in order of their start. */
function groupByLane(
  byStart: Uint32Array,
  lanes: Uint32Array,
  laneCount: number,
): Pick<SpanLayout, 'byLane' | 'laneStarts'> {
  const sizes = new Uint32Array(laneCount);
  for (const lane of lanes) sizes[lane] = (sizes[lane] as number) + 1;
  const laneStarts = new Uint32Array(laneCount + 1);
  for (const [lane, size] of sizes.entries()) laneStarts[lane + 1] = (laneStarts[lane] as number) + size;
  const next = laneStarts.slice();
  const byLane = new Uint32Array(lanes.length);
  for (const span of byStart) {
    const lane = lanes[span] as number;
    const position = next[lane] as number;
    byLane[position] = span;
    next[lane] = position + 1;
  }
  return { byLane, laneStarts };
}

/** Finds the first free lane in logarithmic time, since thousands of spans may overlap. */
class LanePacker {
  laneCount = 0;
  readonly #leafCount: number;
  /** A binary tree in an array. A leaf holds the time at which its lane is free, and a node the earliest below it. */
  readonly #freeAt: Float64Array;

  constructor(maxLanes: number) {
    this.#leafCount = 2 ** Math.ceil(Math.log2(maxLanes));
    this.#freeAt = new Float64Array(2 * this.#leafCount).fill(Number.NEGATIVE_INFINITY);
  }

  place(start: number, end: number): number {
    const freeAt = this.#freeAt;
    let leaf = 1;
    while (leaf < this.#leafCount) leaf = (freeAt[2 * leaf] as number) <= start + ROUNDING_MS ? 2 * leaf : 2 * leaf + 1;
    freeAt[leaf] = end;
    for (let node = leaf >> 1; node > 0; node >>= 1) {
      freeAt[node] = Math.min(freeAt[2 * node] as number, freeAt[2 * node + 1] as number);
    }
    const lane = leaf - this.#leafCount;
    this.laneCount = Math.max(this.laneCount, lane + 1);
    return lane;
  }
}

/** Returns the first index from `low` whose value exceeds `value`, or else `high`. The values must be in order. */
export function findFirstAbove(values: ArrayLike<number>, value: number, low: number, high: number): number {
  let from = low;
  let to = high;
  while (from < to) {
    const middle = (from + to) >>> 1;
    if ((values[middle] as number) > value) to = middle;
    else from = middle + 1;
  }
  return from;
}

/**
 * For each position, counts the earlier spans that must not be hidden by others in the same pixel. Those are the matches
 * of the search or, without one, the spans that have a prominent style.
 */
export function countProminent(spans: SpanData, { byLane }: SpanLayout, matches: Uint8Array | undefined): Uint32Array {
  const counts = new Uint32Array(byLane.length + 1);
  for (let position = 0; position < byLane.length; position++) {
    const span = byLane[position] as number;
    const isProminent = matches ? matches[span] : getSpanStyle(spans, span).isProminent;
    counts[position + 1] = (counts[position] as number) + (isProminent ? 1 : 0);
  }
  return counts;
}

/** Returns the first prominent position from `from` up to `to`, or `from` if there is none. */
export function pickPosition(prominentCounts: Uint32Array, from: number, to: number): number {
  const before = prominentCounts[from] as number;
  return prominentCounts[to] === before ? from : findFirstAbove(prominentCounts, before, from, to + 1) - 1;
}
