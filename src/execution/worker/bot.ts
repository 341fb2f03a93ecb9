import type { MessageInitShape } from '@bufbuild/protobuf';
import { Notifier, sleep } from '../../lib/async/notifier.ts';
import { type Clock, settlesWithin } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { SECOND } from '../../lib/units.ts';
import {
  CAPACITY_CONFIG,
  LONG_POLL_CONFIG,
  MEMORY_CONFIG,
  SESSION_REPLACED_SUFFIX,
} from '../../protocol/bots-extensions.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import { type BotSessionSchema, BotStatus, Bots, type Lease, LeaseState } from '../../protocol/proto/bots.ts';
import { computeBackoffMs } from '../../transport/client/retry.ts';
import type { Channel } from '../../transport/grpc/channel.ts';
import { type LeaseHandler, LeaseTracker } from './lease-tracker.ts';

export interface BotOptions {
  readonly channel: Channel;
  readonly instance: string;
  /** The same after a restart, so that the server frees the leases of the process before at once. */
  readonly id: string;
  readonly properties: readonly PlatformProperty[];
  readonly slots: number;
  /** Without it, the server pays no heed to estimates. */
  readonly memoryBytes?: number;
  readonly work: LeaseHandler;
  readonly onJoin?: () => void;
  readonly clock: Clock;
  readonly log: Logger;
}

/** The server answers a waiting call within this, so silence for longer means a dead connection. */
const CALL_TIMEOUT = 30 * SECOND;
/** Under a server that answers a busy bot at once, this is how often it asks. */
const MIN_UPDATE_INTERVAL = SECOND;
const MAX_BACKOFF = 2 * SECOND;
/** With nothing left to run, a bot that is leaving does not wait long for a server that is gone. */
const MAX_RETRIES_WHEN_DRAINING = 6;

