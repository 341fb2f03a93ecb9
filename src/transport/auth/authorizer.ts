import { isSameSecret } from '../../lib/bytes.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Acl } from './acl.ts';
import { API_KEY_PREFIX, type ApiKeys } from './api-keys.ts';
import { CredentialCache, type VerifiedCredential } from './credential-cache.ts';
import {
  API_KEY_HEADER,
  anonymousIdentity,
  findCredential,
  type Identity,
  type PresentedCredentials,
  RUN_CREDENTIAL_PREFIX,
  unauthenticated,
} from './identity.ts';
import { PERMISSION_DESCRIPTIONS, type Permission, type Role, roleGrants } from './roles.ts';

/** What a method or a route asks of its caller. */
export interface RequiredPermission {
  readonly permission: Permission;
  /** Its name in an ACL file. A request that concerns no instance has none. */
  readonly request?: string;
}

/** Decides who a caller is, and what it may do. */
export interface Authorizer {
  /**
   * Answers at once if it can, and otherwise first calls `beforeWaiting`, which may throw. A credential that is not good
   * is refused even where none was needed.
   */
  authenticate(
    credentials: PresentedCredentials,
    beforeVerifying: (lastKnown?: Identity) => void,
  ): Identity | Promise<Identity>;

  /** Whether `refusal` must be asked again once the instance is known. */
  readonly dependsOnInstance: boolean;

  /** Why a caller may not, if it may not. Without `instance` it refuses only what no instance would allow. */
  findDenial(identity: Identity, required: RequiredPermission, instance?: string): KilnError | undefined;
}

export interface AccessPolicy {
  readonly method: 'none' | 'keys' | 'jwt' | 'headers';
  readonly keys?: ApiKeys;
  readonly verifyToken?: (token: string) => Promise<VerifiedCredential>;
  /** A run's credential is checked whatever the method. */
  readonly verifyRun?: (credential: string) => Promise<VerifiedCredential>;
  readonly acl?: Acl;
  /** For a caller with no credential. */
  readonly anonymousRole?: Role;
  /** Such a caller is `trusted` in these instances, and with `trustsLocal` from this machine. */
  readonly openInstances?: readonly string[];
  readonly trustsLocal?: boolean;
}

const NO_INSTANCES: readonly string[] = [];
const HOW_TO_AUTHENTICATE = `send a bearer token, basic auth or ${API_KEY_HEADER}`;

/** The guard that a config's `authorization` describes. */
export class PolicyAuthorizer implements Authorizer, Disposable {
  readonly dependsOnInstance: boolean;
  readonly #policy: AccessPolicy;
  readonly #cache: CredentialCache;
  readonly #revocations: Disposable | undefined;
  readonly #anonymous: Identity;

  constructor(policy: AccessPolicy, clock: Clock) {
    this.dependsOnInstance = Boolean(policy.acl || policy.openInstances?.length);
    this.#policy = policy;
    this.#cache = new CredentialCache(clock);
    this.#revocations = policy.keys?.onRevocation(this.#cache.invalidateAll);
    this.#anonymous = anonymousIdentity(policy.method === 'none' ? 'admin' : (policy.anonymousRole ?? 'none'));
  }

  authenticate(
    credentials: PresentedCredentials,
    beforeVerifying: (lastKnown?: Identity) => void,
  ): Identity | Promise<Identity> {
    const { method, trustsLocal } = this.#policy;
    const credential = findCredential(credentials);
    const verify = credential && this.#findVerifier(credential.text);
    if (credential && verify) {
      const cached = this.#cache.get(credential);
      if (!cached) beforeVerifying(this.#cache.getLastKnown(credential));
      return cached ?? this.#cache.verify(credential, verify);
    }
    if (method === 'headers') return identifyFromProxyHeaders(credentials);
    return method !== 'none' && trustsLocal && credentials.isLocal() ? anonymousIdentity('trusted') : this.#anonymous;
  }

  findDenial(
    identity: Identity,
    { permission, request }: RequiredPermission,
    instance?: string,
  ): KilnError | undefined {
    const { acl, openInstances = NO_INSTANCES, method } = this.#policy;
    const isOpen = instance === undefined ? openInstances.length > 0 : openInstances.includes(instance);
    const isGuest = identity.name === '' && request !== undefined && isOpen;
    if (identity.instance !== undefined && instance !== undefined && instance !== identity.instance)
      return new KilnError(
        Code.PERMISSION_DENIED,
        `a run of the instance ${quote(identity.instance)} may use no other`,
      );
    if (!roleGrants(identity.role, permission) && !(isGuest && roleGrants('trusted', permission)))
      return missingPermissionError(identity, permission);
    if (!acl || request === undefined || instance === undefined || acl.allows(identity, instance, request)) {
      return undefined;
    }
    const problem = `the ACL does not allow ${request} in the instance ${quote(instance)}`;
    if (identity.name === '' && method !== 'none') return unauthenticated(`${problem} without a credential`);
    return new KilnError(Code.PERMISSION_DENIED, `${problem} for ${quote(identity.name || 'anyone')}`);
  }

  [Symbol.dispose](): void {
    this.#revocations?.[Symbol.dispose]();
  }

  #findVerifier(credential: string): ((credential: string) => Promise<VerifiedCredential>) | undefined {
    const { method, keys, verifyToken, verifyRun } = this.#policy;
    if (verifyRun && credential.startsWith(RUN_CREDENTIAL_PREFIX)) return verifyRun;
    if (method === 'none') return undefined;
    return keys && (method === 'keys' || credential.startsWith(API_KEY_PREFIX))
      ? (key) => keys.verify(key)
      : verifyToken;
  }
}

/** Lets in only the holder of `secret`, as a worker of every instance; and runs, if there is a guard for them. */
export function createWorkerAuthorizer(secret: string, name: string, runAuthorizer?: Authorizer): Authorizer {
  const worker = { ...anonymousIdentity('worker'), name };
  return {
    dependsOnInstance: runAuthorizer?.dependsOnInstance ?? false,
    authenticate(credentials, beforeVerifying) {
      const credential = findCredential(credentials)?.text ?? '';
      if (isSameSecret(credential, secret)) return worker;
      if (runAuthorizer && credential.startsWith(RUN_CREDENTIAL_PREFIX))
        return runAuthorizer.authenticate(credentials, beforeVerifying);
      throw unauthenticated("this port is for the server's own worker");
    },
    findDenial(identity, required, instance) {
      if (runAuthorizer && identity !== worker) return runAuthorizer.findDenial(identity, required, instance);
      return roleGrants('worker', required.permission)
        ? undefined
        : missingPermissionError(worker, required.permission);
    },
  };
}

/** For a server that can be reached only through a proxy, which sets these. */
function identifyFromProxyHeaders(credentials: PresentedCredentials): Identity {
  const readClaim = (name: string): string => credentials.header(`x-request-${name}`) ?? '';
  const [actor, subject, workflow] = [readClaim('actor'), readClaim('subject'), readClaim('workflow')];
  return { name: `headers:${subject || actor}`, role: 'trusted', actor, subject, workflow };
}

function missingPermissionError({ name, role }: Identity, permission: Permission): KilnError {
  if (name === '')
    return unauthenticated(`a credential is needed to ${PERMISSION_DESCRIPTIONS[permission]}: ${HOW_TO_AUTHENTICATE}`);
  return new KilnError(
    Code.PERMISSION_DENIED,
    `${quote(name)} has the role ${role}, and may not ${PERMISSION_DESCRIPTIONS[permission]}`,
  );
}
