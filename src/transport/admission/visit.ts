import { Code, KilnError } from '../../lib/errors.ts';
import { WORKER_HEADER } from '../../protocol/lease-terms.ts';
import type { Demand, Guard } from '../auth/guard.ts';
import { anonymous, type Identity, type Presented } from '../auth/identity.ts';
import { grants, type Permission } from '../auth/roles.ts';
import type { Lane } from './lane.ts';
import type { LaneName, Traffic } from './traffic.ts';

/** The way into a server. Every gRPC call and HTTP request is a `Visit` through one. */
export interface Gate {
  readonly guard: Guard;
  readonly traffic: Traffic;
}

/** A probe, or a file of the web UI, is open to all, and counts towards no limit. */
export type Rule = Demand | 'probe';

export interface Arrival extends Presented {
  /** The caller's address, without its port. */
  peer(): string;
  /** The common name of its certificate, under mutual TLS. */
  certifiedName(): string | undefined;
}

const UNKNOWN = anonymous('none');

/** One call, from its headers to its end: who makes it, whether they may, and what it costs the server. */
export class Visit {
  identity: Identity = UNKNOWN;
  bytesIn = 0;
  bytesOut = 0;
  readonly #gate: Gate;
  readonly #method: string;
  readonly #rule: Rule | undefined;
  readonly #arrival: Arrival;
  readonly #startedAt = performance.now();
  #lane: Lane | undefined;
  #held = 0;
  #ended = false;

  /** `method` names it in metrics and the log. */
  constructor(gate: Gate, method: string, rule: Rule | undefined, arrival: Arrival) {
    this.#gate = gate;
    this.#method = method;
    this.#rule = rule;
    this.#arrival = arrival;
  }

  /** Who is calling: by their credential, else their certificate, else their address. */
  get caller(): string {
    if (this.identity.name) return this.identity.name;
    const certified = this.#arrival.certifiedName();
    return certified ? `cert:${certified}` : this.#arrival.peer();
  }

  get elapsedMs(): number {
    return performance.now() - this.#startedAt;
  }

  get ended(): boolean {
    return this.#ended;
  }

  /** Checks all that the headers can tell, before any of the body is read. It waits only for a new credential. */
  admit(): Promise<void> | undefined {
    const rule = this.#rule;
    if (rule === 'probe') return undefined;
    try {
      if (!rule)
        throw new KilnError(Code.PERMISSION_DENIED, `${this.#method} has no access rule, so nobody may call it`);
      const identity = this.#gate.guard.identify(this.#arrival, (lastKnown) =>
        this.#enter(lastKnown ? this.#laneOf(lastKnown, rule) : 'unidentified'),
      );
      if (!(identity instanceof Promise)) return void this.#admitAs(identity, rule);
      return identity.then((known) => this.#admitAs(known, rule)).catch((error) => this.#refuse(error));
    } catch (error) {
      return this.#refuse(error);
    }
  }

  /** The rest of the check, once the request has been read. `instanceOf` is called only if the answer depends on it. */
  admitTo(instanceOf: () => string): void {
    const rule = this.#rule;
    const { guard } = this.#gate;
    if (typeof rule !== 'object' || !guard.goesByInstance) return;
    const refusal = guard.refusal(this.identity, rule, instanceOf());
    if (refusal) this.#refuse(refusal);
  }

  /** For an answer that depends on what else the caller could do. */
  may(needs: Permission, request: string, instance: string): boolean {
    return !this.#gate.guard.refusal(this.identity, { needs, request }, instance);
  }

  /** Counts memory that the call will hold until it ends. Throws if the server cannot spare it. */
  reserve(bytes: number): void {
    try {
      this.#lane?.reserve(bytes, this.#held);
      this.#held += bytes;
    } catch (error) {
      this.#refuse(error);
    }
  }

  end(code: Code): void {
    this.release();
    this.conclude(code);
  }

  /** Ends a call whose answer is still on its way. It counts towards the limits until `release`. */
  conclude(code: Code): void {
    if (this.#ended) return;
    this.#ended = true;
    const { bytesIn, bytesOut } = this;
    this.#gate.traffic.record({
      method: this.#method,
      code,
      ms: this.elapsedMs,
      bytesIn,
      bytesOut,
    });
  }

  release(): void {
    this.#lane?.leave(this.#held);
    this.#lane = undefined;
    this.#held = 0;
  }

  #admitAs(identity: Identity, demand: Demand): void {
    const refusal = this.#gate.guard.refusal(identity, demand);
    if (refusal) throw refusal;
    this.identity = identity;
    this.#enter(this.#laneOf(identity, demand));
  }

  #laneOf({ role }: Identity, demand: Demand): LaneName {
    const isWorker = role === 'worker' || (grants(role, 'work') && this.#arrival.header(WORKER_HEADER) !== undefined);
    return demand.needs === 'work' && grants(role, 'work') ? 'bots' : isWorker ? 'worker' : 'client';
  }

  #enter(name: LaneName): void {
    this.release();
    if (this.#ended) return;
    const lane = this.#gate.traffic.lanes[name];
    lane.enter();
    this.#lane = lane;
  }

  #refuse(thrown: unknown): never {
    const error = KilnError.from(thrown);
    this.#gate.traffic.logRefusal(this.#method, this.#arrival.peer(), error);
    throw error;
  }
}