const SESSION_LOST_CODES = [Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.DATA_LOSS];
const REFUSAL_CODES = [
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
  readonly #leases: LeaseTracker;
  readonly #draining = new AbortController();
  readonly #abandoned = new AbortController();
  /** Rung when there is something to tell the server that the latest update did not. */
  #notifier = new Notifier();
  #sessionName: string | undefined;
  /** Not the program's: BuildGrid counts a session's changes in this field, and fails on anything but a number. */
  #version = '';

  constructor(options: BotOptions) {
    this.#options = options;
    this.#leases = new LeaseTracker(options.work, ({ error }) => {
      if (error?.code === Code.UNAVAILABLE) options.log.warn(`an action could not be run: ${error.message}`);
      this.#notifier.notify();
    });
    this.done = this.#run().finally(() => {
      this.abandon();
      return this.#leases.waitUntilIdle();
    });
  }

  /** Takes no more work, and leaves once it has reported what it is running. */
  drain(): void {
    this.#draining.abort();
    this.#notifier.notify();
  }

  /** Leaves without waiting: it kills its actions, and tells the server to give them to another worker. */
  interrupt(): void {
    this.#leases.abort(new KilnError(Code.UNAVAILABLE, 'the worker was stopped'));
    this.drain();
  }

  /** Kills its actions and says nothing, for when the server is known to be gone. */
  abandon(): void {
    this.#leases.abandon();
    this.#abandoned.abort();
    this.drain();
  }

  async #run(): Promise<void> {
    const { clock, log } = this.#options;
    let failures = 0;
    while (!this.#isFinished()) {
      try {
        await (this.#sessionName ? this.#updateAndWait(this.#sessionName) : this.#createSession());
        if (failures > 0) log.info('the server answers again');
        failures = 0;
      } catch (error) {
        if (this.#mayGiveUp(failures)) return;
        this.#handleError(KilnError.from(error), failures === 0);
        await sleep(clock, computeBackoffMs(failures++, MAX_BACKOFF), this.#abandoned.signal);
      }
    }
  }

  #isFinished(): boolean {
    return this.#abandoned.signal.aborted || (this.#draining.signal.aborted && !this.#sessionName);
  }

  #mayGiveUp(failures: number): boolean {
    const { leases } = this.#leases;
    const onlyResultsLeft = this.#draining.signal.aborted && leases.every(hasEnded);
    return onlyResultsLeft && (leases.length === 0 || failures >= MAX_RETRIES_WHEN_DRAINING);
  }

  /** Throws if there is no point in going on. */
  #handleError(error: KilnError, isFirstFailure: boolean): void {
    const { id, log } = this.#options;
    if (!this.#sessionName && REFUSAL_CODES.includes(error.code))
      throw error.withContext('the server refused this worker');
    // Two workers that took the name back in turn would cost every action all of its attempts.
    if (error.message.endsWith(SESSION_REPLACED_SUFFIX)) {
      throw new KilnError(Code.ALREADY_EXISTS, `another worker has joined as ${quote(id)}; give each its own --name`);
    }
    if (error.code === Code.RESOURCE_EXHAUSTED && /larger than max/.test(error.message)) {
      this.#leases.dropLargestResult(error);
    } else if (SESSION_LOST_CODES.includes(error.code)) {
      log.warn(`joining again: ${error.message}`);
      this.#dropSession();
    } else if (isFirstFailure && REFUSAL_CODES.includes(error.code)) {
      log.error(`the server refuses this worker; trying on: ${error.message}`);
    } else if (isFirstFailure) {
      log.warn(`the server does not answer; trying on: ${error.message}`);
    }
  }

  async #createSession(): Promise<void> {
    const { channel, instance, onJoin } = this.#options;
    const request = { parent: instance, botSession: this.#toBotSession([]) };
    const options = { timeoutMs: CALL_TIMEOUT, signal: this.#draining.signal };
    const { name, leases, version } = await channel.unary(Bots.method.createBotSession, request, options);
    this.#sessionName = name;
    this.#version = version;
    if (!this.#draining.signal.aborted) this.#leases.accept(leases);
    onJoin?.();
  }

  /** Sends one update, and returns when it is time for the next. */
  async #updateAndWait(session: string): Promise<void> {
    const { clock } = this.#options;
    const sent = this.#leases.leases;
    const sentAt = clock.now();
    const notifier = new Notifier();
    this.#notifier = notifier;
    const isFinalUpdate = this.#draining.signal.aborted && sent.every(hasEnded);
    const update = this.#sendUpdate(session, sent);
    if (isFinalUpdate) return update.then(() => this.#dropSession());

    const unchanged = update.then((changed) => !changed);
    const notified = notifier.wait(clock, 2 * CALL_TIMEOUT, this.#abandoned.signal);
    try {
      // An update that reports an end is answered at once. Any other may be held, and news does not wait for that:
      // the next update releases it. Cancelling it instead would trip HTTP/2's defence against floods of resets.
      const isQuiet = await (sent.some(hasEnded) ? unchanged : Promise.race([unchanged, notified.then(() => false)]));
      if (isQuiet) await settlesWithin(clock, sentAt + MIN_UPDATE_INTERVAL - clock.now(), notified);
    } finally {
      notifier.notify();
    }
  }

  /** Resolves to whether the answer changed anything. */
  async #sendUpdate(name: string, sent: Lease[]): Promise<boolean> {
    const request = { name, botSession: { ...this.#toBotSession(sent), name } };
    const options = { timeoutMs: CALL_TIMEOUT, signal: this.#abandoned.signal };
    const { leases, version } = await this.#options.channel.unary(Bots.method.updateBotSession, request, options);
    if (name !== this.#sessionName) return false;
    this.#version = version;
    const reconciled = this.#leases.reconcile(sent, leases);
    return (!this.#draining.signal.aborted && this.#leases.accept(leases, sent)) || reconciled;
  }

  #dropSession(): void {
    this.#sessionName = undefined;
    this.#version = '';
    this.#leases.abandon();
  }

  #toBotSession(leases: Lease[]): MessageInitShape<typeof BotSessionSchema> {
    const { id, properties, slots, memoryBytes } = this.#options;
    return {
      botId: id,
      // BuildGrid holds an update that has the latest version, and the next does not release it, so a busy bot polls.
      version: leases.length === 0 ? this.#version : '',
      status: this.#draining.signal.aborted ? BotStatus.BOT_TERMINATING : BotStatus.OK,
      worker: {
        devices: [{ handle: id, properties: properties.map(([key, value]) => ({ key, value })) }],
        configs: [
          { key: CAPACITY_CONFIG, value: String(slots) },
          { key: LONG_POLL_CONFIG, value: 'true' },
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
