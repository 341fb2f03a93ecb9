import { errorMessage } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';

/**
 * Tracks the saving and cleaning of workspaces, which goes on in the background after their CI runs have finished. No
 * run waits for it. Disposal does.
 */
export class PendingReleases implements AsyncDisposable {
  readonly #pending = new Set<Promise<unknown>>();
  readonly #log: Logger;

  constructor(log: Logger) {
    this.#log = log;
  }

  add(release: Promise<unknown>): void {
    const settled: Promise<unknown> = release
      .catch((error) => this.#log.warn(`cannot save or clean up a workspace: ${errorMessage(error)}`))
      .finally(() => this.#pending.delete(settled));
    this.#pending.add(settled);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    // One release may start another.
    while (this.#pending.size > 0) await Promise.all(this.#pending);
  }
}
