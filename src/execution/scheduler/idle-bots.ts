import type { WorkerPlatform } from './matching.ts';

/** The registration of a bot (a worker) whose long poll is waiting for work. Dispose of it when the wait ends. */
export interface IdleBot extends Disposable {
  /** Call this just before the bot polls the queue, and call the function that it returns if the poll finds no job. */
  beginPoll(): () => void;
}

interface Registration {
  readonly worker: WorkerPlatform;
  readonly wake: () => void;
  /** The platforms of the jobs that the bot was woken for, and has not yet started to poll for. */
  readonly pendingPlatforms: Set<string>;
}

/**
 * The bots that are waiting for work in this process. Each queued job wakes one matching bot, not the whole fleet.
 *
 * A woken bot may stop waiting without taking that job, because it took another or its call ended. It therefore passes
 * its wake-up on to the next matching bot. The chain ends at the first bot that finds nothing in the queue.
 */
export class IdleBots {
  /** Ordered from the least recently woken bot to the most recently woken. */
  readonly #bots = new Set<Registration>();

  /** Wakes one bot that matches `platform`. An empty platform means that anything may be queued, and wakes them all. */
  readonly notifyQueued = (platform: string): void => {
    if (platform === '') {
      for (const { wake } of this.#bots) wake();
      return;
    }
    for (const bot of this.#bots) {
      if (!bot.worker.fits(platform)) continue;
      // Move the bot to the end of the order, so that the next job wakes a different one.
      this.#bots.delete(bot);
      this.#bots.add(bot);
      bot.pendingPlatforms.add(platform);
      bot.wake();
      return;
    }
  };

  register(worker: WorkerPlatform, wake: () => void): IdleBot {
    const bot: Registration = { worker, wake, pendingPlatforms: new Set() };
    this.#bots.add(bot);
    // The platforms of the wake-ups that the bot is polling for. They are passed on unless a poll comes back empty.
    let pollingPlatforms: string[] = [];
    return {
      beginPoll: () => {
        pollingPlatforms = [...pollingPlatforms, ...bot.pendingPlatforms];
        bot.pendingPlatforms.clear();
        return () => {
          pollingPlatforms = [];
        };
      },
      [Symbol.dispose]: () => {
        this.#bots.delete(bot);
        for (const platform of new Set([...pollingPlatforms, ...bot.pendingPlatforms])) this.notifyQueued(platform);
      },
    };
  }
}
