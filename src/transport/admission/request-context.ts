import { Code, KilnError } from '../../lib/errors.ts';
import { WORKER_HEADER } from '../../protocol/bots-extensions.ts';
import type { Authorizer, RequiredPermission } from '../auth/authorizer.ts';
import { anonymousIdentity, type Identity, type PresentedCredentials } from '../auth/identity.ts';
import { type Permission, roleGrants } from '../auth/roles.ts';
import type { TrafficClass } from './traffic-class.ts';
import type { TrafficClassName, TrafficMonitor } from './traffic-monitor.ts';

/** The way into a server. Every gRPC call and HTTP request is a `Visit` through one. */
export interface AdmissionControl {
  readonly authorizer: Authorizer;
  readonly traffic: TrafficMonitor;
}

/** A probe, or a file of the web UI, is open to all, and counts towards no limit. */
export type AccessRule = RequiredPermission | 'probe';

export interface RequestInfo extends PresentedCredentials {
  /** The caller's address, without its port. */
  peerAddress(): string;
  /** The common name of its certificate, under mutual TLS. */
  clientCertName(): string | undefined;
}

const UNIDENTIFIED = anonymousIdentity('none');

/** One call, from its headers to its end: who makes it, whether they may, and what it costs the server. */
export class RequestContext {
  identity: Identity = UNIDENTIFIED;
  bytesIn = 0;
  bytesOut = 0;
  readonly #admission: AdmissionControl;
  readonly #method: string;
  readonly #rule: AccessRule | undefined;
  readonly #request: RequestInfo;
  readonly #startedAt = performance.now();
  #trafficClass: TrafficClass | undefined;
  #heldBytes = 0;
  #ended = false;

  /** `method` names it in metrics and the log. */
  constructor(admission: AdmissionControl, method: string, rule: AccessRule | undefined, request: RequestInfo) {
    this.#admission = admission;
    this.#method = method;
    this.#rule = rule;
    this.#request = request;
  }

  /** Who is calling: by their credential, else their certificate, else their address. */
  get caller(): string {
    if (this.identity.name) return this.identity.name;
    const certName = this.#request.clientCertName();
    return certName ? `cert:${certName}` : this.#request.peerAddress();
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
      const identity = this.#admission.authorizer.authenticate(this.#request, (lastKnown) =>
        this.#enter(lastKnown ? this.#classify(lastKnown, rule) : 'unidentified'),
      );
      if (!(identity instanceof Promise)) return void this.#admitAs(identity, rule);
      return identity.then((verified) => this.#admitAs(verified, rule)).catch((error) => this.#reject(error));
    } catch (error) {
      return this.#reject(error);
    }
  }

  /** The rest of the check, once the request has been read. `instanceOf` is called only if the answer depends on it. */
  authorizeInstance(getInstance: () => string): void {
    const rule = this.#rule;
    const { authorizer } = this.#admission;
    if (typeof rule !== 'object' || !authorizer.dependsOnInstance) return;
    const denial = authorizer.findDenial(this.identity, rule, getInstance());
    if (denial) this.#reject(denial);
  }

  /** For an answer that depends on what else the caller could do. */
  hasPermission(permission: Permission, request: string, instance: string): boolean {
    return !this.#admission.authorizer.findDenial(this.identity, { permission, request }, instance);
  }

  /** Counts memory that the call will hold until it ends. Throws if the server cannot spare it. */
  reserve(bytes: number): void {
    try {
      this.#trafficClass?.reserve(bytes, this.#heldBytes);
      this.#heldBytes += bytes;
    } catch (error) {
      this.#reject(error);
    }
  }

  end(code: Code): void {
    this.release();
    this.recordEnd(code);
  }

  /** Ends a call whose answer is still on its way. It counts towards the limits until `release`. */
  recordEnd(code: Code): void {
    if (this.#ended) return;
    this.#ended = true;
    const { bytesIn, bytesOut } = this;
    this.#admission.traffic.record({
      method: this.#method,
      code,
      ms: this.elapsedMs,
      bytesIn,
      bytesOut,
    });
  }

  release(): void {
    this.#trafficClass?.leave(this.#heldBytes);
    this.#trafficClass = undefined;
    this.#heldBytes = 0;
  }

  #admitAs(identity: Identity, required: RequiredPermission): void {
    const denial = this.#admission.authorizer.findDenial(identity, required);
    if (denial) throw denial;
    this.identity = identity;
    this.#enter(this.#classify(identity, required));
  }

  #classify({ role }: Identity, required: RequiredPermission): TrafficClassName {
    const isWorker =
      role === 'worker' || (roleGrants(role, 'work') && this.#request.header(WORKER_HEADER) !== undefined);
    return required.permission === 'work' && roleGrants(role, 'work') ? 'bots' : isWorker ? 'worker' : 'client';
  }

  #enter(name: TrafficClassName): void {
    this.release();
    if (this.#ended) return;
    const trafficClass = this.#admission.traffic.classes[name];
    trafficClass.enter();
    this.#trafficClass = trafficClass;
  }

  #reject(thrown: unknown): never {
    const error = KilnError.from(thrown);
    this.#admission.traffic.logRejection(this.#method, this.#request.peerAddress(), error);
    throw error;
  }
}
