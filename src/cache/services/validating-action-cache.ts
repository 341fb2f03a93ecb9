import { Code, hasCode } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import { ActionSchema } from '../../protocol/proto/reapi.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ActionCache, ActionKey } from '../storage/action-cache.ts';
import { type BlobStore, readMessage } from '../storage/blob-store.ts';
import { storeInlined } from './inlining.ts';
import { parseResultDigests } from './result-digests.ts';

/** An `Action` holds only a few digests and a platform. A larger blob cannot be one, so it is not read. */
const MAX_ACTION_SIZE = 64 * KiB;

/**
 * Validates results before they are stored. It moves inlined contents to the CAS, rejects malformed digests with
 * INVALID_ARGUMENT, and silently discards the result of an action that is marked `do_not_cache`.
 */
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

  async put(key: ActionKey, original: EncodedResult, signal?: AbortSignal): Promise<void> {
    const message = await storeInlined(this.#blobs, original.message, key.digest.fn, signal);
    // `storeInlined` returns the same object if nothing was inlined, and the original bytes are then kept.
    const result = message === original.message ? original : EncodedResult.encode(message);
    // Parsing throws if a digest is malformed.
    parseResultDigests(result, key.digest.fn);
    if (await this.#isDoNotCache(key.derivedFrom ?? key, signal)) return;
    await this.#cache.put(key, result, signal);
  }

  /**
   * Returns false if the key is not the digest of a stored `Action`. The protocol says to upload the `Action` first,
   * but several tools key their results by a hash of their own.
   */
  async #isDoNotCache({ digest }: Pick<ActionKey, 'digest'>, signal?: AbortSignal): Promise<boolean> {
    try {
      const source = { field: 'action_digest', maxSize: MAX_ACTION_SIZE, signal };
      const action = await readMessage(this.#blobs, ActionSchema, digest, source);
      // Any blob may happen to decode as an `Action`, so one with no command is not taken for one.
      return action?.commandDigest !== undefined && action.doNotCache;
    } catch (error) {
      // The blob is too large or malformed, so it is not an `Action`.
      if (hasCode(error, Code.INVALID_ARGUMENT)) return false;
      throw error;
    }
  }
}
