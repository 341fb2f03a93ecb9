import type { Clock } from '../../../lib/clock.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';

export interface WarmLimits {
  /** How many may be idle. Those in use are bounded by the slots. */
  readonly max: number;
  readonly idleMs: number;
}

interface Idle<Kept> {
  readonly key: string;
  readonly kept: Kept;
  readonly callOff: () => void;
}

/** What is kept warm between actions. Each is with one action at a time, and is disposed of when it has been idle too long. */
export class WarmPool<Kept extends AsyncDisposable> implements AsyncDisposable {
  readonly limits: WarmLimits;
  readonly #clock: Clock;
  readonly #log: Logger;
  /** The one that has been idle longest is first. */
  readonly #idle = new Set<Idle<Kept>>();
  readonly #closing = new Set<Promise<void>>();

  constructor(limits: WarmLimits, clock: Clock, log: Logger) {
    this.limits = limits;
    this.#clock = clock;
    this.#log = log;
  }

  /** The one that was used last, so that the spare ones of a burst expire. */
  take(key: string): Kept | undefined {
    const idle = [...this.#idle].findLast((each) => each.key === key);
    if (idle) this.#remove(idle);
    return idle?.kept;
  }

  /** Waits for the one that must make way, so that those on their way out never pile up. */
  async keep(key: string, kept: Kept): Promise<void> {
    const idle: Idle<Kept> = { key, kept, callOff: this.#clock.after(this.limits.idleMs, () => this.#close(idle)) };
    this.#idle.add(idle);
    const [oldest] = this.#idle;
    if (oldest && this.#idle.size > this.limits.max) await this.#close(oldest);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const idle of this.#idle) void this.#close(idle);
    await Promise.all(this.#closing);
  }

  #remove(idle: Idle<Kept>): void {
    this.#idle.delete(idle);
    idle.callOff();
  }

  #close(idle: Idle<Kept>): Promise<void> {
    this.#remove(idle);
    const closing = Promise.resolve(idle.kept[Symbol.asyncDispose]())
      .catch((err) => this.#log.warn({ err }, 'cannot clear away a warm workspace'))
      .finally(() => this.#closing.delete(closing));
    this.#closing.add(closing);
    return closing;
  }
}
