import type { Offer } from './matching.ts';

/** A bot's call that waits for work. */
export interface IdleBot extends Disposable {
  /** To be called just before the bot looks at the queue. Returns what to call if it finds nothing there. */
  look(): () => void;
}

interface Waiter {
  readonly offer: Offer;
  readonly wake: () => void;
  /** The platforms that it was woken for, and has not since found empty. */
  readonly owed: Set<string>;
}

/**
 * Wakes one bot for each queued job, not the whole fleet. A bot that stops waiting may have left that job behind, so
 * it wakes the next; the chain ends at the first that finds nothing.
 */
export class IdleBots {
  /** The one that was woken longest ago is first. */
  readonly #waiters = new Set<Waiter>();

  /** With no platform, anything may have been queued, and every bot looks. */
  readonly announce = (platform: string): void => {
    if (platform === '') {
      for (const { wake } of this.#waiters) wake();
      return;
    }
    for (const waiter of this.#waiters) {
      if (!waiter.offer.fits(platform)) continue;
      this.#waiters.delete(waiter);
      this.#waiters.add(waiter);
      waiter.owed.add(platform);
      waiter.wake();
      return;
    }
  };

  enlist(offer: Offer, wake: () => void): IdleBot {
    const waiter: Waiter = { offer, wake, owed: new Set() };
    this.#waiters.add(waiter);
    let unanswered: string[] = [];
    return {
      look: () => {
        unanswered = [...unanswered, ...waiter.owed];
        waiter.owed.clear();
        return () => {
          unanswered = [];
        };
      },
      [Symbol.dispose]: () => {
        this.#waiters.delete(waiter);
        for (const platform of new Set([...unanswered, ...waiter.owed])) this.announce(platform);
      },
    };
  }
}
