import { MiB } from '../../../../lib/units.ts';

/* A read that takes longer than this did not come from the page cache. */
const SLOW_READ_MS = 0.05;
const SLOW_READ_MS_PER_BYTE = 1 / MiB;

/*
 * A slow read adds to a score and a quick one takes 1 from it. One slow read proves nothing, since the thread may only
 * have been preempted. The score passes the threshold when more than about one read in 17 is slow.
 */
const SLOW_READ_SCORE = 16;
const THRESHOLD = 4 * SLOW_READ_SCORE;
const MAX_SCORE = 2 * THRESHOLD;

/** While the disk is cold, the event loop spends at most one part in this many on finding out whether it still is. */
const PAUSE_FACTOR = 20;
const MAX_PAUSE_MS = 1000;

/**
 * Decides where a small read runs. From the page cache, a synchronous read costs a tenth of a trip to the thread pool.
 * From the disk, it stalls every other call. The kernel does not say which it will be, so this goes by recent reads.
 */
export class ColdReadDetector {
  #score = 0;
  #coldUntil = 0;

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
