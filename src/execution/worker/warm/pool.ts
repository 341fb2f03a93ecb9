import type { Clock } from '../../../lib/clock.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';

export interface WarmPoolLimits {
  /** How many may be idle. Those in use are bounded by the slots. */
  readonly max: number;
  readonly idleMs: number;
}

interface IdleEntry<Item> {
  readonly key: string;
  readonly item: Item;
  readonly cancelTimer: () => void;
}

/** What is kept warm between actions. Each is with one action at a time, and is disposed of when it has been idle too long. */
export class WarmPool<Item extends AsyncDisposable> implements AsyncDisposable {
  readonly limits: WarmPoolLimits;
  readonly #clock: Clock;
  readonly #log: Logger;
  /** The one that has been idle longest is first. */
  readonly #idle = new Set<IdleEntry<Item>>();
  readonly #closing = new Set<Promise<void>>();

  constructor(limits: WarmPoolLimits, clock: Clock, log: Logger) {
    this.limits = limits;
    this.#clock = clock;
    this.#log = log;
  }

  /** The one that was used last, so that the spare ones of a burst expire. */
  take(key: string): Item | undefined {
    const entry = [...this.#idle].findLast((each) => each.key === key);
    if (entry) this.#remove(entry);
    return entry?.item;
  }

  /** Waits for the one that must make way, so that those on their way out never pile up. */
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
      .catch((err) => this.#log.warn({ err }, 'cannot clear away a warm workspace'))
      .finally(() => this.#closing.delete(closing));
    this.#closing.add(closing);
    return closing;
  }
}
