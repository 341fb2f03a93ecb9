import { hash } from 'node:crypto';
import type { Clock } from '../../lib/clock.ts';
import { computeDigest, formatDigest, MAX_DIGEST_SIZE, toSizedDigest } from '../../protocol/digest.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ActionCache, ActionKey, MissReason } from '../storage/action-cache.ts';
import { decodeOrigin, withOrigin } from './provenance.ts';
import type { ScopeAllowances } from './scope-allowances.ts';

/**
 * Every derived key has this size, which no real `Action` has. A client's key of this size is derived too, so nothing
 * that a client sends reaches the store as a derived key. It is not refused, because the client may be another Kiln that
 * keeps its scopes here. The size, and the way that `deriveKey` hashes, are part of the stored format.
 */
const DERIVED_SIZE = MAX_DIGEST_SIZE;

/**
 * Gives each cache scope its own entries in any action cache, by storing them under derived keys. A key with a scope
 * reads the shared entry and the scope's, and writes only the scope's. A key without one passes straight through.
 */
export class ScopedActionCache implements ActionCache {
  readonly #cache: ActionCache;
  readonly #allowances: ScopeAllowances;
  readonly #clock: Clock;

  /** `cache` should check that outputs exist, so that an unusable entry does not hide the other one. */
  constructor(cache: ActionCache, { allowances, clock }: { allowances: ScopeAllowances; clock: Clock }) {
    this.#cache = cache;
    this.#allowances = allowances;
    this.#clock = clock;
  }

  get(key: ActionKey, signal?: AbortSignal): Promise<EncodedResult | undefined> {
    return key.scope === undefined ? this.#cache.get(toSharedKey(key), signal) : this.#getInScope(key, signal);
  }

  put(key: ActionKey, result: EncodedResult, signal?: AbortSignal): Promise<void> {
    const isDerived = key.scope !== undefined || key.digest.size === DERIVED_SIZE;
    return isDerived ? this.#putDerived(key, result, signal) : this.#cache.put(key, result, signal);
  }

  /**
   * For an action, a shared success wins. A scope's builds therefore get the team's outputs once those exist, and with
   * them the team's hits for the actions that follow. For a mutable value the scope's own wins, so that it reads what it
   * wrote.
   */
  async #getInScope(key: ActionKey, signal?: AbortSignal): Promise<EncodedResult | undefined> {
    let withheld: [MissReason, EncodedResult | undefined] | undefined;
    const quiet: ActionKey = { ...key, onMiss: (reason, purged) => (withheld ??= [reason, purged]) };
    const getShared = (): Promise<EncodedResult | undefined> =>
      this.#cache.get(toSharedKey({ ...quiet, scope: undefined }), signal);
    // A remote action cache keeps no origins.
    const markAsOwn = (result: EncodedResult | undefined): EncodedResult | undefined =>
      result && !result.origin ? addScopeToOrigin(key, result, 0) : result;
    const onOwnMiss: ActionKey['onMiss'] = (reason, purged) => quiet.onMiss?.(reason, markAsOwn(purged));
    const getOwn = (): Promise<EncodedResult | undefined> =>
      this.#cache.get(deriveKey({ ...key, onMiss: onOwnMiss }), signal).then(markAsOwn);
    let result: EncodedResult | undefined;
    if (key.isMutable) result = (await getOwn()) ?? (await getShared());
    else {
      const shared = await getShared();
      result = shared?.exitCode === 0 ? shared : ((await getOwn()) ?? shared);
    }
    if (!result && withheld) key.onMiss?.(...withheld);
    return result;
  }

  async #putDerived(key: ActionKey, result: EncodedResult, signal?: AbortSignal): Promise<void> {
    if (key.scope !== undefined) this.#allowances.spend(key.scope, result.bytes.length);
    await this.#cache.put(deriveKey(key), addScopeToOrigin(key, result, this.#clock.now()), signal);
  }
}

function toSharedKey(key: ActionKey): ActionKey {
  return key.digest.size === DERIVED_SIZE ? deriveKey(key) : key;
}

/** The derived digest keeps the client's function, because the result's outputs are parsed with it. */
function deriveKey({ instance, digest, scope, onMiss }: ActionKey): ActionKey {
  // The name goes through SHA-256 first, because a client could craft a collision of MD5 or SHA-1.
  const name = hash('sha256', JSON.stringify([scope ?? '', formatDigest(digest)]), 'buffer');
  const derived = toSizedDigest(computeDigest(digest.fn, name), DERIVED_SIZE);
  return { instance, digest: derived, scope: undefined, onMiss, derivedFrom: { digest, scope } };
}

/** A scan of the store sees only derived keys, so the origin says what each stands for. `at` dates a result with none. */
function addScopeToOrigin({ scope, digest }: ActionKey, result: EncodedResult, at: number): EncodedResult {
  const origin = decodeOrigin(result) ?? { caller: '', invocation: '', at };
  return withOrigin(result.message, { ...origin, scope, actionHash: digest.hash });
}
