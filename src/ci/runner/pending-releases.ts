import { errorMessage } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';

/** Workspaces that are being saved or cleared away, after their runs have been reported. */
export class PendingReleases implements AsyncDisposable {
  readonly #pending = new Map<Promise<void>, string>();
  readonly #slots: number;
  readonly #log: Logger;

  constructor(slots: number, log: Logger) {
    this.#slots = slots;
    this.#log = log;
  }

  add(key: string, release: Promise<void>): void {
    const settled: Promise<void> = release
      .catch((error) => this.#log.warn(`cannot save or clear away a workspace: ${errorMessage(error)}`))
      .finally(() => this.#pending.delete(settled));
    this.#pending.set(settled, key);
  }

  /** Waits for those of this key, whose snapshots the next run wants, and until fewer are left than there are slots. */
  async waitForCapacity(key: string): Promise<void> {
    await Promise.all([...this.#pending].flatMap(([settled, pendingKey]) => (pendingKey === key ? settled : [])));
    while (this.#pending.size >= this.#slots) await Promise.race(this.#pending.keys());
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#pending.keys());
  }
}
