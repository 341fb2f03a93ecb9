import { create, type MessageInitShape } from '@bufbuild/protobuf';
import type { AnySchema } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { type Lease, LeaseSchema, LeaseState } from '../../protocol/proto/bots.ts';
import { errorToStatus } from '../../protocol/status.ts';

export interface LeaseOutcome {
  readonly result?: MessageInitShape<typeof AnySchema>;
  readonly error?: KilnError;
}

/** Does a lease's work. It never rejects, and it ends soon after `signal` aborts. */
export type LeaseHandler = (lease: Lease, signal: AbortSignal) => Promise<LeaseOutcome>;

interface TrackedLease {
  /** As the server is to be told of it. Replaced, never changed, so a report stays as it was sent. */
  lease: Lease;
  readonly controller: AbortController;
}

const CANCELLED = new KilnError(Code.CANCELLED, 'the lease was cancelled');
const MAX_RESULT_BYTES_PER_UPDATE = MiB;

/** The leases that a bot has, from their offer until the server has heard how they ended. */
export class LeaseTracker {
  readonly #handler: LeaseHandler;
  readonly #onEnd: (outcome: LeaseOutcome) => void;
  readonly #tracked = new Map<string, TrackedLease>();
  readonly #running = new Set<Promise<void>>();

  constructor(handler: LeaseHandler, onEnd: (outcome: LeaseOutcome) => void) {
    this.#handler = handler;
    this.#onEnd = onEnd;
  }

  /** What to tell the server. Results past the size of one update wait for the next, and look active till then. */
  get leases(): Lease[] {
    let bytes = 0;
    return [...this.#tracked.values()].map(({ lease }) => {
      const fits = bytes === 0 || bytes + getResultSize(lease) <= MAX_RESULT_BYTES_PER_UPDATE;
      if (!fits && lease.result) return create(LeaseSchema, { id: lease.id, state: LeaseState.ACTIVE });
      bytes += getResultSize(lease);
      return lease;
    });
  }

  /** For when the server finds an update too large: the largest result is given up, and its action fails saying so. */
  dropLargestResult(refusal: KilnError): void {
    const [tracked] = [...this.#tracked.values()].sort((a, b) => getResultSize(b.lease) - getResultSize(a.lease));
    if (!tracked?.lease.result) return;
    const status = errorToStatus(refusal.withContext("the action's result is too large (the limit message-size)"));
    tracked.lease = create(LeaseSchema, { id: tracked.lease.id, state: LeaseState.COMPLETED, status });
  }

  /** Takes in what the server made of the leases that were `sent`. Returns whether anything changed. */
  reconcile(sent: readonly Lease[], answered: readonly Lease[]): boolean {
    const states = new Map(answered.map(({ id, state }) => [id, state]));
    let changed = false;
    for (const lease of sent) {
      const tracked = this.#tracked.get(lease.id);
      if (tracked?.lease !== lease) continue;
      if (lease.state !== LeaseState.ACTIVE) {
        this.#tracked.delete(lease.id);
      } else if (!states.has(lease.id)) {
        // So BuildGrid takes a lease back. It may close the session of a bot that goes on to call it cancelled.
        this.#tracked.delete(lease.id);
        tracked.controller.abort(CANCELLED);
      } else if (states.get(lease.id) === LeaseState.CANCELLED) {
        tracked.lease = create(LeaseSchema, { id: lease.id, state: LeaseState.CANCELLED });
        tracked.controller.abort(CANCELLED);
      } else continue;
      changed = true;
    }
    return changed;
  }

  /** Starts the offered leases that are new, which BuildGrid calls active at once. Returns whether there were any. */
  accept(offered: readonly Lease[], sent: readonly Lease[] = []): boolean {
    const sentIds = new Set(sent.map(({ id }) => id));
    const isOffer = ({ id, state }: Lease): boolean =>
      state === LeaseState.PENDING || (state === LeaseState.ACTIVE && !sentIds.has(id));
    const fresh = offered.filter((lease) => isOffer(lease) && !this.#tracked.has(lease.id));
    for (const lease of fresh) this.#start(lease);
    return fresh.length > 0;
  }

  /** Kills what is running. Each lease then ends with `reason`. */
  abort(reason: KilnError): void {
    for (const tracked of this.#tracked.values()) tracked.controller.abort(reason);
  }

  /** Kills what is running and reports none of it: the session that the leases belonged to is gone. */
  abandon(): void {
    this.abort(CANCELLED);
    this.#tracked.clear();
  }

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
