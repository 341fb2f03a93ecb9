import { isSameSecret } from '../../lib/bytes.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Reloadable } from '../../lib/fs/reloadable.ts';
import type { Acl } from './acl.ts';
import { API_KEY_PREFIX, type ApiKeys } from './api-keys.ts';
import { CredentialCache, type CredentialVerifier } from './credential-cache.ts';
import {
  API_KEY_HEADER,
  anonymousIdentity,
  findCredential,
  type Identity,
  type PresentedCredentials,
  RUN_CREDENTIAL_PREFIX,
  unauthenticated,
} from './identity.ts';
import { PERMISSION_DESCRIPTIONS, type Permission, type Role, roleGrants, scopeAllows } from './roles.ts';
import { isSessionSecret } from './sessions/secrets.ts';
import type { Sessions } from './sessions/sessions.ts';

/** The permission that a caller needs for a gRPC method or an HTTP route. */
export interface RequiredPermission {
  readonly permission: Permission;
  /** The request's name in an ACL file, such as `Execute`. It is absent if the request concerns no instance. */
  readonly request?: string;
  /**
   * Is asked only about a caller whose role lacks `permission`. If it returns true, the request needs only `read`, and
   * its handler must throw `RequestContext.deferredDenial` unless the body proves to be an exception.
   */
  readonly mayBeException?: (identity: Identity, credentials: PresentedCredentials) => boolean;
}

/** Authenticates callers, and decides what they may do. */
export interface Authorizer {
  /**
   * Returns the caller's identity, synchronously if it can. If the credential must be verified first, it calls
   * `beforeVerifying`, which may throw to reject the request, and returns a promise. `lastKnown` is the identity that
   * the credential had when it was last verified, if any. An invalid credential is rejected even if the request would
   * have been allowed without one.
   */
  authenticate(
    credentials: PresentedCredentials,
    beforeVerifying: (lastKnown?: Identity) => void,
  ): Identity | Promise<Identity>;

  /** Whether `findDenial` must be called again once the request's instance is known. */
  readonly dependsOnInstance: boolean;

  /**
   * Returns the error to reject the request with, or undefined if it is allowed. Without `instance`, it denies only a
   * request that no instance would allow.
   */
  findDenial(identity: Identity, required: RequiredPermission, instance?: string): KilnError | undefined;
}

/** The config's `authorization` section, with the verifiers that it calls for. */
export interface AccessPolicy {
  /**
   * How callers are identified: not at all, by API keys, by JSON Web Tokens, by OpenID Connect, or by the headers that
   * a proxy adds. With any but `none`, API keys are accepted too if `keys` is set.
   */
  readonly method: 'none' | 'keys' | 'jwt' | 'oidc' | 'headers';
  readonly keys?: ApiKeys;
  /** Verifies the tokens of the method `jwt`, and those of trusted issuers. */
  readonly verifyToken?: CredentialVerifier;
  /** Verifies browsers' sessions, and the access tokens of `kiln login`. */
  readonly sessions?: Sessions;
  /** Verifies the credential of a CI run. It applies whatever `method` is. */
  readonly verifyRun?: CredentialVerifier;
  readonly acl?: Reloadable<Acl>;
  /** The secrets that credentials are verified with. When one changes, every credential is verified again. */
  readonly secrets?: readonly Reloadable<unknown>[];
  /** The role of a caller that has no credential. */
  readonly anonymousRole?: Role;
  /** A caller with no credential has the role `trusted`, which allows all but administration, in these instances. */
  readonly openInstances?: readonly string[];
  /** Whether a caller with no credential has the role `trusted` if it connects from this machine. */
  readonly trustsLocal?: boolean;
}

const NO_INSTANCES: readonly string[] = [];
const HOW_TO_AUTHENTICATE = `send a bearer token, basic auth or ${API_KEY_HEADER}`;

/** Enforces an `AccessPolicy`. It caches verified credentials, until a key is revoked or a session ends. */
export class PolicyAuthorizer implements Authorizer, Disposable {
  readonly dependsOnInstance: boolean;
  readonly #policy: AccessPolicy;
  readonly #cache: CredentialCache;
  readonly #revocations: Disposable | undefined;
  readonly #sessionEnds: Disposable | undefined;
  readonly #verifyKeyOrToken: CredentialVerifier;
  readonly #anonymous: Identity;

  constructor(policy: AccessPolicy, clock: Clock) {
    this.dependsOnInstance = Boolean(policy.acl || policy.openInstances?.length);
    this.#policy = policy;
    this.#cache = new CredentialCache(clock);
    this.#revocations = policy.keys?.onRevocation(this.#cache.invalidateAll);
    this.#sessionEnds = policy.sessions?.store.onEnd((id) =>
      id ? this.#cache.invalidateSession(id) : this.#cache.invalidateAll(),
    );
    this.#verifyKeyOrToken = createPolicyVerifier(policy);
    for (const secret of policy.secrets ?? []) secret.onChange(this.#cache.invalidateAll);
    // A server without authentication lets everyone do everything.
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
    const isTrustedLocal = method !== 'none' && trustsLocal && credentials.isLocal();
    return isTrustedLocal ? anonymousIdentity('trusted') : this.#anonymous;
  }

