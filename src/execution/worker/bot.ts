import type { MessageInitShape } from '@bufbuild/protobuf';
import { sleep, Wakeup } from '../../lib/async/wakeup.ts';
import { type Clock, settlesWithin } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { SECOND } from '../../lib/units.ts';
import { CAPACITY_CONFIG, HOLD_CONFIG, MEMORY_CONFIG, SESSION_REPLACED } from '../../protocol/lease-terms.ts';
import type { Property } from '../../protocol/platform.ts';
import { type BotSessionSchema, BotStatus, Bots, type Lease, LeaseState } from '../../protocol/proto/bots.ts';
import { backoffMs } from '../../transport/client/retry.ts';
import type { Channel } from '../../transport/grpc/channel.ts';
import { HeldLeases, type LeaseWork } from './held-leases.ts';

export interface BotOptions {
  readonly channel: Channel;
  readonly instance: string;
  /** The same after a restart, so that the server frees the leases of the process before at once. */
  readonly id: string;
  readonly properties: readonly Property[];
  readonly slots: number;
  /** Without it, the server pays no heed to estimates. */
  readonly memoryBytes?: number;
  readonly work: LeaseWork;
  readonly onJoin?: () => void;
  readonly clock: Clock;
  readonly log: Logger;
}

/** The server answers a waiting call within this, so silence for longer means a dead connection. */
const CALL_TIMEOUT = 30 * SECOND;
/** Under a server that answers a busy bot at once, this is how often it asks. */
const HEARTBEAT = SECOND;
const MAX_BACKOFF = 2 * SECOND;
/** With nothing left to run, a bot that is leaving does not wait long for a server that is gone. */
const TRIES_WHEN_LEAVING = 6;

const SESSION_GONE = [Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.DATA_LOSS];
const REFUSALS = [
  Code.INVALID_ARGUMENT,
  Code.UNIMPLEMENTED,
  Code.UNAUTHENTICATED,
  Code.PERMISSION_DENIED,
  Code.FAILED_PRECONDITION,
];

/** A client of the Bots service: it keeps a session, and runs the leases that it is given. */
export class Bot {
  /** Resolves once the bot has left and nothing of its work runs. Rejects if the server will not have it. */
  readonly done: Promise<void>;
  readonly #options: BotOptions;
  readonly #held: HeldLeases;
  readonly #leaving = new AbortController();
  readonly #ended = new AbortController();
  /** Rung when there is something to tell the server that the latest update did not. */
  #news = new Wakeup();
  #session: string | undefined;
  /** Not the program's: BuildGrid counts a session's changes in this field, and fails on anything but a number. */
  #version = '';

