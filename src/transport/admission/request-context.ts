import { Code, KilnError } from '../../lib/errors.ts';
import { RUNNER_HEADER_VALUE, WORKER_HEADER } from '../../protocol/bots-extensions.ts';
import type { AuditLogActor } from '../auth/audit-log/entry.ts';
import type { Authorizer, RequiredPermission } from '../auth/authorizer.ts';
import { anonymousIdentity, type Identity, type PresentedCredentials } from '../auth/identity.ts';
import { type Permission, roleGrants } from '../auth/roles.ts';
import type { DedicatedClassName, TrafficClassName } from './allowances.ts';
import type { CallerUsage, TrafficClass } from './traffic-class.ts';
import type { TrafficMonitor } from './traffic-monitor.ts';

/** Decides which requests a server accepts. Every gRPC call and HTTP request passes it through a `RequestContext`. */
export interface AdmissionControl {
  readonly authorizer: Authorizer;
  /** Enforces the limits on concurrent calls and their memory, and records each call in the metrics. */
  readonly traffic: TrafficMonitor;
  /** Is told of each request that is refused because its caller is not an admin. */
  readonly onAdminDenied?: (method: string, context: RequestContext, identity: Identity, denial: KilnError) => void;
}

/**
 * Says who may call a method or route. With the rule `probe`, a request is not authenticated, and counts towards no
 * limit unless it has a dedicated traffic class. It is for health checks, the web UI's static files, and routes that
 * check callers themselves, such as webhooks.
 */
export type AccessRule = RequiredPermission | 'probe';

/** What the transport knows about a request before its body is read. */
export interface RequestInfo extends PresentedCredentials {
  /** Returns the caller's address, without the port. */
  peerAddress(): string;
  /** Returns the common name of the caller's certificate, if it used mutual TLS. */
  clientCertName(): string | undefined;
}

/** A request has this identity, with no name and the role `none`, until it is admitted. */
const UNIDENTIFIED = anonymousIdentity('none');

/**
 * Tracks one gRPC call or HTTP request: who the caller is, what it may do, and which call slot and memory it holds. A
 * call slot is one of the concurrent calls that a traffic class allows.
 *
 * The transport calls `admit` when the headers arrive, and `authorizeInstance` once the request's instance is known. It
 * must finish with `end`, or with both `recordEnd` and `release`, even if the request was rejected.
 */
export class RequestContext {
  identity: Identity = UNIDENTIFIED;
  /** The error that the caller's role earned, if the request was admitted only because it may be an exception. */
  deferredDenial: KilnError | undefined;
  bytesIn = 0;
  bytesOut = 0;
  readonly #admission: AdmissionControl;
  readonly #method: string;
  readonly #rule: AccessRule | undefined;
  readonly #request: RequestInfo;
  readonly #startedAt = performance.now();
  #slot: { readonly trafficClass: TrafficClass; readonly usage: CallerUsage } | undefined;
  #heldBytes = 0;
  #ended = false;
  #isReleaseDeferred = false;
  #isReleaseDue = false;

  /** `method` labels the request in metrics and the log. If `rule` is undefined, every caller is rejected. */
  constructor(admission: AdmissionControl, method: string, rule: AccessRule | undefined, request: RequestInfo) {
    this.#admission = admission;
    this.#method = method;
    this.#rule = rule;
    this.#request = request;
  }

  /** Names the caller: by its credential if it has one, else by its client certificate, else by its address. */
  get caller(): string {
    if (this.identity.name) return this.identity.name;
    const certName = this.#request.clientCertName();
    return certName ? `cert:${certName}` : this.#request.peerAddress();
  }

  /**
   * Describes the caller for the audit log. A proxy's `X-Forwarded-For` is given beside the peer's address, and never in
   * its place, because any client can send that header.
   */
  describeActor(
    via: AuditLogActor['via'],
    { name, role }: Pick<Identity, 'name' | 'role'> = this.identity,
  ): AuditLogActor {
    const peer = this.#request.peerAddress();
    const forwardedFor = this.#request.header('x-forwarded-for')?.slice(-100);
    return { actor: name || this.caller, role, address: forwardedFor ? `${peer} (for ${forwardedFor})` : peer, via };
  }

  /** Whether this caller started some work. Tokens with one subject may have different cache scopes, and so owners. */
  isOwnerOf({ caller, cache_scope }: { caller: string; cache_scope?: string | null }): boolean {
    const { scope } = this.identity;
    return caller === this.caller && (scope === undefined || scope === cache_scope);
  }

  /** Whether the request says that it is a runner's own, and not that of a tool inside a run. It grants nothing. */
  get isFromRunner(): boolean {
    return this.#request.header(WORKER_HEADER) === RUNNER_HEADER_VALUE;
  }

  get elapsedMs(): number {
    return performance.now() - this.#startedAt;
  }

  get ended(): boolean {
    return this.#ended;
  }

