import { MiB } from '../../../../lib/units.ts';

/* A read that takes longer than this, plus 1 ms for each MiB, is assumed to have missed the page cache. */
const SLOW_READ_MS = 0.05;
const SLOW_READ_MS_PER_BYTE = 1 / MiB;

/*
 * A slow read adds 16 to a score, and a fast read subtracts 1. One slow read proves nothing, because the thread may
 * just have been preempted. The score reaches the threshold when more than about one read in 17 is slow.
 */
const SLOW_READ_SCORE = 16;
const THRESHOLD = 4 * SLOW_READ_SCORE;
const MAX_SCORE = 2 * THRESHOLD;

/**
 * At the threshold, synchronous reads pause for this many times the slow read's duration. That bounds the time lost in
 * trying them again while the log is still cold.
 */
const PAUSE_FACTOR = 20;
const MAX_PAUSE_MS = 1000;

/**
 * Decides whether small reads may be synchronous. A synchronous read from the page cache is cheaper than using the
 * thread pool, but one from the disk stalls every other call. The kernel does not say which it will be, so this goes by
 * how long recent reads took.
 */
export class ColdReadDetector {
  #score = 0;
  #coldUntil = 0;

  /** Whether reads should use the thread pool. All times in this class come from `performance.now()`. */
  isCold(now: number): boolean {
    return now < this.#coldUntil;
  }

  observe(startedAt: number, endedAt: number, bytes: number): void {
    const elapsed = endedAt - startedAt;
    if (elapsed < SLOW_READ_MS + bytes * SLOW_READ_MS_PER_BYTE) {
      this.#score = Math.max(0, this.#score - 1);
      return;
    }
    this.#score = Math.min(MAX_SCORE, this.#score + SLOW_READ_SCORE);
    if (this.#score >= THRESHOLD) this.#coldUntil = endedAt + Math.min(MAX_PAUSE_MS, PAUSE_FACTOR * elapsed);
  }
}
