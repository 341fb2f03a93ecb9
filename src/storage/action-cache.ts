import type { Digest } from '../core/digest.ts';
import type { ActionResult } from '../proto/reapi.ts';

export type Withheld = 'outputs-evicted' | 'purged';

export interface ActionKey {
  readonly instance: string;
  readonly digest: Digest;
  /** Is told when there is a result, and it is not served. */
  readonly onWithheld?: (why: Withheld) => void;
}

/** Results by action. Instances are kept apart, and a failure to look is an error, never a miss. */
export interface ActionCache {
  /** Counts as a use of the entry. Other calls may share the result, so nobody changes it. */
  get(key: ActionKey, signal?: AbortSignal): Promise<ActionResult | undefined>;

  /** Replaces any earlier result. */
  put(key: ActionKey, result: ActionResult, signal?: AbortSignal): Promise<void>;
}