  /**
   * Authenticates the caller, checks its role and takes a call slot, before any of the body is read. Throws or rejects
   * if the request is not admitted. It returns a promise only if the credential is not cached and must be verified.
   * The slot is in `dedicatedClass` if that is given, and otherwise in the class of the caller.
   */
  admit(dedicatedClass?: DedicatedClassName): Promise<void> | undefined {
    const rule = this.#rule;
    try {
      if (rule === 'probe') {
        if (dedicatedClass) this.#enter(dedicatedClass);
        return undefined;
      }
      if (!rule) {
        throw new KilnError(Code.PERMISSION_DENIED, `${this.#method} has no access rule, so nobody may call it`);
      }
      // A request holds a slot while its credential is verified, so that the number of waiting requests is bounded too.
      // If the credential was verified before, the request waits in the class of the identity that it had then. A flood
      // of unknown credentials therefore cannot lock known callers out.
      const identity = this.#admission.authorizer.authenticate(this.#request, (previousIdentity) =>
        this.#enter(previousIdentity ? (dedicatedClass ?? this.#classify(previousIdentity, rule)) : 'unidentified'),
      );
      if (identity instanceof Promise) {
        return identity
          .then((verified) => this.#admitAs(verified, rule, dedicatedClass))
          .catch((error) => this.#reject(error));
      }
      this.#admitAs(identity, rule, dedicatedClass);
      return undefined;
    } catch (error) {
      return this.#reject(error);
    }
  }

  /** Moves the request and its memory to a class that only its body could show. Throws if that class is full. */
  moveTo(dedicatedClass: DedicatedClassName): void {
    const heldBytes = this.#heldBytes;
    try {
      this.#enter(dedicatedClass);
    } catch (error) {
      this.#reject(error);
    }
    this.reserve(heldBytes);
  }

  /** Throws unless the caller may use the request's instance. `getInstance` is called only if the policy needs it. */
  authorizeInstance(getInstance: () => string): void {
    const rule = this.#rule;
    const { authorizer } = this.#admission;
    if (rule === undefined || rule === 'probe' || !authorizer.dependsOnInstance) return;
    const required: RequiredPermission = this.deferredDenial ? { ...rule, permission: 'read' } : rule;
    const denial = authorizer.findDenial(this.identity, required, getInstance());
    if (denial) this.#reject(this.deferredDenial ?? denial);
  }

  /**
   * Whether the caller has a permission in an instance. It is for handlers whose response depends on more than their
   * own access rule. `request` is the method's name in an ACL file.
   */
  hasPermission(permission: Permission, request: string, instance: string): boolean {
    return !this.#admission.authorizer.findDenial(this.identity, { permission, request }, instance);
  }

  /**
   * Reserves memory for the request until it is released. Throws RESOURCE_EXHAUSTED if the server cannot spare it. A
   * request that is in no traffic class has no limit.
   */
  reserve(bytes: number): void {
    try {
      this.#slot?.trafficClass.reserve(this.#slot.usage, bytes, this.#heldBytes);
      this.#heldBytes += bytes;
    } catch (error) {
      this.#reject(error);
    }
  }

  /** Releases the request's slot and memory, and records its outcome in the metrics. */
  end(code: Code): void {
    this.release();
    this.recordEnd(code);
  }

  /** Records the outcome in the metrics, once. The response may still be unsent, so the slot and memory stay held. */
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

  /** Gives back the request's call slot and all the memory that it reserved. */
  release(): void {
    if (this.#isReleaseDeferred) this.#isReleaseDue = true;
    else this.#leave();
  }

  /**
   * Keeps the request's slot and memory until the returned value is disposed of, even if its client goes first. A handler
   * needs this if its work cannot be cancelled. Otherwise a client could queue such work without limit by cancelling calls.
   */
  deferRelease(): Disposable {
    this.#isReleaseDeferred = true;
    return {
      [Symbol.dispose]: () => {
        this.#isReleaseDeferred = false;
        if (this.#isReleaseDue) this.#leave();
      },
    };
  }

  #leave(): void {
    this.#slot?.trafficClass.leave(this.#slot.usage, this.#heldBytes);
    this.#slot = undefined;
    this.#heldBytes = 0;
  }

  #admitAs(identity: Identity, required: RequiredPermission, dedicatedClass?: DedicatedClassName): void {
    const denial = this.#admission.authorizer.findDenial(identity, required);
    if (denial && required.permission === 'admin')
      this.#admission.onAdminDenied?.(this.#method, this, identity, denial);
    if (denial && !required.mayBeException?.(identity, this.#request)) throw denial;
    this.deferredDenial = denial;
    this.identity = identity;
    this.#enter(dedicatedClass ?? this.#classify(identity, required));
  }

  /**
   * Chooses a request's traffic class. Workers have two: `bots` is for the calls that only a worker may make, such as
   * those of the Bots service, and `worker` is for their other calls, such as blob transfers.
   */
  #classify({ role }: Identity, required: RequiredPermission): TrafficClassName {
    if (!roleGrants(role, 'work')) return 'client';
    if (required.permission === 'work') return 'bots';
    // A role that can do more than work, such as admin, counts as a worker only if the request says so.
    return role === 'worker' || this.#request.header(WORKER_HEADER) !== undefined ? 'worker' : 'client';
  }

  /** Moves the request into a traffic class. A request that ended during verification takes no slot. */
  #enter(name: TrafficClassName): void {
    const trafficClass = this.#admission.traffic.classes[name];
    this.#leave();
    if (!this.#ended) this.#slot = { trafficClass, usage: trafficClass.enter(this.caller) };
  }

  #reject(thrown: unknown): never {
    const error = KilnError.from(thrown);
    this.#admission.traffic.logRejection(this.#method, this.#request.peerAddress(), error);
    throw error;
  }
}
