import type { CapacityShortage } from './claims.ts';
import type { IdleBot } from './idle-bots.ts';

export interface JobWaiterOptions {
  /** Puts the bot among those that are woken for new jobs. */
  readonly registerIdle: () => IdleBot;
  /** Has it woken when this job changes. */
  readonly watchJob: (jobId: string) => Disposable;
}

/**
 * What wakes a waiting bot that has a free slot. While it is short of room, it leaves new jobs to other bots, and
 * watches the one that it is saving room for, which another may take.
 */
export class JobWaiter implements Disposable {
  readonly #options: JobWaiterOptions;
  #idle: IdleBot | undefined;
  #watched: { readonly jobId: string; readonly subscription: Disposable } | undefined;

  constructor(options: JobWaiterOptions) {
    this.#options = options;
    this.#idle = options.registerIdle();
  }

  /**
   * To be called just before the bot looks at the queue. Returns what to call if it gets nothing there, which says
   * whether it must look again: what it has only now begun to listen for may have happened already.
   */
  beginPoll(): (shortage: CapacityShortage | undefined) => boolean {
    const onEmptyPoll = this.#idle?.beginPoll();
    return (shortage) => {
      if (!shortage && onEmptyPoll) {
        onEmptyPoll();
        return false;
      }
      const jobId = shortage?.blockedJobId;
      if (jobId !== undefined && jobId === this.#watched?.jobId) return false;
      this[Symbol.dispose]();
      if (!shortage) this.#idle = this.#options.registerIdle();
      else if (jobId !== undefined) this.#watched = { jobId, subscription: this.#options.watchJob(jobId) };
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
