import type { Clock } from '../../lib/clock.ts';
import type { WarmWorkers } from './affinity.ts';
import type { WorkerPlatform } from './matching.ts';
import { hasMoreMemory, isTightFit } from './sizes.ts';
import type { Reservations } from './store/warm-jobs.ts';
import type { QueuedJobNotice } from './topics.ts';

/** The registration of a bot (a worker) whose long poll is waiting for work. Dispose of it when the wait ends. */
export interface IdleBot extends Disposable {
  /** Call this just before the bot polls the queue, and call the function that it returns if the poll finds no job. */
  beginPoll(): () => void;
}

export interface WaitingBot {
  readonly name: string;
  readonly worker: WorkerPlatform;
  readonly slots: number;
  readonly busySlots: number;
}

interface Registration extends WaitingBot {
  /** It is absent while the bot is between two calls. */
  readonly wake: (() => void) | undefined;
  /** The platforms of the jobs that the bot was woken for, and has not yet started to poll for. */
  readonly pendingPlatforms: Set<string>;
  /** The jobs that other bots leave to this one, until it has polled for them. */
  readonly reservedJobIds: Set<string>;
}

/** A warm bot is preferred only while its share of busy slots exceeds that of the next bot in line by at most this. */
const MAX_EXTRA_LOAD = 0.5;
const MAX_RESERVATIONS = 64;
/** How long a job may be reserved for a bot that is between two calls. */
const RETURN_WAIT_MS = 50;

/**
 * The bots that are waiting for work in this process. Each queued job wakes one matching bot, not the whole fleet.
 *
 * A woken bot may stop waiting without taking that job, because it took another or its call ended. It therefore passes
 * its wake-up on to the next matching bot. The chain ends at the first bot that finds nothing in the queue.
 */
export class IdleBots {
  /** Ordered from the least recently woken bot to the most recently woken. */
  readonly #bots = new Set<Registration>();
  /** This also has the bots that are between two calls. */
  readonly #botsByName = new Map<string, Registration>();
  readonly #reservations = new Map<string, Registration>();
  readonly #warmWorkers: WarmWorkers;
  readonly #clock: Clock;
  #lastAnnouncedId = '';

  constructor(warmWorkers: WarmWorkers, clock: Clock) {
    this.#clock = clock;
    this.#warmWorkers = warmWorkers;
  }

