import type { Shortage } from './claims.ts';
import type { IdleBot } from './idle-bots.ts';

export interface StandbyOptions {
  /** Puts the bot among those that are woken for new jobs. */
  readonly enlist: () => IdleBot;
  /** Has it woken when this job changes. */
  readonly watch: (jobId: string) => Disposable;
}

/**
 * What wakes a waiting bot that has a free slot. While it is short of room, it leaves new jobs to other bots, and
 * watches the one that it is saving room for, which another may take.
 */
export class Standby implements Disposable {
  readonly #options: StandbyOptions;
  #idle: IdleBot | undefined;
  #watched: { readonly jobId: string; readonly subscription: Disposable } | undefined;

  constructor(options: StandbyOptions) {
    this.#options = options;
    this.#idle = options.enlist();
  }

  /**
   * To be called just before the bot looks at the queue. Returns what to call if it gets nothing there, which says
   * whether it must look again: what it has only now begun to listen for may have happened already.
   */
  look(): (shortage: Shortage | undefined) => boolean {
    const foundNothing = this.#idle?.look();
    return (shortage) => {
      if (!shortage && foundNothing) {
        foundNothing();
        return false;
      }
      const jobId = shortage?.savingFor;
      if (jobId !== undefined && jobId === this.#watched?.jobId) return false;
      this[Symbol.dispose]();
      if (!shortage) this.#idle = this.#options.enlist();
      else if (jobId !== undefined) this.#watched = { jobId, subscription: this.#options.watch(jobId) };
      return !shortage || jobId !== undefined;
    };
  }

  [Symbol.dispose](): void {
    this.#idle?.[Symbol.dispose]();
    this.#watched?.subscription[Symbol.dispose]();
    this.#idle = undefined;
    this.#watched = undefined;
  }
}
