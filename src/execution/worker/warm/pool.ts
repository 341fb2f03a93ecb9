import type { Clock } from '../../../lib/clock.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';

export interface WarmPoolLimits {
  /** The maximum number of idle items. The number in use is already bounded by the worker's slots. */
  readonly max: number;
  /** How long an idle item is kept. */
  readonly idleMs: number;
}

interface IdleEntry<Item> {
  readonly key: string;
  readonly item: Item;
  readonly cancelTimer: () => void;
}

/**
 * Keeps idle workspaces (input roots, some with a running persistent worker) between actions, by key. The pool owns an
 * item from `put` until `take`, and disposes of it if it stays idle for too long or the pool overflows.
 */
export class WarmPool<Item extends AsyncDisposable> implements AsyncDisposable {
  readonly limits: WarmPoolLimits;
  readonly #clock: Clock;
  readonly #log: Logger;
  /** Ordered from the longest idle to the most recently used. */
  readonly #idle = new Set<IdleEntry<Item>>();
  readonly #closing = new Set<Promise<void>>();

  constructor(limits: WarmPoolLimits, clock: Clock, log: Logger) {
    this.limits = limits;
    this.#clock = clock;
    this.#log = log;
  }

  /** Removes and returns the most recently used item with this key. The others stay idle, so a surplus expires. */
  take(key: string): Item | undefined {
    const entry = [...this.#idle].findLast((each) => each.key === key);
    if (entry) this.#remove(entry);
    return entry?.item;
  }

  /** Adds an idle item. If that evicts the oldest, it waits for the disposal, so that disposals cannot pile up. */
  async put(key: string, item: Item): Promise<void> {
    const entry: IdleEntry<Item> = {
      key,
      item,
      cancelTimer: this.#clock.after(this.limits.idleMs, () => this.#close(entry)),
    };
    this.#idle.add(entry);
    const [oldest] = this.#idle;
    if (oldest && this.#idle.size > this.limits.max) await this.#close(oldest);
  }

  /** Disposes of an item, if it is idle. */
  discard(item: Item): void {
    for (const entry of this.#idle) if (entry.item === item) void this.#close(entry);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const entry of this.#idle) void this.#close(entry);
    await Promise.all(this.#closing);
  }

  #remove(entry: IdleEntry<Item>): void {
    this.#idle.delete(entry);
    entry.cancelTimer();
  }

  #close(entry: IdleEntry<Item>): Promise<void> {
    this.#remove(entry);
    const closing = Promise.resolve(entry.item[Symbol.asyncDispose]())
      .catch((err) => this.#log.warn({ err }, 'cannot remove a warm workspace'))
      .finally(() => this.#closing.delete(closing));
    this.#closing.add(closing);
    return closing;
  }
}
