import type { Clock } from '../../lib/clock.ts';
import { SECOND } from '../../lib/units.ts';
import { ConnectionError, Http2ErrorCode } from './frames.ts';
import { MAX_STREAMS } from './limits.ts';

/**
 * A client may send this many overhead frames in a burst. They are the frames that carry no request and no data: pings,
 * settings, window updates, empty frames and the like.
 */
const OVERHEAD_BURST = 10_000;
const OVERHEAD_PER_SECOND = 1000;
/** A client may answer a DATA frame with two window updates and a ping that measures the bandwidth. */
const OVERHEAD_PER_USEFUL_FRAME = 4;

/** A client may cancel all of its streams at once. */
const RESET_BURST = MAX_STREAMS;
const RESETS_PER_SECOND = 5000;

class TokenBucket {
  readonly #clock: Clock;
  readonly #capacity: number;
  readonly #perMs: number;
  #tokens: number;
  #refilledAt: number;

  constructor(clock: Clock, capacity: number, perSecond: number) {
    this.#clock = clock;
    this.#capacity = capacity;
    this.#perMs = perSecond / SECOND;
    this.#tokens = capacity;
    this.#refilledAt = clock.now();
  }

  add(count: number): void {
    this.#tokens = Math.min(this.#capacity, this.#tokens + count);
  }

  /** Takes tokens, going into debt if necessary. Returns the milliseconds until the debt is paid off, or 0. */
  take(count: number): number {
    const now = this.#clock.now();
    this.add(Math.max(0, now - this.#refilledAt) * this.#perMs);
    this.#refilledAt = now;
    this.#tokens -= count;
    return Math.max(0, -this.#tokens / this.#perMs);
  }
}

/**
 * Bounds the useless work that a client can cause. No legitimate client sends a flood of overhead frames, so that ends
 * the connection. Legitimate clients do cancel many streams, so a flood of resets only slows the connection down.
 */
export class FloodGuard {
  readonly #overhead: TokenBucket;
  readonly #resets: TokenBucket;
  #pauseMs = 0;

  constructor(clock: Clock) {
    this.#overhead = new TokenBucket(clock, OVERHEAD_BURST, OVERHEAD_PER_SECOND);
    this.#resets = new TokenBucket(clock, RESET_BURST, RESETS_PER_SECOND);
  }

  /** Counts a request, or a DATA frame in either direction. Each earns the client a few overhead frames. */
  onProgress(): void {
    this.#overhead.add(OVERHEAD_PER_USEFUL_FRAME);
  }

  /**
   * Counts an overhead frame as `cost` frames, and throws if there have been too many. `frames` names their kind in the
   * error, such as "SETTINGS frames".
   */
  onOverhead(frames: string, cost = 1): void {
    if (this.#overhead.take(cost) === 0) return;
    throw new ConnectionError(Http2ErrorCode.ENHANCE_YOUR_CALM, `the client sent a flood of ${frames}`);
  }

  /** Counts a stream that the client reset, or made the server reset. */
  onReset(): void {
    this.#pauseMs = this.#resets.take(1);
  }

  /** Returns how long to stop reading from the connection, because of the resets since the last call. */
  takePause(): number {
    const ms = this.#pauseMs;
    this.#pauseMs = 0;
    return ms;
  }
}