  constructor(options: BotOptions) {
    this.#options = options;
    this.#held = new HeldLeases(options.work, ({ error }) => {
      if (error?.code === Code.UNAVAILABLE) options.log.warn(`an action could not be run: ${error.message}`);
      this.#news.ring();
    });
    this.done = this.#serve().finally(() => {
      this.abandon();
      return this.#held.idle();
    });
  }

  /** Takes no more work, and leaves once it has reported what it is running. */
  drain(): void {
    this.#leaving.abort();
    this.#news.ring();
  }

  /** Leaves without waiting: it kills its actions, and tells the server to give them to another worker. */
  interrupt(): void {
    this.#held.abort(new KilnError(Code.UNAVAILABLE, 'the worker was stopped'));
    this.drain();
  }

  /** Kills its actions and says nothing, for when the server is known to be gone. */
  abandon(): void {
    this.#held.forget();
    this.#ended.abort();
    this.drain();
  }

  async #serve(): Promise<void> {
    const { clock, log } = this.#options;
    let failures = 0;
    while (!this.#hasLeft()) {
      try {
        await (this.#session ? this.#exchange(this.#session) : this.#join());
        if (failures > 0) log.info('the server answers again');
        failures = 0;
      } catch (error) {
        if (this.#mayGiveUp(failures)) return;
        this.#recover(KilnError.from(error), failures === 0);
        await sleep(clock, backoffMs(failures++, MAX_BACKOFF), this.#ended.signal);
      }
    }
  }

  #hasLeft(): boolean {
    return this.#ended.signal.aborted || (this.#leaving.signal.aborted && !this.#session);
  }

  #mayGiveUp(failures: number): boolean {
    const { leases } = this.#held;
    const onlyResultsLeft = this.#leaving.signal.aborted && leases.every(hasEnded);
    return onlyResultsLeft && (leases.length === 0 || failures >= TRIES_WHEN_LEAVING);
  }

  /** Throws if there is no point in going on. */
  #recover(error: KilnError, isFirst: boolean): void {
    const { id, log } = this.#options;
    if (!this.#session && REFUSALS.includes(error.code)) throw error.within('the server refused this worker');
    // Two workers that took the name back in turn would cost every action all of its attempts.
    if (error.message.endsWith(SESSION_REPLACED)) {
      throw new KilnError(Code.ALREADY_EXISTS, `another worker has joined as ${quote(id)}; give each its own --name`);
    }
    if (error.code === Code.RESOURCE_EXHAUSTED && /larger than max/.test(error.message)) {
      this.#held.shedLargestResult(error);
    } else if (SESSION_GONE.includes(error.code)) {
      log.warn(`joining again: ${error.message}`);
      this.#loseSession();
    } else if (isFirst && REFUSALS.includes(error.code)) {
      log.error(`the server refuses this worker; trying on: ${error.message}`);
    } else if (isFirst) {
      log.warn(`the server does not answer; trying on: ${error.message}`);
    }
  }

  async #join(): Promise<void> {
    const { channel, instance, onJoin } = this.#options;
    const request = { parent: instance, botSession: this.#describe([]) };
    const options = { timeoutMs: CALL_TIMEOUT, signal: this.#leaving.signal };
    const { name, leases, version } = await channel.unary(Bots.method.createBotSession, request, options);
    this.#session = name;
    this.#version = version;
    if (!this.#leaving.signal.aborted) this.#held.accept(leases);
    onJoin?.();
  }

  /** Sends one update, and returns when it is time for the next. */
  async #exchange(session: string): Promise<void> {
    const { clock } = this.#options;
    const sent = this.#held.leases;
    const sentAt = clock.now();
    const news = new Wakeup();
    this.#news = news;
    const last = this.#leaving.signal.aborted && sent.every(hasEnded);
    const update = this.#update(session, sent);
    if (last) return update.then(() => this.#loseSession());

    const answered = update.then((changed) => !changed);
    const newsCame = news.wait(clock, 2 * CALL_TIMEOUT, this.#ended.signal);
    try {
      // An update that reports an end is answered at once. Any other may be held, and news does not wait for that:
      // the next update releases it. Cancelling it instead would trip HTTP/2's defence against floods of resets.
      const quiet = await (sent.some(hasEnded) ? answered : Promise.race([answered, newsCame.then(() => false)]));
      if (quiet) await settlesWithin(clock, sentAt + HEARTBEAT - clock.now(), newsCame);
    } finally {
      news.ring();
    }
  }

  /** Resolves to whether the answer changed anything. */
  async #update(name: string, sent: Lease[]): Promise<boolean> {
    const request = { name, botSession: { ...this.#describe(sent), name } };
    const options = { timeoutMs: CALL_TIMEOUT, signal: this.#ended.signal };
    const { leases, version } = await this.#options.channel.unary(Bots.method.updateBotSession, request, options);
    if (name !== this.#session) return false;
    this.#version = version;
    const settled = this.#held.settle(sent, leases);
    return (!this.#leaving.signal.aborted && this.#held.accept(leases, sent)) || settled;
  }

  #loseSession(): void {
    this.#session = undefined;
    this.#version = '';
    this.#held.forget();
  }

  #describe(leases: Lease[]): MessageInitShape<typeof BotSessionSchema> {
    const { id, properties, slots, memoryBytes } = this.#options;
    return {
      botId: id,
      // BuildGrid holds an update that has the latest version, and the next does not release it, so a busy bot polls.
      version: leases.length === 0 ? this.#version : '',
      status: this.#leaving.signal.aborted ? BotStatus.BOT_TERMINATING : BotStatus.OK,
      worker: {
        devices: [{ handle: id, properties: properties.map(([key, value]) => ({ key, value })) }],
        configs: [
          { key: CAPACITY_CONFIG, value: String(slots) },
          { key: HOLD_CONFIG, value: 'true' },
          ...(memoryBytes ? [{ key: MEMORY_CONFIG, value: String(memoryBytes) }] : []),
        ],
      },
      leases,
    };
  }
}

function hasEnded({ state }: Lease): boolean {
  return state !== LeaseState.ACTIVE;
}
