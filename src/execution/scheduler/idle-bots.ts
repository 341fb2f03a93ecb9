import type { WorkerPlatform } from './matching.ts';

/** A bot's call that waits for work. */
export interface IdleBot extends Disposable {
  /** To be called just before the bot looks at the queue. Returns what to call if it finds nothing there. */
  beginPoll(): () => void;
}

interface Registration {
  readonly worker: WorkerPlatform;
  readonly wake: () => void;
  /** The platforms that it was woken for, and has not since found empty. */
  readonly pendingPlatforms: Set<string>;
}

/**
 * Wakes one bot for each queued job, not the whole fleet. A bot that stops waiting may have left that job behind, so
 * it wakes the next; the chain ends at the first that finds nothing.
 */
export class IdleBots {
  /** The one that was woken longest ago is first. */
  readonly #bots = new Set<Registration>();

  /** With no platform, anything may have been queued, and every bot looks. */
  readonly notifyQueued = (platform: string): void => {
    if (platform === '') {
      for (const { wake } of this.#bots) wake();
      return;
    }
    for (const bot of this.#bots) {
      if (!bot.worker.fits(platform)) continue;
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
