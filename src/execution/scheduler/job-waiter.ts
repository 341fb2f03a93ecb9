import type { IdleBot } from './idle-bots.ts';
import type { CapacityShortage } from './store/claims.ts';

export interface JobWaiterOptions {
  /** Adds the bot to those that are woken when a job is queued. */
  readonly registerIdle: () => IdleBot;
  /** Subscribes the bot to changes of one job. */
  readonly watchJob: (jobId: string) => Disposable;
}

/**
 * Manages the subscriptions that wake a long-polling bot (a worker) that has a free slot. It is in one of three states:
 *
 * - Normally the bot is registered as idle, and newly queued jobs wake it.
 * - If the next job needs more CPU or memory than the bot has left, the bot leaves new jobs to other bots. It watches
 *   that job instead, since the job may be cancelled or leased to another worker.
 * - If the bot has no capacity for any job, it subscribes to nothing.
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
   * Call this just before the bot polls the queue, and call the function that it returns if the poll leases no job.
   * That function updates the subscriptions. It returns true if it added one, in which case the bot must poll again at
   * once, because the event may have happened before the subscription began. `shortage` is set if the bot has too
   * little CPU or memory left, and its `blockedJobId` is the job that does not fit, or unset if no job would.
   */
  beginPoll(): (shortage: CapacityShortage | undefined) => boolean {
    const onEmptyPoll = this.#idle?.beginPoll();
    return (shortage) => {
      // The bot is registered as idle, and stays so.
      if (!shortage && onEmptyPoll) {
        onEmptyPoll();
        return false;
      }
      const jobId = shortage?.blockedJobId;
      if (jobId !== undefined && jobId === this.#watched?.jobId) return false;
      // The state changes, so end the current subscription. This object stays in use.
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
