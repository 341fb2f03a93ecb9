import { isSameSecret } from '../../lib/bytes.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Acl } from './acl.ts';
import { type ApiKeys, KEY_PREFIX } from './api-keys.ts';
import {
  API_KEY_HEADER,
  anonymous,
  findCredential,
  type Identity,
  type Presented,
  RUN_PREFIX,
  unauthenticated,
} from './identity.ts';
import { grants, PERMISSIONS, type Permission, type Role } from './roles.ts';
import { Verdicts, type Verified } from './verdicts.ts';

/** What a method or a route asks of its caller. */
export interface Demand {
  readonly needs: Permission;
  /** Its name in an ACL file. A request that concerns no instance has none. */
  readonly request?: string;
}

/** Decides who a caller is, and what it may do. */
export interface Guard {
  /**
   * Answers at once if it can, and otherwise first calls `beforeWaiting`, which may throw. A credential that is not good
   * is refused even where none was needed.
   */
  identify(presented: Presented, beforeWaiting: (lastKnown?: Identity) => void): Identity | Promise<Identity>;

  /** Whether `refusal` must be asked again once the instance is known. */
  readonly goesByInstance: boolean;

  /** Why a caller may not, if it may not. Without `instance` it refuses only what no instance would allow. */
  refusal(identity: Identity, demand: Demand, instance?: string): KilnError | undefined;
}

export interface AccessPolicy {
  readonly method: 'none' | 'keys' | 'jwt' | 'headers';
  readonly keys?: ApiKeys;
  readonly verifyToken?: (token: string) => Promise<Verified>;
  /** A run's credential is checked whatever the method. */
  readonly verifyRun?: (credential: string) => Promise<Verified>;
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
export class PolicyGuard implements Guard, Disposable {
  readonly goesByInstance: boolean;
  readonly #policy: AccessPolicy;
  readonly #verdicts: Verdicts;
  readonly #revocations: Disposable | undefined;
  readonly #anonymous: Identity;

  constructor(policy: AccessPolicy, clock: Clock) {
    this.goesByInstance = Boolean(policy.acl || policy.openInstances?.length);
    this.#policy = policy;
    this.#verdicts = new Verdicts(clock);
    this.#revocations = policy.keys?.onRevocation(this.#verdicts.forget);
    this.#anonymous = anonymous(policy.method === 'none' ? 'admin' : (policy.anonymousRole ?? 'none'));
  }

  identify(presented: Presented, beforeWaiting: (lastKnown?: Identity) => void): Identity | Promise<Identity> {
    const { method, trustsLocal } = this.#policy;
    const credential = findCredential(presented);
    const verify = credential && this.#verifierOf(credential.text);
    if (credential && verify) {
      const known = this.#verdicts.known(credential);
      if (!known) beforeWaiting(this.#verdicts.lastKnown(credential));
      return known ?? this.#verdicts.check(credential, verify);
    }
    if (method === 'headers') return believeHeaders(presented);
    return method !== 'none' && trustsLocal && presented.isLocal() ? anonymous('trusted') : this.#anonymous;
  }

  refusal(identity: Identity, { needs, request }: Demand, instance?: string): KilnError | undefined {
    const { acl, openInstances = NO_INSTANCES, method } = this.#policy;
    const isOpen = instance === undefined ? openInstances.length > 0 : openInstances.includes(instance);
    const isGuest = identity.name === '' && request !== undefined && isOpen;
    if (identity.instance !== undefined && instance !== undefined && instance !== identity.instance)
      return new KilnError(
        Code.PERMISSION_DENIED,
        `a run of the instance ${quote(identity.instance)} may use no other`,
      );
    if (!grants(identity.role, needs) && !(isGuest && grants('trusted', needs))) return lacking(identity, needs);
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

  #verifierOf(credential: string): ((credential: string) => Promise<Verified>) | undefined {
    const { method, keys, verifyToken, verifyRun } = this.#policy;
    if (verifyRun && credential.startsWith(RUN_PREFIX)) return verifyRun;
    if (method === 'none') return undefined;
    return keys && (method === 'keys' || credential.startsWith(KEY_PREFIX)) ? (key) => keys.verify(key) : verifyToken;
  }
}

/** Lets in only the holder of `secret`, as a worker of every instance; and runs, if there is a guard for them. */
export function workerGuard(secret: string, name: string, forRuns?: Guard): Guard {
  const worker = { ...anonymous('worker'), name };
  return {
    goesByInstance: forRuns?.goesByInstance ?? false,
    identify(presented, beforeWaiting) {
      const credential = findCredential(presented)?.text ?? '';
      if (isSameSecret(credential, secret)) return worker;
      if (forRuns && credential.startsWith(RUN_PREFIX)) return forRuns.identify(presented, beforeWaiting);
      throw unauthenticated("this port is for the server's own worker");
    },
    refusal(identity, demand, instance) {
      if (forRuns && identity !== worker) return forRuns.refusal(identity, demand, instance);
      return grants('worker', demand.needs) ? undefined : lacking(worker, demand.needs);
    },
  };
}

/** For a server that can be reached only through a proxy, which sets these. */
function believeHeaders(presented: Presented): Identity {
  const claim = (name: string): string => presented.header(`x-request-${name}`) ?? '';
  const [actor, subject, workflow] = [claim('actor'), claim('subject'), claim('workflow')];
  return { name: `headers:${subject || actor}`, role: 'trusted', actor, subject, workflow };
}

function lacking({ name, role }: Identity, needs: Permission): KilnError {
  if (name === '') return unauthenticated(`a credential is needed to ${PERMISSIONS[needs]}: ${HOW_TO_AUTHENTICATE}`);
  return new KilnError(
    Code.PERMISSION_DENIED,
    `${quote(name)} has the role ${role}, and may not ${PERMISSIONS[needs]}`,
  );
}