  /** Wakes one bot that matches `platform`. An empty platform means that anything may be queued, and wakes them all. */
  readonly notifyQueued = (platform: string): void => {
    if (platform === '') {
      for (const { wake } of this.#bots) wake?.();
      return;
    }
    const bot = this.#findNextInLine(platform);
    if (bot) this.#wake(bot, platform);
  };

  /**
   * Wakes the warmest bot for a job (see affinity.ts), and reserves the job for it. The job never waits for a busy bot,
   * and the reservation lasts for one poll.
   */
  notifyQueuedWithAffinity({ id, platform, affinity, learned_memory }: QueuedJobNotice): void {
    if (id > this.#lastAnnouncedId) this.#lastAnnouncedId = id;
    const next = this.#findNextInLine(platform);
    if (!next) return;
    const maxLoad = getLoad(next) + MAX_EXTRA_LOAD;
    const warm = [...this.#warmWorkers.score(affinity)].flatMap(([name, score]) => {
      const bot = this.#botsByName.get(name);
      return bot && getLoad(bot) < 1 && getLoad(bot) <= maxLoad ? { bot, score } : [];
    });
    const best = warm
      .sort((a, b) => b.score - a.score || getLoad(a.bot) - getLoad(b.bot))
      .find(({ bot: { worker } }) => worker.fits(platform) && !isTightFit(learned_memory, worker.size))?.bot;
    if (best && this.#reservations.size < MAX_RESERVATIONS) this.#reserve(best, id);
    this.#wake(best ?? next, platform);
  }

  /** Passes on the wake-ups for the jobs that `worker` left to bots with more memory. */
  notifyLarger(worker: WorkerPlatform, platforms: readonly string[]): void {
    const larger = [...this.#bots].filter((bot) => hasMoreMemory(bot.worker.size, worker.size));
    for (const platform of new Set(platforms)) {
      const bot = larger.find((other) => other.worker.fits(platform));
      if (bot) this.#wake(bot, platform);
    }
  }

  /** Says which jobs a bot must leave to other bots. */
  getReservations(name: string): Reservations {
    const jobIds = [...this.#reservations].flatMap(([id, bot]) => (bot.name === name ? [] : id));
    return { jobIds, lastAnnouncedId: this.#lastAnnouncedId };
  }

  /**
   * Keeps a bot eligible for the jobs that it is warm for, until its next call or for a moment. A build's next action
   * often arrives just after the last one's result, when the bot that ran it has yet to call again.
   */
  expectReturn(waiting: WaitingBot): void {
    if (this.#botsByName.get(waiting.name)?.wake) return;
    const bot = this.#add(waiting, undefined);
    this.#clock.after(RETURN_WAIT_MS, () => this.#remove(bot, []));
  }

  /** Undoes `expectReturn`, and lets other bots take the jobs that were kept for this one. */
  cancelReturn(name: string): void {
    const bot = this.#botsByName.get(name);
    if (bot && !bot.wake) this.#remove(bot, []);
  }

  register(waiting: WaitingBot, wake: () => void): IdleBot {
    const bot = this.#add(waiting, wake);
    this.#bots.add(bot);
    // The platforms of the wake-ups that the bot is polling for. They are passed on unless a poll comes back empty.
    let pollingPlatforms: string[] = [];
    return {
      beginPoll: () => {
        pollingPlatforms = [...pollingPlatforms, ...bot.pendingPlatforms];
        bot.pendingPlatforms.clear();
        const pollingJobIds = [...bot.reservedJobIds];
        return () => {
          pollingPlatforms = [];
          this.#release(bot, pollingJobIds);
        };
      },
      [Symbol.dispose]: () => this.#remove(bot, pollingPlatforms),
    };
  }

  #add(waiting: WaitingBot, wake: Registration['wake']): Registration {
    const bot: Registration = { ...waiting, wake, pendingPlatforms: new Set(), reservedJobIds: new Set() };
    const earlier = this.#botsByName.get(bot.name);
    this.#botsByName.set(bot.name, bot);
    // A bot that was between calls takes over what was kept for it.
    if (earlier && !earlier.wake) {
      for (const platform of earlier.pendingPlatforms) bot.pendingPlatforms.add(platform);
      for (const id of earlier.reservedJobIds) this.#reserve(bot, id);
      earlier.pendingPlatforms.clear();
      earlier.reservedJobIds.clear();
    }
    return bot;
  }

  #remove(bot: Registration, pollingPlatforms: readonly string[]): void {
    this.#bots.delete(bot);
    if (this.#botsByName.get(bot.name) === bot) this.#botsByName.delete(bot.name);
    this.#release(bot, [...bot.reservedJobIds]);
    for (const platform of new Set([...pollingPlatforms, ...bot.pendingPlatforms])) this.notifyQueued(platform);
    bot.pendingPlatforms.clear();
  }

  #findNextInLine(platform: string): Registration | undefined {
    for (const bot of this.#bots) if (bot.worker.fits(platform)) return bot;
    return undefined;
  }

  #wake(bot: Registration, platform: string): void {
    // Move the bot to the end of the order, so that the next job wakes a different one.
    if (this.#bots.delete(bot)) this.#bots.add(bot);
    bot.pendingPlatforms.add(platform);
    bot.wake?.();
  }

  #reserve(bot: Registration, jobId: string): void {
    bot.reservedJobIds.add(jobId);
    this.#reservations.set(jobId, bot);
  }

  #release(bot: Registration, jobIds: readonly string[]): void {
    for (const id of jobIds) {
      bot.reservedJobIds.delete(id);
      this.#reservations.delete(id);
    }
  }
}

/** Returns the share of a bot's slots that are busy or about to be. */
function getLoad({ slots, busySlots, reservedJobIds }: Registration): number {
  return (busySlots + reservedJobIds.size) / slots;
}
