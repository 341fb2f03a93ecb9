import { forEachConcurrently } from '../../lib/async/batches.ts';
import { Notifier } from '../../lib/async/notifier.ts';
import { systemClock } from '../../lib/clock.ts';
import { Code, createStoppingError, KilnError } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { type BotSession, type Lease, LeaseState } from '../../protocol/proto/bots.ts';
import { parseScopedName } from '../../protocol/resource-name.ts';
import { WarmWorkers } from './affinity.ts';
import { type BotReport, isLeaseLive, parseBotReport } from './bot-report.ts';
import type { SchedulerDeps } from './deps.ts';
import { IdleBots, type WaitingBot } from './idle-bots.ts';
import { JobWaiter } from './job-waiter.ts';
import { createOffers } from './leases.ts';
import { WorkerPlatform } from './matching.ts';
import { acceptResult } from './results.ts';
import type { ClaimScope, PollResult } from './store/poll.ts';
import type { BotSessionRow, Job } from './tables.ts';
import { schedulerTopics } from './topics.ts';

export interface BotPollOptions {
  readonly caller: string;
  readonly signal: AbortSignal;
  /** The time left until the call's deadline. */
  readonly timeLeftMs: number;
}

export interface BotReply {
  readonly session: BotSessionRow;
  /** The leases to send to the bot. `job` is set for each lease that the session still holds. */
  readonly leases: readonly { readonly lease: Lease; readonly job?: Job }[];
}

/** One call from a bot. */
interface BotCall {
  /** The session as it was when the call was recorded. */
  readonly session: BotSessionRow;
  readonly report: BotReport;
  /** The reported leases that have not ended, as the bot sent them. */
  readonly liveLeases: readonly Lease[];
}

/** How soon to poll again after skipping a locked job. It is long enough for another transaction to commit. */
const CONTENTION_RETRY_MS = 50;
/** How soon to poll again while a job waits for its learned memory. Nothing announces the end of that wait. */
const MEMORY_RETRY_MS = SECOND;
const MAX_POLL_DURATION = 5 * MINUTE;
/** A long poll uses only this fraction of the time available, so that its response arrives before the deadline. */
const POLL_DEADLINE_FRACTION = 0.8;
const MAX_CONCURRENT_RESULTS = 32;

/**
 * The logic behind the Bots service. For each call from a bot (a worker) it records the reported lease states and
 * results, leases new jobs, and long-polls when there is nothing to tell the bot.
 *
 * `session.holds` is set for a bot that long-polls even while it runs actions, as Kiln's workers do. Such a bot ends a
 * poll by sending its next update. Other bots long-poll only while they are idle.
 */
export class Dispatcher implements Disposable {
  readonly #deps: SchedulerDeps;
  /** The job store has a copy of its own, since it runs in another thread. */
  readonly #warmWorkers: WarmWorkers;
  readonly #idleBots: IdleBots;
  readonly #subscriptions: Disposable[];
  /** The abort signal of each long poll in this process, by session id, for the bots that may have only one. */
  readonly #exclusivePolls = new Map<string, AbortSignal>();

  constructor(deps: SchedulerDeps) {
    this.#deps = deps;
    this.#warmWorkers = new WarmWorkers(deps.clock);
    this.#idleBots = new IdleBots(this.#warmWorkers, deps.clock);
    this.#subscriptions = [
      deps.notifications.subscribe(schedulerTopics.queue(deps.pool), this.#idleBots.notifyQueued),
      deps.notifications.subscribe(schedulerTopics.queueWithAffinity(deps.pool), (payload) => {
        // An empty payload means that notifications were lost, and the other topic then wakes every bot.
        if (payload) this.#idleBots.notifyQueuedWithAffinity(JSON.parse(payload));
      }),
    ];
  }

  async createSession(instance: string, bot: BotSession, options: BotPollOptions): Promise<BotReply> {
    const { store, log } = this.#deps;
    const report = parseBotReport({ ...bot, leases: [] });
    const session = await store.openBotSession(instance, report);
    log.info({ worker: session.bot_id, slots: session.capacity }, 'a worker joined');
    // A bot with `holds` is answered immediately, so that it knows it has joined. It waits in its next call.
    const mayWait = report.isAcceptingWork && !session.holds;
    const call = { session, report, liveLeases: [] };
    return mayWait ? this.#longPoll(call, options) : this.#toReply(call, await this.#poll(call));
  }

