import { forEachConcurrently } from '../../lib/async/batches.ts';
import { Wakeup } from '../../lib/async/wakeup.ts';
import { systemClock } from '../../lib/clock.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { MINUTE } from '../../lib/units.ts';
import { MAX_CAPACITY } from '../../protocol/lease-terms.ts';
import { type BotSession, type Lease, LeaseState } from '../../protocol/proto/bots.ts';
import { claimJobs, type Shortage } from './claims.ts';
import { IdleBots } from './idle-bots.ts';
import { attachLogs, jobsOfSession } from './jobs.ts';
import { isLeaving, isLive, offerLease, type Report, reconcileLeases, takesWork } from './leases.ts';
import { Offer } from './matching.ts';
import { acceptResult } from './results.ts';
import { type Scheduler, type Tx, topics } from './scheduler.ts';
import { beginTurn, closeSession, extendSession, openSession, requireSession } from './sessions.ts';
import { Standby } from './standby.ts';
import type { Job, Session } from './tables.ts';

export interface Poll {
  readonly caller: string;
  readonly signal: AbortSignal;
  /** Until the bot's deadline. */
  readonly timeLeftMs: number;
}

export interface Answer {
  readonly session: Session;
  /** Each lease that the bot should know of, with its job while the bot holds it. */
  readonly leases: readonly { readonly lease: Lease; readonly job?: Job }[];
}

interface Look extends Answer {
  /** Jobs that the bot does not know of yet. They are not among `leases`. */
  readonly offered: readonly Job[];
  readonly news: boolean;
  readonly contended?: boolean;
  readonly shortage?: Shortage;
}

/** Long enough for another transaction to commit. */
const CONTENTION_PAUSE = 50;
const LONGEST_POLL = 5 * MINUTE;
/** A poll ends this far into the time that it has, so that its answer arrives in time. */
const POLL_SHARE = 0.8;
const RESULTS_AT_ONCE = 8;

