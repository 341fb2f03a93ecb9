import { Code, hasCode } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import { ActionSchema } from '../../protocol/proto/reapi.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ActionCache, ActionKey } from '../storage/action-cache.ts';
import { type BlobStore, readMessage } from '../storage/blob-store.ts';
import { storeInlined } from './inlining.ts';
import { parseResultDigests } from './result-digests.ts';

/** An `Action` is a few digests and a platform. Anything larger is some other kind of key. */
const MAX_ACTION_SIZE = 64 * KiB;

/** Decides what is written: well-formed results of actions that may be cached, with nothing inlined. */
export class ValidatingActionCache implements ActionCache {
  readonly #cache: ActionCache;
  readonly #blobs: BlobStore;

  constructor(cache: ActionCache, blobs: BlobStore) {
    this.#cache = cache;
    this.#blobs = blobs;
  }

  get(key: ActionKey, signal?: AbortSignal): Promise<EncodedResult | undefined> {
    return this.#cache.get(key, signal);
  }

  async put(key: ActionKey, given: EncodedResult, signal?: AbortSignal): Promise<void> {
    const message = await storeInlined(this.#blobs, given.message, key.digest.fn, signal);
    const result = message === given.message ? given : EncodedResult.encode(message);
    parseResultDigests(result, key.digest.fn);
    if (await this.#isDoNotCache(key, signal)) return;
    await this.#cache.put(key, result, signal);
  }

  /** The protocol wants the `Action` uploaded first, but several tools key their results by a hash of their own. */
  async #isDoNotCache({ digest }: ActionKey, signal?: AbortSignal): Promise<boolean> {
    try {
      const source = { field: 'action_digest', maxSize: MAX_ACTION_SIZE, signal };
      const action = await readMessage(this.#blobs, ActionSchema, digest, source);
      return action?.commandDigest !== undefined && action.doNotCache;
    } catch (error) {
      if (hasCode(error, Code.INVALID_ARGUMENT)) return false;
      throw error;
    }
  }
}
