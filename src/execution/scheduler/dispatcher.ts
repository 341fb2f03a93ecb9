import { forEachConcurrently } from '../../lib/async/batches.ts';
import { Notifier } from '../../lib/async/notifier.ts';
import { systemClock } from '../../lib/clock.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { MINUTE } from '../../lib/units.ts';
import { MAX_CAPACITY } from '../../protocol/bots-extensions.ts';
import { type BotSession, type Lease, LeaseState } from '../../protocol/proto/bots.ts';
import { type CapacityShortage, claimJobs } from './claims.ts';
import { type SchedulerDeps, type SchedulerTx, schedulerTopics } from './deps.ts';
import { IdleBots } from './idle-bots.ts';
import { JobWaiter } from './job-waiter.ts';
import { attachLogs, lockSessionJobs } from './jobs.ts';
import {
  type BotReport,
  createPendingLease,
  isAcceptingWork,
  isLeaseLive,
  isTerminating,
  reconcileLeases,
} from './leases.ts';
import { WorkerPlatform } from './matching.ts';
import { acceptResult } from './results.ts';
import { closeBotSession, extendBotSession, lockOpenSession, openBotSession, recordSessionUpdate } from './sessions.ts';
import type { BotSessionRow, Job } from './tables.ts';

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

interface PollResult extends BotReply {
  /** Jobs that are leased to the bot but that it did not report. They are not included in `leases`. */
  readonly offered: readonly Job[];
  /** Whether the long poll should end, because there is something new to tell the bot or a newer call replaced it. */
  readonly changed: boolean;
  /** Whether a matching job was locked or reserved for another bot. Nothing announces its release, so poll again. */
  readonly contended?: boolean;
  /** Set if the bot has a free slot, but too little CPU or memory left for the next job. */
  readonly shortage?: CapacityShortage;
}

/** How soon to poll again after skipping a locked job. It is long enough for another transaction to commit. */
const CONTENTION_RETRY_MS = 50;
const MAX_POLL_DURATION = 5 * MINUTE;
/** A long poll uses only this fraction of the time available, so that its response arrives before the deadline. */
const POLL_DEADLINE_FRACTION = 0.8;
const MAX_CONCURRENT_RESULTS = 8;

/**
 * The logic behind the Bots service. For each call from a bot (a worker) it records the reported lease states and
 * results, leases new jobs, and long-polls when there is nothing to tell the bot.
 *
 * `session.holds` is set for a bot that long-polls even while it runs actions, as Kiln's workers do. Such a bot ends a
 * poll by sending its next update. Other bots long-poll only while they are idle.
 */
export class Dispatcher implements Disposable {
  readonly #deps: SchedulerDeps;
  readonly #idleBots = new IdleBots();
  readonly #subscription: Disposable;
  /** The abort signal of each long poll that is waiting in this process, by session id. */
  readonly #activePolls = new Map<string, AbortSignal>();

  constructor(deps: SchedulerDeps) {
    this.#deps = deps;
    this.#subscription = deps.db.subscribe(schedulerTopics.queue(deps.pool), this.#idleBots.notifyQueued);
  }

