/* Arithmetic on spans of time. */

export interface TimeSpan {
  startMs: number;
  readonly durationMs: number;
}

export function getEndMs({ startMs, durationMs }: TimeSpan): number {
  return startMs + durationMs;
}

export function byStart(a: TimeSpan, b: TimeSpan): number {
  return a.startMs - b.startMs;
}

export function longestFirst(a: { durationMs: number }, b: { durationMs: number }): number {
  return b.durationMs - a.durationMs;
}

/** Rounds to the microsecond, which is the precision of a profile. */
export function roundMs(ms: number): number {
  return Math.round(ms * 1000) / 1000;
}

/** Returns the time between `from` and `to` that at least one of the spans covers. */
export function measureUnion(spans: readonly TimeSpan[], from = -Infinity, to = Infinity): number {
  let covered = 0;
  let reached = from;
  for (const span of spans.toSorted(byStart)) {
    const end = Math.min(to, getEndMs(span));
    covered += Math.max(0, end - Math.max(reached, span.startMs));
    reached = Math.max(reached, end);
  }
  return covered;
}

/** Returns the position of the first item whose time is at least `time`. The items must be sorted by `getTime`. */
export function findFirstAt<T>(items: readonly T[], getTime: (item: T) => number, time: number): number {
  let low = 0;
  let high = items.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (getTime(items[middle] as T) < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

/**
 * Keeps the longest of any number of spans, up to a total weight of `capacity`, and holds at most a quarter more
 * meanwhile. Each span weighs 1 unless `getWeight` is given.
 */
export class LongestSpans<T extends TimeSpan> {
  /** How many spans were dropped, and the duration of the longest of them. */
  omitted = 0;
  omittedUpToMs = 0;
  readonly #capacity: number;
  readonly #getWeight: (span: T) => number;
  readonly #spans: T[] = [];
  #weight = 0;

  constructor(capacity: number, getWeight: (span: T) => number = () => 1) {
    this.#capacity = capacity;
    this.#getWeight = getWeight;
  }

  add(span: T): void {
    if (this.omitted > 0 && span.durationMs <= this.omittedUpToMs) {
      this.omitted++;
      return;
    }
    this.#spans.push(span);
    this.#weight += this.#getWeight(span);
    if (this.#weight > 1.25 * this.#capacity) this.#dropShortest();
  }

  /** Returns the spans by start time. */
  finish(): T[] {
    if (this.#weight > this.#capacity) this.#dropShortest();
    return this.#spans.sort(byStart);
  }

  #dropShortest(): void {
    this.#spans.sort(longestFirst);
    while (this.#weight > this.#capacity) {
      const dropped = this.#spans.pop() as T;
      this.#weight -= this.#getWeight(dropped);
      this.omitted++;
      this.omittedUpToMs = dropped.durationMs;
    }
  }
}