/** The server's side of each exchange with a bot: it takes in results, hands out work, and waits when there is none. */
export class Dispatcher implements Disposable {
  readonly #scheduler: Scheduler;
  readonly #idle = new IdleBots();
  readonly #subscription: Disposable;
  /** Sessions that have a call waiting here. */
  readonly #polls = new Map<string, AbortSignal>();

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler;
    this.#subscription = scheduler.db.subscribe(topics.queue(scheduler.pool), this.#idle.announce);
  }

  async join(instance: string, bot: BotSession, poll: Poll): Promise<Answer> {
    const { db, log } = this.#scheduler;
    const session = await db.transaction((tx) => openSession(this.#scheduler, tx, instance, bot));
    log.info({ worker: session.bot_id, slots: session.capacity }, 'a worker joined');
    // A bot whose updates are held has no use for waiting here, and is better off knowing that it has joined.
    return this.#answer(session, { ...bot, leases: [] }, takesWork(bot) && !session.holds ? poll : undefined);
  }

  async update(name: string, report: Report, poll: Poll): Promise<Answer> {
    const { bot } = report;
    if (bot.leases.length > 2 * MAX_CAPACITY) throw invalidArgument('bot_session.leases', 'there are too many');
    if (bot.leases.some(({ id }) => id.includes('\0'))) throw invalidArgument('bot_session.leases', 'an id has a NUL');
    const onlyAsks = takesWork(bot) && bot.leases.length === 0;
    const { session, completions } = await this.#transaction(async (tx) => {
      const session = await beginTurn(this.#scheduler, tx, name, bot);
      if (onlyAsks && !session.holds && this.#polls.get(session.id)?.aborted === false) {
        throw new KilnError(Code.ABORTED, 'another call of this session is waiting for work');
      }
      return { session, completions: await reconcileLeases(this.#scheduler, tx, session, report) };
    });
    await forEachConcurrently(completions, RESULTS_AT_ONCE, (completion) =>
      acceptResult(this.#scheduler, completion, poll.caller),
    );

    if (isLeaving(bot) && !bot.leases.some(isLive)) {
      await this.#transaction((tx) => closeSession(this.#scheduler, tx, session.id, 'the worker left'));
      this.#scheduler.log.info({ worker: session.bot_id }, 'a worker left');
      return { session, leases: [] };
    }
    const mayWait = session.holds ? bot.leases.every(isLive) : onlyAsks;
    return this.#answer(session, bot, mayWait ? poll : undefined);
  }

  [Symbol.dispose](): void {
    this.#subscription[Symbol.dispose]();
  }

  /** With a `poll`, waits until there is something to tell the bot. */
  async #answer(session: Session, bot: BotSession, poll: Poll | undefined): Promise<Answer> {
    const look = (): Promise<Look> => this.#transaction((tx) => this.#look(tx, session, bot));
    if (!poll) return this.#withOffers(await look());

    const { db, clock, limits, stopping } = this.#scheduler;
    const deadline = clock.now() + POLL_SHARE * Math.min(poll.timeLeftMs, limits.sessionTimeout, LONGEST_POLL);
    const news = new Wakeup();
    using _changes = db.subscribe(topics.session(session.id), news.ring);
    using _stop = news.ringOn(stopping);
    using _poll = this.#notePoll(session.id, poll.signal);
    const hasRoom = takesWork(bot) && bot.leases.length < session.capacity;
    using standby = hasRoom
      ? new Standby({
          enlist: () => this.#idle.enlist(new Offer(session.properties), news.ring),
          watch: (id) => db.subscribe(topics.job(id), news.ring),
        })
      : undefined;
    for (;;) {
      poll.signal.throwIfAborted();
      if (stopping.aborted) throw new KilnError(Code.UNAVAILABLE, 'the server is stopping');
      const gotNothing = standby?.look();
      const answer = await look();
      if (answer.news || clock.now() >= deadline) return await this.#withOffers(answer);
      if (gotNothing?.(answer.shortage)) continue;
      if (answer.contended) await news.wait(systemClock, CONTENTION_PAUSE, poll.signal);
      else await news.wait(clock, deadline - clock.now(), poll.signal);
    }
  }

  /** Leases what the bot has room for, and works out what it would be told now. */
  async #look(tx: Tx, asked: Session, bot: BotSession): Promise<Look> {
    const live = bot.leases.filter(isLive);
    const present = await requireSession(tx, asked.id);
    // A later update has taken over, and all news goes there.
    if (present.turn !== asked.turn) {
      return { session: present, leases: live.map((lease) => ({ lease })), offered: [], news: true };
    }

    const held = new Map((await jobsOfSession(tx, asked.id)).map((job) => [job.id, job]));
    const listed = new Set(bot.leases.map(({ id }) => id));
    const offered = [...held.values()].filter(({ id }) => !listed.has(id));
    const count = asked.capacity - live.length - offered.length;
    const mayClaim = count > 0 && takesWork(bot) && !this.#scheduler.stopping.aborted;
    const claim = { session: asked, count, except: listed, held: [...held.values()] };
    const claimed = mayClaim ? await claimJobs(this.#scheduler, tx, claim) : undefined;
    offered.push(...(claimed?.jobs ?? []));
    const known = live.map((lease) => {
      const job = held.get(lease.id);
      return job ? { lease, job } : { lease: { ...lease, state: LeaseState.CANCELLED } };
    });
    return {
      session: await extendSession(this.#scheduler, tx, asked),
      leases: known,
      offered,
      news: offered.length > 0 || known.some(({ job }) => !job),
      contended: claimed?.contended,
      shortage: claimed?.shortage,
    };
  }

  async #withOffers({ session, leases, offered }: Look): Promise<Answer> {
    const jobs = await Promise.all(offered.map((job) => attachLogs(this.#scheduler, job)));
    return { session, leases: [...leases, ...jobs.map((job) => ({ lease: offerLease(job), job }))] };
  }

  #notePoll(sessionId: string, signal: AbortSignal): Disposable {
    this.#polls.set(sessionId, signal);
    return {
      [Symbol.dispose]: () => {
        if (this.#polls.get(sessionId) === signal) this.#polls.delete(sessionId);
      },
    };
  }

  /** None of this need outlast a power cut: a lease that the server forgot is cancelled, and its job is queued. */
  #transaction<T>(work: (tx: Tx) => Promise<T>): Promise<T> {
    return this.#scheduler.db.transaction(work, { sync: false });
  }
}
