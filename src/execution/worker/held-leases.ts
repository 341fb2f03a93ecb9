import { create, type MessageInitShape } from '@bufbuild/protobuf';
import type { AnySchema } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { type Lease, LeaseSchema, LeaseState } from '../../protocol/proto/bots.ts';
import { errorToStatus } from '../../protocol/status.ts';

export interface LeaseEnd {
  readonly result?: MessageInitShape<typeof AnySchema>;
  readonly error?: KilnError;
}

/** Does a lease's work. It never rejects, and it ends soon after `signal` aborts. */
export type LeaseWork = (lease: Lease, signal: AbortSignal) => Promise<LeaseEnd>;

interface Run {
  /** As the server is to be told of it. Replaced, never changed, so a report stays as it was sent. */
  lease: Lease;
  readonly abort: AbortController;
}

const CANCELLED = new KilnError(Code.CANCELLED, 'the lease was cancelled');
const RESULT_BYTES_PER_UPDATE = MiB;

/** The leases that a bot has, from their offer until the server has heard how they ended. */
export class HeldLeases {
  readonly #work: LeaseWork;
  readonly #onEnd: (end: LeaseEnd) => void;
  readonly #runs = new Map<string, Run>();
  readonly #working = new Set<Promise<void>>();

  constructor(work: LeaseWork, onEnd: (end: LeaseEnd) => void) {
    this.#work = work;
    this.#onEnd = onEnd;
  }

  /** What to tell the server. Results past the size of one update wait for the next, and look active till then. */
  get leases(): Lease[] {
    let bytes = 0;
    return [...this.#runs.values()].map(({ lease }) => {
      const fits = bytes === 0 || bytes + resultSize(lease) <= RESULT_BYTES_PER_UPDATE;
      if (!fits && lease.result) return create(LeaseSchema, { id: lease.id, state: LeaseState.ACTIVE });
      bytes += resultSize(lease);
      return lease;
    });
  }

  /** For when the server finds an update too large: the largest result is given up, and its action fails saying so. */
  shedLargestResult(refusal: KilnError): void {
    const [run] = [...this.#runs.values()].sort((a, b) => resultSize(b.lease) - resultSize(a.lease));
    if (!run?.lease.result) return;
    const status = errorToStatus(refusal.within("the action's result is too large (the limit message-size)"));
    run.lease = create(LeaseSchema, { id: run.lease.id, state: LeaseState.COMPLETED, status });
  }

  /** Takes in what the server made of the leases that were `sent`. Returns whether anything changed. */
  settle(sent: readonly Lease[], answered: readonly Lease[]): boolean {
    const states = new Map(answered.map(({ id, state }) => [id, state]));
    let changed = false;
    for (const lease of sent) {
      const run = this.#runs.get(lease.id);
      if (run?.lease !== lease) continue;
      if (lease.state !== LeaseState.ACTIVE) {
        this.#runs.delete(lease.id);
      } else if (!states.has(lease.id)) {
        // So BuildGrid takes a lease back. It may close the session of a bot that goes on to call it cancelled.
        this.#runs.delete(lease.id);
        run.abort.abort(CANCELLED);
      } else if (states.get(lease.id) === LeaseState.CANCELLED) {
        run.lease = create(LeaseSchema, { id: lease.id, state: LeaseState.CANCELLED });
        run.abort.abort(CANCELLED);
      } else continue;
      changed = true;
    }
    return changed;
  }

  /** Starts the offered leases that are new, which BuildGrid calls active at once. Returns whether there were any. */
  accept(offered: readonly Lease[], sent: readonly Lease[] = []): boolean {
    const echoes = new Set(sent.map(({ id }) => id));
    const isOffer = ({ id, state }: Lease): boolean =>
      state === LeaseState.PENDING || (state === LeaseState.ACTIVE && !echoes.has(id));
    const fresh = offered.filter((lease) => isOffer(lease) && !this.#runs.has(lease.id));
    for (const lease of fresh) this.#start(lease);
    return fresh.length > 0;
  }

  /** Kills what is running. Each lease then ends with `reason`. */
  abort(reason: KilnError): void {
    for (const run of this.#runs.values()) run.abort.abort(reason);
  }

  /** Kills what is running and reports none of it: the session that the leases belonged to is gone. */
  forget(): void {
    this.abort(CANCELLED);
    this.#runs.clear();
  }

  async idle(): Promise<void> {
    await Promise.all(this.#working);
  }

  #start(offer: Lease): void {
    const { id } = offer;
    const run = { lease: create(LeaseSchema, { id, state: LeaseState.ACTIVE }), abort: new AbortController() };
    this.#runs.set(id, run);
    const working = this.#work(offer, run.abort.signal).then((end) => {
      this.#working.delete(working);
      if (run.abort.signal.reason === CANCELLED) return;
      const status = end.error ? errorToStatus(end.error) : {};
      run.lease = create(LeaseSchema, { id, state: LeaseState.COMPLETED, result: end.result, status });
      this.#onEnd(end);
    });
    this.#working.add(working);
  }
}

function resultSize({ result }: Lease): number {
  return result?.value.length ?? 0;
}
