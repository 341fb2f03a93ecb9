import type { Digest } from '../../protocol/digest.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';

export type MissReason = 'outputs-evicted' | 'purged';

export interface ActionKey {
  readonly instance: string;
  readonly digest: Digest;
  /** Is told when there is a result, and it is not served. */
  readonly onMiss?: (reason: MissReason) => void;
}

/** Results by action. Instances are kept apart, and a failure to look is an error, never a miss. */
export interface ActionCache {
  /** Counts as a use of the entry. */
  get(key: ActionKey, signal?: AbortSignal): Promise<EncodedResult | undefined>;

  /** Replaces any earlier result. */
  put(key: ActionKey, result: EncodedResult, signal?: AbortSignal): Promise<void>;
}
