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
  /**
   * The bot's id. Keep it the same across restarts, so that the server frees the previous process's leases immediately.
   */
  readonly id: string;
  readonly properties: readonly PlatformProperty[];
  readonly slots: number;
  /** The memory available to actions. Without it, the server ignores resource estimates for this bot. */
  readonly memoryBytes?: number;
  /** Runs the work of each lease. */
  readonly work: LeaseHandler;
  /** Called each time the bot opens a session. */
  readonly onJoin?: () => void;
  readonly clock: Clock;
  readonly log: Logger;
}

/** The server ends a long poll before this deadline, so a call that reaches it means that the connection is dead. */
const CALL_TIMEOUT = 30 * SECOND;
/** The polling interval when the server answers immediately with no change, instead of long-polling. */
const MIN_UPDATE_INTERVAL = SECOND;
const MAX_BACKOFF = 2 * SECOND;
/**
 * A bot that is draining (taking no new work, in order to stop) and has only results left to report gives up on an
 * unreachable server after this many retries.
 */
const MAX_RETRIES_WHEN_DRAINING = 6;

/** In reply to an update, these codes mean that the server has closed or forgotten the session. */
const SESSION_LOST_CODES = [Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.DATA_LOSS];
/** These codes mean that the server rejects this bot. In reply to CreateBotSession they are fatal. */
const REFUSAL_CODES = [
  Code.INVALID_ARGUMENT,
  Code.UNIMPLEMENTED,
  Code.UNAUTHENTICATED,
  Code.PERMISSION_DENIED,
  Code.FAILED_PRECONDITION,
];

/**
 * A worker's client of the Remote Workers API's Bots service. From its construction on, it keeps a session open, runs
 * the leases that it receives and reports their results. It retries while the server is unreachable, and opens a new
 * session if its own is lost.
 */
export class Bot {
  /** Resolves once the bot has stopped and none of its work is running. Rejects if the server refuses the bot. */
  readonly done: Promise<void>;
  readonly #options: BotOptions;
  readonly #leases: LeaseTracker;
  readonly #draining = new AbortController();
  readonly #abandoned = new AbortController();
  /** Notified when there is something to report that the latest update did not include. */
  #notifier = new Notifier();
  #sessionName: string | undefined;
  /**
   * `BotSession.version`. It is not Kiln's version: BuildGrid counts a session's changes in it, and requires a number.
   */
  #version = '';

  constructor(options: BotOptions) {
    this.#options = options;
    this.#leases = new LeaseTracker(options.work, ({ error }) => {
      // UNAVAILABLE means that this worker failed, which its operator needs to know. Any other error is the action's
      // own, and reaches the client with the result.
      if (error?.code === Code.UNAVAILABLE) options.log.warn(`an action could not be run: ${error.message}`);
      this.#notifier.notify();
    });
    this.done = this.#run().finally(() => {
      this.abandon();
      return this.#leases.waitUntilIdle();
    });
  }

  /** Stops accepting work, and stops the bot once its running leases have ended and been reported. */
  drain(): void {
    this.#draining.abort();
    this.#notifier.notify();
  }

  /** Stops without waiting: kills the running actions, and tells the server to give them to another worker. */
  interrupt(): void {
    this.#leases.abort(new KilnError(Code.UNAVAILABLE, 'the worker was stopped'));
    this.drain();
  }

  /** Kills the running actions and stops without contacting the server. Use it when the server is known to be gone. */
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
        if (failures > 0) log.info('the server is responding again');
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

  /** Handles a failed call, so that the next one can succeed. Throws if retrying cannot help. */
  #handleError(error: KilnError, isFirstFailure: boolean): void {
    const { id, log } = this.#options;
    if (!this.#sessionName && REFUSAL_CODES.includes(error.code)) {
      throw error.withContext('the server refused this worker');
    }
    // Do not rejoin. Two workers with one name would keep replacing each other, and use up every action's attempts.
    if (error.message.endsWith(SESSION_REPLACED_SUFFIX)) {
      throw new KilnError(Code.ALREADY_EXISTS, `another worker has joined as ${quote(id)}; give each its own --name`);
    }
    // The server rejected the update because it exceeds the maximum gRPC message size.
    if (error.code === Code.RESOURCE_EXHAUSTED && /larger than max/.test(error.message)) {
      this.#leases.dropLargestResult(error);
    } else if (SESSION_LOST_CODES.includes(error.code)) {
      log.warn(`the session was lost; opening a new one: ${error.message}`);
      this.#dropSession();
    } else if (isFirstFailure && REFUSAL_CODES.includes(error.code)) {
      log.error(`the server refuses this worker; retrying: ${error.message}`);
    } else if (isFirstFailure) {
      log.warn(`the server is not responding; retrying: ${error.message}`);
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

  /** Sends one update, and returns when it is time to send the next. */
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
    // This timeout is only a backstop: the update ends sooner, by its own deadline at the latest.
    const notified = notifier.wait(clock, 2 * CALL_TIMEOUT, this.#abandoned.signal);
    try {
      // The server answers immediately if the update reports an ended lease. Otherwise it may long-poll, so if the bot
      // has something new to report it returns without the reply and sends another update, which ends the long poll.
      // Cancelling the earlier call instead would trigger HTTP/2's protection against floods of stream resets.
      const isQuiet = await (sent.some(hasEnded) ? unchanged : Promise.race([unchanged, notified.then(() => false)]));
      if (isQuiet) await settlesWithin(clock, sentAt + MIN_UPDATE_INTERVAL - clock.now(), notified);
    } finally {
      // End the wait above, which cancels its timer.
      notifier.notify();
    }
  }

  /** Sends an update and applies the reply. Returns whether the reply changed any lease. */
  async #sendUpdate(name: string, sent: Lease[]): Promise<boolean> {
    const request = { name, botSession: { ...this.#toBotSession(sent), name } };
    const options = { timeoutMs: CALL_TIMEOUT, signal: this.#abandoned.signal };
    const { leases, version } = await this.#options.channel.unary(Bots.method.updateBotSession, request, options);
    // The session was dropped while this call was in flight, so its reply does not apply.
    if (name !== this.#sessionName) return false;
    this.#version = version;
    const reconciled = this.#leases.reconcile(sent, leases);
    // `accept` needs `sent` to tell a new offer from the server's echo of a lease that this bot reported.
    const accepted = !this.#draining.signal.aborted && this.#leases.accept(leases, sent);
    return accepted || reconciled;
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
      // BuildGrid long-polls an update that has the latest version, and a later update does not end that poll. A busy
      // bot therefore sends no version, so that BuildGrid answers immediately and results are never delayed.
      version: leases.length === 0 ? this.#version : '',
      status: this.#draining.signal.aborted ? BotStatus.BOT_TERMINATING : BotStatus.OK,
      worker: {
        devices: [{ handle: id, properties: properties.map(([key, value]) => ({ key, value })) }],
        configs: [
          { key: CAPACITY_CONFIG, value: String(slots) },
          // This asks the server to long-poll this bot's updates even while it runs leases.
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
