import type { Digest } from '../../protocol/digest.ts';
import type { Scope } from '../../protocol/scope.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';

/**
 * Why a stored result is reported as a miss: a blob that it refers to has been evicted, or a user has invalidated
 * (purged) the result.
 */
export type MissReason = 'outputs-evicted' | 'purged';

/** The entries that one caller reads and writes. */
export type CacheNamespace = Pick<ActionKey, 'instance' | 'scope'>;

export interface ActionKey {
  readonly instance: string;
  readonly digest: Digest;
  /** The caller's cache scope. The field is required, so that no code can write a shared entry by leaving it out. */
  readonly scope: Scope | undefined;
  /** Whether the entry is a value that clients replace, and not an action's result. A scope then reads its own first. */
  readonly isMutable?: boolean;
  /** Whether the entry must not depend on the CAS, even in a cache that keeps its results there. */
  readonly isSelfContained?: boolean;
  /** `ScopedActionCache` sets this on the keys that it derives, for the layers below it. */
  readonly derivedFrom?: Pick<ActionKey, 'digest' | 'scope'>;
  /** Called when a result is stored but is not served. It is not called for an ordinary miss. */
  readonly onMiss?: (reason: MissReason, purgedResult?: EncodedResult) => void;
}

/**
 * Stores an `ActionResult` for each action digest and instance. A lookup that fails throws, and is never reported as a
 * miss. test/cache/storage/contracts.ts has the suite that every implementation passes.
 */
export interface ActionCache {
  /** Returns the result, or undefined on a miss. A hit counts as an access, which delays the entry's eviction. */
  get(key: ActionKey, signal?: AbortSignal): Promise<EncodedResult | undefined>;

  /** Stores a result, replacing any earlier one. */
  put(key: ActionKey, result: EncodedResult, signal?: AbortSignal): Promise<void>;
}
