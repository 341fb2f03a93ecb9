import { create, type MessageInitShape } from '@bufbuild/protobuf';
import type { AnySchema } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { type Lease, LeaseSchema, LeaseState } from '../../protocol/proto/bots.ts';
import { errorToStatus } from '../../protocol/status.ts';

/** How a lease's work ended. It can have both a result and an error, as after a timeout. */
export interface LeaseOutcome {
  readonly result?: MessageInitShape<typeof AnySchema>;
  readonly error?: KilnError;
}

/** Does the work of a lease. It must never reject, and must end soon after `signal` aborts. */
export type LeaseHandler = (lease: Lease, signal: AbortSignal) => Promise<LeaseOutcome>;

interface TrackedLease {
  /**
   * The lease as it should be reported. It is replaced rather than mutated, so `reconcile` can tell if it has changed.
   */
  lease: Lease;
  readonly controller: AbortController;
}

const CANCELLED = new KilnError(Code.CANCELLED, 'the lease was cancelled');
const MAX_RESULT_BYTES_PER_UPDATE = MiB;

/**
 * Runs the leases of a bot (a worker), and tracks each from its offer until the server has acknowledged how it ended.
 * An update is one UpdateBotSession call.
 */
export class LeaseTracker {
  readonly #handler: LeaseHandler;
  readonly #onEnd: (outcome: LeaseOutcome) => void;
  readonly #tracked = new Map<string, TrackedLease>();
  readonly #running = new Set<Promise<void>>();

  /** `onEnd` is called when a lease's work ends, unless the lease was cancelled or abandoned. */
  constructor(handler: LeaseHandler, onEnd: (outcome: LeaseOutcome) => void) {
    this.#handler = handler;
    this.#onEnd = onEnd;
  }

  /** The leases to report in the next update. Results that do not fit are held back, and reported as still active. */
  get leases(): Lease[] {
    let bytes = 0;
    return [...this.#tracked.values()].map(({ lease }) => {
      // The first result is always sent, however large, or it never could be.
      const fits = bytes === 0 || bytes + getResultSize(lease) <= MAX_RESULT_BYTES_PER_UPDATE;
      if (!fits && lease.result) return create(LeaseSchema, { id: lease.id, state: LeaseState.ACTIVE });
      bytes += getResultSize(lease);
      return lease;
    });
  }

  /** Handles an update that the server rejected as too large, by replacing the largest result with an error. */
  dropLargestResult(refusal: KilnError): void {
    const [tracked] = [...this.#tracked.values()].sort((a, b) => getResultSize(b.lease) - getResultSize(a.lease));
    if (!tracked?.lease.result) return;
    const status = errorToStatus(refusal.withContext("the action's result is too large"));
    tracked.lease = create(LeaseSchema, { id: tracked.lease.id, state: LeaseState.COMPLETED, status });
  }

  /**
   * Applies the server's reply to an update: forgets the ended leases that it acknowledged, and aborts those that it
   * cancelled. A lease that has changed since it was sent is left for the next update. Returns whether anything
   * changed.
   */
  reconcile(sent: readonly Lease[], answered: readonly Lease[]): boolean {
    const states = new Map(answered.map(({ id, state }) => [id, state]));
    let changed = false;
    for (const lease of sent) {
      const tracked = this.#tracked.get(lease.id);
      if (tracked?.lease !== lease) continue;
      if (lease.state !== LeaseState.ACTIVE) {
        this.#tracked.delete(lease.id);
      } else if (!states.has(lease.id)) {
        // BuildGrid revokes a lease by omitting it, and may close the session of a bot that then reports it as
        // cancelled.
        this.#tracked.delete(lease.id);
        tracked.controller.abort(CANCELLED);
      } else if (states.get(lease.id) === LeaseState.CANCELLED) {
        tracked.lease = create(LeaseSchema, { id: lease.id, state: LeaseState.CANCELLED });
        tracked.controller.abort(CANCELLED);
      } else {
        continue;
      }
      changed = true;
    }
    return changed;
  }

  /**
   * Starts the leases that are newly offered, and returns whether there were any. Kiln offers a lease as PENDING.
   * BuildGrid offers it as ACTIVE, so an ACTIVE lease is an offer too unless the update, `sent`, listed it.
   */
  accept(offered: readonly Lease[], sent: readonly Lease[] = []): boolean {
    const sentIds = new Set(sent.map(({ id }) => id));
    const isOffer = ({ id, state }: Lease): boolean =>
      state === LeaseState.PENDING || (state === LeaseState.ACTIVE && !sentIds.has(id));
    const fresh = offered.filter((lease) => isOffer(lease) && !this.#tracked.has(lease.id));
    for (const lease of fresh) this.#start(lease);
    return fresh.length > 0;
  }

  /** Aborts all running work. Each lease is then reported as having failed with `reason`. */
  abort(reason: KilnError): void {
    for (const tracked of this.#tracked.values()) tracked.controller.abort(reason);
  }

  /** Aborts all running work and reports none of it, because the session that the leases belonged to is gone. */
  abandon(): void {
    this.abort(CANCELLED);
    this.#tracked.clear();
  }

  /** Waits for the work that is running to end, including work that was aborted. */
  async waitUntilIdle(): Promise<void> {
    await Promise.all(this.#running);
  }

  #start(offer: Lease): void {
    const { id } = offer;
    const tracked = { lease: create(LeaseSchema, { id, state: LeaseState.ACTIVE }), controller: new AbortController() };
    this.#tracked.set(id, tracked);
    const running = this.#handler(offer, tracked.controller.signal).then((outcome) => {
      this.#running.delete(running);
      if (tracked.controller.signal.reason === CANCELLED) return;
      const status = outcome.error ? errorToStatus(outcome.error) : {};
      tracked.lease = create(LeaseSchema, { id, state: LeaseState.COMPLETED, result: outcome.result, status });
      this.#onEnd(outcome);
    });
    this.#running.add(running);
  }
}

function getResultSize({ result }: Lease): number {
  return result?.value.length ?? 0;
}