  /** `getProgress` returns the encoded `ExecutedActionMetadata` that came with the call for a lease, if any. */
  async updateSession(
    name: string,
    { bot, getProgress }: { bot: BotSession; getProgress: (leaseId: string) => Uint8Array | undefined },
    options: BotPollOptions,
  ): Promise<BotReply> {
    const { store, log } = this.#deps;
    const sessionName = parseScopedName(name, 'name');
    const report = parseBotReport(bot, getProgress);
    const isIdle = report.isAcceptingWork && bot.leases.length === 0;
    if (isIdle && this.#exclusivePolls.get(sessionName.id)?.aborted === false) {
      throw new KilnError(Code.ABORTED, 'another call of this session is waiting for work');
    }
    const scope = this.#getClaimScope(report);
    const { session, completed, poll } = await store.reportLeases({ name: sessionName, report, ...scope });
    const call = { session, report, liveLeases: bot.leases.filter(isLeaseLive) };
    const leases = new Map(bot.leases.map((lease) => [lease.id, lease]));
    const accepting = forEachConcurrently(completed, MAX_CONCURRENT_RESULTS, (reported) =>
      acceptResult(this.#deps, { ...reported, lease: leases.get(reported.job.id) as Lease }, options.caller),
    );
    // The next leases are prepared while the results are being stored. The reply acknowledges those, so it waits.
    const [, reply] = await Promise.all([accepting, poll && this.#toReply(call, poll)]).catch(async (error) => {
      // The bot's next call may fail in the same way, so other bots get the chance to take these jobs.
      if (poll?.offered.length) await store.releaseOffers(poll.offered).catch(() => {});
      throw error;
    });
    if (!report.isTerminating || call.liveLeases.length > 0) {
      const answer = reply ?? (await this.#longPoll(call, options));
      this.#trackReturn(call, answer);
      return answer;
    }
    this.#idleBots.cancelReturn(session.bot_id);
    await store.closeBotSession(session.id, 'the worker left');
    log.info({ worker: session.bot_id }, 'a worker left');
    return { session, leases: [] };
  }

  [Symbol.dispose](): void {
    for (const subscription of this.#subscriptions) subscription[Symbol.dispose]();
  }

  /** Computes the reply to a bot's call, and first waits until there is something to tell it or time runs out. */
  async #longPoll(call: BotCall, options: BotPollOptions): Promise<BotReply> {
    const { session, report } = call;
    const { notifications, clock, limits, stopping } = this.#deps;
    const deadline =
      clock.now() + POLL_DEADLINE_FRACTION * Math.min(options.timeLeftMs, limits.sessionTimeout, MAX_POLL_DURATION);
    const notifier = new Notifier();
    using _changes = notifications.subscribe(schedulerTopics.session(session.id), notifier.notify);
    using _stop = notifier.notifyOnAbort(stopping);
    using _poll = session.holds ? undefined : this.#trackPoll(session.id, options.signal);
    const hasFreeSlot = report.isAcceptingWork && report.leases.length < session.capacity;
    using waiter = hasFreeSlot
      ? new JobWaiter({
          registerIdle: () => this.#idleBots.register(toWaitingBot(session, report.leases.length), notifier.notify),
          watchJob: (id) => notifications.subscribe(schedulerTopics.job(id), notifier.notify),
        })
      : undefined;
    for (;;) {
      options.signal.throwIfAborted();
      if (stopping.aborted) throw createStoppingError();
      // `waiter` subscribes to whatever could give this bot a job. `onEmptyPoll` updates that after a poll finds none.
      const onEmptyPoll = waiter?.beginPoll();
      const result = await this.#poll(call);
      if (hasNews(call, result) || clock.now() >= deadline) return await this.#toReply(call, result);
      const hasNewSubscription = onEmptyPoll?.(result.shortage);
      // The event may have happened just before the subscription began, so look again before waiting.
      if (hasNewSubscription) continue;
      const retryMs = result.shortage?.isTimed || result.leftPlatforms?.length ? MEMORY_RETRY_MS : MAX_POLL_DURATION;
      // This pause waits for another transaction, which takes real time even when a test has replaced `clock`.
      if (result.contended) await notifier.wait(systemClock, CONTENTION_RETRY_MS, options.signal);
      else await notifier.wait(clock, Math.min(retryMs, deadline - clock.now()), options.signal);
    }
  }

  async #poll({ session: { id, turn, properties }, report }: BotCall): Promise<PollResult> {
    const request = { session: { id, turn }, leases: report.leases, ...this.#getClaimScope(report) };
    const result = await this.#deps.store.pollForLeases(request);
    if (result.leftPlatforms?.length) this.#idleBots.notifyLarger(new WorkerPlatform(properties), result.leftPlatforms);
    return result;
  }

  #getClaimScope({ botId, isAcceptingWork }: BotReport): ClaimScope {
    const mayClaim = isAcceptingWork && !this.#deps.stopping.aborted;
    return { mayClaim, reservations: this.#idleBots.getReservations(botId) };
  }

  async #toReply({ liveLeases }: BotCall, { session, held, offered }: PollResult): Promise<BotReply> {
    // A newer call has replaced this one, and its reply will carry any changes. This one just echoes the bot's leases.
    if (!held) return { session, leases: liveLeases.map((lease) => ({ lease })) };
    for (const job of offered) this.#warmWorkers.record(job);
    const jobs = new Map(held.map((job) => [job.id, job]));
    const known = liveLeases.map((lease) => {
      const job = jobs.get(lease.id);
      return job ? { lease, job } : { lease: { ...lease, state: LeaseState.CANCELLED } };
    });
    return { session, leases: [...known, ...(await createOffers(this.#deps, offered))] };
  }

  /** A bot with `holds` calls again as soon as it has its reply, so jobs may be kept for its free slots. */
  #trackReturn({ report }: BotCall, { session, leases }: BotReply): void {
    const mayTakeMore = report.isAcceptingWork && !session.drained && leases.length < session.capacity;
    if (session.holds && mayTakeMore) this.#idleBots.expectReturn(toWaitingBot(session, leases.length));
    else this.#idleBots.cancelReturn(session.bot_id);
  }

  #trackPoll(sessionId: string, signal: AbortSignal): Disposable {
    this.#exclusivePolls.set(sessionId, signal);
    return {
      [Symbol.dispose]: () => {
        if (this.#exclusivePolls.get(sessionId) === signal) this.#exclusivePolls.delete(sessionId);
      },
    };
  }
}

function toWaitingBot({ bot_id, properties, capacity }: BotSessionRow, busySlots: number): WaitingBot {
  return { name: bot_id, worker: new WorkerPlatform(properties), slots: capacity, busySlots };
}

/** Whether a long poll should end, because there is something new to tell the bot or a newer call has replaced it. */
function hasNews({ liveLeases }: BotCall, { held, offered }: PollResult): boolean {
  return !held || held.length < liveLeases.length || offered.length > 0;
}