  async createSession(instance: string, bot: BotSession, options: BotPollOptions): Promise<BotReply> {
    const { db, log } = this.#deps;
    const session = await db.transaction((tx) => openBotSession(this.#deps, tx, instance, bot));
    log.info({ worker: session.bot_id, slots: session.capacity }, 'a worker joined');
    // A bot with `holds` is answered immediately, so that it knows it has joined. It waits in its next call.
    const mayWait = isAcceptingWork(bot) && !session.holds;
    return this.#reply(session, { ...bot, leases: [] }, mayWait ? options : undefined);
  }

  async updateSession(name: string, report: BotReport, options: BotPollOptions): Promise<BotReply> {
    const { bot } = report;
    // An update lists ended leases as well as running ones, so it may list more than the bot's capacity.
    if (bot.leases.length > 2 * MAX_CAPACITY) {
      throw invalidArgument(
        'bot_session.leases',
        `an update can list at most ${2 * MAX_CAPACITY} leases; this limit is fixed`,
      );
    }
    if (bot.leases.some(({ id }) => id.includes('\0'))) {
      throw invalidArgument('bot_session.leases', 'a lease id contains a NUL character');
    }
    const isIdle = isAcceptingWork(bot) && bot.leases.length === 0;
    const { session, completions } = await this.#transaction(async (tx) => {
      const session = await recordSessionUpdate(this.#deps, tx, name, bot);
      const isAlreadyPolling = this.#activePolls.get(session.id)?.aborted === false;
      if (isIdle && !session.holds && isAlreadyPolling) {
        throw new KilnError(Code.ABORTED, 'another call of this session is waiting for work');
      }
      return { session, completions: await reconcileLeases(this.#deps, tx, session, report) };
    });
    await forEachConcurrently(completions, MAX_CONCURRENT_RESULTS, (completion) =>
      acceptResult(this.#deps, completion, options.caller),
    );

    if (isTerminating(bot) && !bot.leases.some(isLeaseLive)) {
      await this.#transaction((tx) => closeBotSession(this.#deps, tx, session.id, 'the worker left'));
      this.#deps.log.info({ worker: session.bot_id }, 'a worker left');
      return { session, leases: [] };
    }
    // An update that reports an ended lease is always answered immediately.
    const mayWait = session.holds ? bot.leases.every(isLeaseLive) : isIdle;
    return this.#reply(session, bot, mayWait ? options : undefined);
  }

  [Symbol.dispose](): void {
    this.#subscription[Symbol.dispose]();
  }

  /** Computes the reply to a bot's call. With `options`, it long-polls until something changes or time runs out. */
  async #reply(session: BotSessionRow, bot: BotSession, options: BotPollOptions | undefined): Promise<BotReply> {
    const pollOnce = (): Promise<PollResult> => this.#transaction((tx) => this.#pollOnce(tx, session, bot));
    if (!options) return this.#toReply(await pollOnce());

    const { db, clock, limits, stopping } = this.#deps;
    const deadline =
      clock.now() + POLL_DEADLINE_FRACTION * Math.min(options.timeLeftMs, limits.sessionTimeout, MAX_POLL_DURATION);
    const notifier = new Notifier();
    using _changes = db.subscribe(schedulerTopics.session(session.id), notifier.notify);
    using _stop = notifier.notifyOnAbort(stopping);
    using _poll = this.#trackPoll(session.id, options.signal);
    const hasFreeSlot = isAcceptingWork(bot) && bot.leases.length < session.capacity;
    using waiter = hasFreeSlot
      ? new JobWaiter({
          registerIdle: () => this.#idleBots.register(new WorkerPlatform(session.properties), notifier.notify),
          watchJob: (id) => db.subscribe(schedulerTopics.job(id), notifier.notify),
        })
      : undefined;
    for (;;) {
      options.signal.throwIfAborted();
      if (stopping.aborted) throw new KilnError(Code.UNAVAILABLE, 'the server is stopping');
      // `waiter` subscribes to whatever could give this bot a job. `onEmptyPoll` updates that after a poll finds none.
      const onEmptyPoll = waiter?.beginPoll();
      const result = await pollOnce();
      if (result.changed || clock.now() >= deadline) return await this.#toReply(result);
      const hasNewSubscription = onEmptyPoll?.(result.shortage);
      // The event may have happened just before the subscription began, so look again before waiting.
      if (hasNewSubscription) continue;
      // This pause waits for another transaction, which takes real time even when a test has replaced `clock`.
      if (result.contended) await notifier.wait(systemClock, CONTENTION_RETRY_MS, options.signal);
      else await notifier.wait(clock, deadline - clock.now(), options.signal);
    }
  }

  /**
   * Leases as many jobs as the bot has capacity for, extends its session, and returns the current state of its leases.
   */
  async #pollOnce(tx: SchedulerTx, session: BotSessionRow, bot: BotSession): Promise<PollResult> {
    const live = bot.leases.filter(isLeaseLive);
    const current = await lockOpenSession(tx, session.id);
    // `turn` counts the session's updates. If a newer update has arrived, its reply will carry any changes, so this
    // call just echoes the bot's leases.
    if (current.turn !== session.turn) {
      return { session: current, leases: live.map((lease) => ({ lease })), offered: [], changed: true };
    }

    const leased = new Map((await lockSessionJobs(tx, session.id)).map((job) => [job.id, job]));
    const reportedIds = new Set(bot.leases.map(({ id }) => id));
    const offered = [...leased.values()].filter(({ id }) => !reportedIds.has(id));
    const freeSlots = session.capacity - live.length - offered.length;
    const mayClaim = freeSlots > 0 && isAcceptingWork(bot) && !this.#deps.stopping.aborted;
    const claim = { session, count: freeSlots, excludedJobIds: reportedIds, leasedJobs: [...leased.values()] };
    const claimed = mayClaim ? await claimJobs(this.#deps, tx, claim) : undefined;
    offered.push(...(claimed?.jobs ?? []));
    const known = live.map((lease) => {
      const job = leased.get(lease.id);
      return job ? { lease, job } : { lease: { ...lease, state: LeaseState.CANCELLED } };
    });
    return {
      session: await extendBotSession(this.#deps, tx, session),
      leases: known,
      offered,
      changed: offered.length > 0 || known.some(({ job }) => !job),
      contended: claimed?.contended,
      shortage: claimed?.shortage,
    };
  }

  async #toReply({ session, leases, offered }: PollResult): Promise<BotReply> {
    const jobs = await Promise.all(offered.map((job) => attachLogs(this.#deps, job)));
    return { session, leases: [...leases, ...jobs.map((job) => ({ lease: createPendingLease(job), job }))] };
  }

  #trackPoll(sessionId: string, signal: AbortSignal): Disposable {
    this.#activePolls.set(sessionId, signal);
    return {
      [Symbol.dispose]: () => {
        if (this.#activePolls.get(sessionId) === signal) this.#activePolls.delete(sessionId);
      },
    };
  }

  /**
   * Runs a transaction without waiting for the disk. Losing one in a power cut is harmless: the job is queued again,
   * and the lease that the server forgot is cancelled when the bot reports it.
   */
  #transaction<T>(work: (tx: SchedulerTx) => Promise<T>): Promise<T> {
    return this.#deps.db.transaction(work, { sync: false });
  }
}
