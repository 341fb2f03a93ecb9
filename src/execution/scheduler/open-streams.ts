import { createBatcher } from '../../lib/async/batcher.ts';
import { errorMessage } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import type { SchedulerDeps } from './deps.ts';
import type { StreamState } from './store/abandonment.ts';
import { MAX_OPERATIONS_PER_STEP } from './store/cancellation.ts';

/** How a stream ended. It is `done` if its operation is, and there is then nothing to record. */
export type StreamEnd = Exclude<StreamState, 'open'> | 'done';

const RETRY_INTERVAL = SECOND;

/**
 * Counts this process's open streams on each operation (Execute request) that needs one, and keeps the job store told:
 * see store/abandonment.ts. A write that fails is repeated, with the state as it is by then.
 */
export class OpenStreams implements Disposable {
  readonly #deps: SchedulerDeps;
  readonly #counts = new Map<string, number>();
  /** The operations that have no stream left, until that is recorded. Each is in the queue, which bounds them. */
  readonly #ended = new Map<string, Exclude<StreamEnd, 'done'>>();
  readonly #failedIds = new Set<string>();
  #cancelRetry: (() => void) | undefined;
  #isFailing = false;

  /** Records an operation's current state. It resolves after the first attempt, even if that fails. */
  readonly record = createBatcher(MAX_OPERATIONS_PER_STEP, (ids: string[]) => this.#write(ids));

  constructor(deps: SchedulerDeps) {
    this.#deps = deps;
  }

  add(id: string): void {
    this.#counts.set(id, (this.#counts.get(id) ?? 0) + 1);
  }

  remove(id: string, end: StreamEnd): void {
    const remaining = (this.#counts.get(id) ?? 0) - 1;
    if (remaining > 0) {
      this.#counts.set(id, remaining);
      return;
    }
    this.#counts.delete(id);
    // The operations of a server that stops get their deadlines when its row in `kiln_watchers` expires.
    if (end === 'done' || this.#deps.stopping.aborted) return;
    this.#ended.set(id, end);
    void this.record(id);
  }

  [Symbol.dispose](): void {
    this.#cancelRetry?.();
  }

  async #write(ids: readonly string[]): Promise<void> {
    const { store, clock, log, stopping } = this.#deps;
    const idsByState: Record<StreamState, string[]> = { open: [], cancelled: [], disconnected: [] };
    for (const id of ids) {
      const state = this.#counts.has(id) ? 'open' : this.#ended.get(id);
      if (state) idsByState[state].push(id);
      this.#ended.delete(id);
    }
    try {
      await store.recordStreams(idsByState);
      this.#isFailing = false;
    } catch (error) {
      if (stopping.aborted) return;
      if (!this.#isFailing) log.warn(`cannot record who waits for operations; retrying: ${errorMessage(error)}`);
      this.#isFailing = true;
      for (const end of ['cancelled', 'disconnected'] as const) {
        for (const id of idsByState[end]) if (!this.#ended.has(id)) this.#ended.set(id, end);
      }
      for (const id of ids) this.#failedIds.add(id);
      this.#cancelRetry ??= clock.after(RETRY_INTERVAL, () => this.#retry());
    }
  }

  #retry(): void {
    this.#cancelRetry = undefined;
    for (const id of this.#failedIds) void this.record(id);
    this.#failedIds.clear();
  }
}
