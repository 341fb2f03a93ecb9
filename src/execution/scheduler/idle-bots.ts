import type { WarmWorkers } from './affinity.ts';
import type { WorkerPlatform } from './matching.ts';
import { isTightFit } from './sizes.ts';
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
  readonly wake: () => void;
}

interface Registration extends WaitingBot {
  /** The platforms of the jobs that the bot was woken for, and has not yet started to poll for. */
  readonly pendingPlatforms: Set<string>;
  /** The jobs that other bots leave to this one, until it has polled for them. */
  readonly reservedJobIds: Set<string>;
}

/** A warm bot is preferred only while its share of busy slots exceeds that of the next bot in line by at most this. */
const MAX_EXTRA_LOAD = 0.5;
const MAX_RESERVATIONS = 64;

/**
 * The bots that are waiting for work in this process. Each queued job wakes one matching bot, not the whole fleet.
 *
 * A woken bot may stop waiting without taking that job, because it took another or its call ended. It therefore passes
 * its wake-up on to the next matching bot. The chain ends at the first bot that finds nothing in the queue.
 */
export class IdleBots {
  /** Ordered from the least recently woken bot to the most recently woken. */
  readonly #bots = new Set<Registration>();
  readonly #botsByName = new Map<string, Registration>();
  readonly #reservations = new Map<string, Registration>();
  readonly #warmWorkers: WarmWorkers;

  constructor(warmWorkers: WarmWorkers) {
    this.#warmWorkers = warmWorkers;
  }

  /** Wakes one bot that matches `platform`. An empty platform means that anything may be queued, and wakes them all. */
  readonly notifyQueued = (platform: string): void => {
    if (platform === '') {
      for (const { wake } of this.#bots) wake();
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
    if (best && this.#reservations.size < MAX_RESERVATIONS) {
      this.#reservations.set(id, best);
      best.reservedJobIds.add(id);
    }
    this.#wake(best ?? next, platform);
  }

  /** Lists the jobs that a bot must leave to other bots. */
  listReservedForOthers(name: string): string[] {
    return [...this.#reservations].flatMap(([id, bot]) => (bot.name === name ? [] : id));
  }

  register(waiting: WaitingBot): IdleBot {
    const bot: Registration = { ...waiting, pendingPlatforms: new Set(), reservedJobIds: new Set() };
    this.#bots.add(bot);
    this.#botsByName.set(bot.name, bot);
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
      [Symbol.dispose]: () => {
        this.#bots.delete(bot);
        if (this.#botsByName.get(bot.name) === bot) this.#botsByName.delete(bot.name);
        this.#release(bot, [...bot.reservedJobIds]);
        for (const platform of new Set([...pollingPlatforms, ...bot.pendingPlatforms])) this.notifyQueued(platform);
      },
    };
  }

  #findNextInLine(platform: string): Registration | undefined {
    for (const bot of this.#bots) if (bot.worker.fits(platform)) return bot;
    return undefined;
  }

  #wake(bot: Registration, platform: string): void {
    // Move the bot to the end of the order, so that the next job wakes a different one.
    this.#bots.delete(bot);
    this.#bots.add(bot);
    bot.pendingPlatforms.add(platform);
    bot.wake();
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
