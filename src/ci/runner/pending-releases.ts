import { errorMessage } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';

/**
 * Tracks the workspaces that are being released (saved as snapshots, or cleaned up) in the background, after their CI
 * runs have finished. Disposal waits for all of them.
 */
export class PendingReleases implements AsyncDisposable {
  /** Maps each release in progress to its workspace key. Runs with the same key may reuse each other's workspaces. */
  readonly #pending = new Map<Promise<void>, string>();
  /** The number of runs that the runner executes at once. */
  readonly #slots: number;
  readonly #log: Logger;

  constructor(slots: number, log: Logger) {
    this.#slots = slots;
    this.#log = log;
  }

  add(key: string, release: Promise<void>): void {
    const settled: Promise<void> = release
      .catch((error) => this.#log.warn(`cannot save or clean up a workspace: ${errorMessage(error)}`))
      .finally(() => this.#pending.delete(settled));
    this.#pending.set(settled, key);
  }

  /**
   * Waits for the releases with this key, since the next run wants their snapshots. Then waits until there are fewer
   * pending releases than slots, which bounds the number of open workspaces.
   */
  async waitForCapacity(key: string): Promise<void> {
    await Promise.all([...this.#pending].flatMap(([settled, pendingKey]) => (pendingKey === key ? settled : [])));
    while (this.#pending.size >= this.#slots) await Promise.race(this.#pending.keys());
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#pending.keys());
  }
}
