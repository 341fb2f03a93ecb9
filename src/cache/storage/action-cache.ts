import type { Digest } from '../../protocol/digest.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';

/**
 * Why a stored result is reported as a miss: a blob that it refers to has been evicted, or a user has invalidated
 * (purged) the result.
 */
export type MissReason = 'outputs-evicted' | 'purged';

export interface ActionKey {
  readonly instance: string;
  readonly digest: Digest;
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