  findDenial(
    identity: Identity,
    { permission, request }: RequiredPermission,
    instance?: string,
  ): KilnError | undefined {
    const { acl, openInstances = NO_INSTANCES, method } = this.#policy;
    const isOpen = instance === undefined ? openInstances.length > 0 : openInstances.includes(instance);
    const isAnonymous = identity.name === '';
    // An open instance admits only requests that concern an instance, which are those with a name in `request`.
    const isAnonymousInOpenInstance = isAnonymous && request !== undefined && isOpen;
    // Only the identity of a CI run is confined to an instance.
    if (identity.instance !== undefined && instance !== undefined && instance !== identity.instance) {
      return new KilnError(
        Code.PERMISSION_DENIED,
        `a run's credential is valid only in its own instance, ${quote(identity.instance)}`,
      );
    }
    if (!roleGrants(identity.role, permission) && !(isAnonymousInOpenInstance && roleGrants('trusted', permission))) {
      return missingPermissionError(identity, permission);
    }
    if (identity.scope !== undefined && !scopeAllows(permission)) {
      const confined = `${quote(identity.name)} is confined to the cache scope ${quote(identity.scope)}`;
      return new KilnError(Code.PERMISSION_DENIED, `${confined}, and may not ${PERMISSION_DESCRIPTIONS[permission]}`);
    }
    if (!acl || request === undefined || instance === undefined || acl.current.allows(identity, instance, request)) {
      return undefined;
    }
    const problem = `the ACL does not allow ${request} in the instance ${quote(instance)}`;
    if (isAnonymous && method !== 'none') return unauthenticated(`${problem} without a credential`);
    return new KilnError(Code.PERMISSION_DENIED, `${problem} for ${quote(identity.name || 'anyone')}`);
  }

  [Symbol.dispose](): void {
    this.#revocations?.[Symbol.dispose]();
    this.#sessionEnds?.[Symbol.dispose]();
  }

  /** Chooses how to verify a credential. Returns undefined if the policy ignores it. */
  #findVerifier(credential: string): CredentialVerifier | undefined {
    const { method, keys, sessions, verifyRun } = this.#policy;
    if (verifyRun && credential.startsWith(RUN_CREDENTIAL_PREFIX)) return verifyRun;
    if (method === 'none') return undefined;
    if (sessions && isSessionSecret(credential)) return (secret) => sessions.verify(secret);
    // A proxy may pass on a token that was meant for itself.
    const isForProxy = method === 'headers' && !(keys && credential.startsWith(API_KEY_PREFIX));
    return isForProxy ? undefined : this.#verifyKeyOrToken;
  }
}

/** Returns a function that verifies any API key or token that a policy accepts. It caches nothing. */
export function createPolicyVerifier({ keys, verifyToken }: AccessPolicy): CredentialVerifier {
  return async (credential) => {
    if (keys && (!verifyToken || credential.startsWith(API_KEY_PREFIX))) return keys.verify(credential);
    if (verifyToken) return verifyToken(credential);
    throw unauthenticated('this server takes no API keys or tokens; sign in with `kiln login`');
  };
}

/**
 * Returns the authorizer of a port that is private to the server's own worker. It accepts `secret`, as a worker of
 * every instance. It also accepts the credentials of CI runs, if `runAuthorizer` is given.
 */
export function createWorkerAuthorizer(secret: string, name: string, runAuthorizer?: Authorizer): Authorizer {
  const worker = { ...anonymousIdentity('worker'), name };
  return {
    dependsOnInstance: runAuthorizer?.dependsOnInstance ?? false,
    authenticate(credentials, beforeVerifying) {
      const credential = findCredential(credentials)?.text ?? '';
      if (isSameSecret(credential, secret)) return worker;
      if (runAuthorizer && credential.startsWith(RUN_CREDENTIAL_PREFIX)) {
        return runAuthorizer.authenticate(credentials, beforeVerifying);
      }
      throw unauthenticated("this port is for the server's own worker; connect to the server's gRPC port instead");
    },
    findDenial(identity, required, instance) {
      if (runAuthorizer && identity !== worker) return runAuthorizer.findDenial(identity, required, instance);
      return roleGrants('worker', required.permission)
        ? undefined
        : missingPermissionError(worker, required.permission);
    },
  };
}

/** Trusts the `x-request-*` headers. This is safe only if the server can be reached solely through a proxy. */
function identifyFromProxyHeaders(credentials: PresentedCredentials): Identity {
  const readClaim = (name: string): string => credentials.header(`x-request-${name}`) ?? '';
  const actor = readClaim('actor');
  const subject = readClaim('subject');
  const workflow = readClaim('workflow');
  return { name: `headers:${subject || actor}`, role: 'trusted', actor, subject, workflow };
}

function missingPermissionError({ name, role }: Identity, permission: Permission): KilnError {
  const action = PERMISSION_DESCRIPTIONS[permission];
  if (name === '') return unauthenticated(`a credential is needed to ${action}: ${HOW_TO_AUTHENTICATE}`);
  return new KilnError(Code.PERMISSION_DENIED, `${quote(name)} has the role ${role}, and may not ${action}`);
}
