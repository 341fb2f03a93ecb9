import { Code, hasCode } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { formatDigest } from '../../protocol/digest.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ActionCache, ActionKey } from '../storage/action-cache.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { assertOutputsStored } from './result-outputs.ts';

export interface CompletenessCheckOptions {
  blobs: BlobStore;
  limits: TreeLimits;
  log: Logger;
}

/** Returns a cached result only if all of its outputs are in the CAS. The check also delays their eviction. */
export class CompletenessCheckingActionCache implements ActionCache {
  readonly #cache: ActionCache;
  readonly #options: CompletenessCheckOptions;

  constructor(cache: ActionCache, options: CompletenessCheckOptions) {
    this.#cache = cache;
    this.#options = options;
  }

  async get(key: ActionKey, signal?: AbortSignal): Promise<EncodedResult | undefined> {
    const result = await this.#cache.get(key, signal);
    if (!result) return undefined;
    const { blobs, limits, log } = this.#options;
    try {
      await assertOutputsStored(result, key.digest.fn, { blobs, limits, signal });
      return result;
    } catch (error) {
      // Treat a malformed tree like a missing file. Both are misses, and running the action again replaces the result.
      if (!hasCode(error, Code.NOT_FOUND, Code.INVALID_ARGUMENT)) throw error;
      log.debug({ action: formatDigest(key.digest) }, `a cached result is unusable: ${error.message}`);
      // `onMiss` tells the caller why a stored result was not served.
      key.onMiss?.('outputs-evicted');
      return undefined;
    }
  }

  put(key: ActionKey, result: EncodedResult, signal?: AbortSignal): Promise<void> {
    return this.#cache.put(key, result, signal);
  }
}
