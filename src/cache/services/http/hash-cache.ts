import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { Code, hasCode } from '../../../lib/errors.ts';
import type { BlobStream } from '../../../protocol/blob.ts';
import { type Digest, type Hash, withSize } from '../../../protocol/digest.ts';
import type { TreeLimits } from '../../../protocol/tree.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { ActionKey } from '../../storage/action-cache.ts';
import type { Backend } from '../../storage/backend.ts';
import type { Cache } from '../cache.ts';
import { blobIn, entryFor, namedKey } from '../named-entries.ts';
import { visitOutputs } from '../result-outputs.ts';

export interface HashCacheParts extends Cache, Pick<Backend, 'sizeOf'> {
  readonly limits: TreeLimits;
}

const NOTES_AT_ONCE = 16;

/**
 * One instance's cache for clients that know hashes and no sizes, as Bazel does over HTTP. Where the store cannot find
 * a blob by its hash alone, each size is noted in the action cache.
 */
export class HashCache {
  readonly #parts: HashCacheParts;
  readonly #instance: string;

  constructor(parts: HashCacheParts, instance: string) {
    this.#parts = parts;
    this.#instance = instance;
  }

  /** The digest of a blob that is stored. Finding it counts as a use. */
  async findBlob(hash: Hash, signal: AbortSignal): Promise<Digest | undefined> {
    const { blobs, actionCache, sizeOf } = this.#parts;
    if (hash.hash === hash.fn.emptyHash) return withSize(hash, 0);
    if (!sizeOf) {
      const noted = blobIn(await actionCache.get(this.#key('size', hash), signal), hash.fn);
      return noted?.hash === hash.hash ? noted : undefined;
    }
    const size = await sizeOf(hash);
    const digest = size === undefined ? undefined : withSize(hash, size);
    return digest && (await blobs.findMissing([digest], signal)).length === 0 ? digest : undefined;
  }

  async putBlob(blob: BlobStream, signal: AbortSignal): Promise<void> {
    await this.#parts.blobs.write(blob, signal);
    if (!this.#parts.sizeOf) await this.#note(blob.digest, signal);
  }

  async getResult(hash: Hash, signal: AbortSignal): Promise<EncodedResult | undefined> {
    const { blobs, actionCache, sizeOf, limits } = this.#parts;
    const digest = await this.findBlob(hash, signal);
    const result =
      (digest && (await actionCache.get({ instance: this.#instance, digest }, signal))) ??
      (await actionCache.get(this.#key('result', hash), signal));
    if (!result || sizeOf) return result;
    try {
      await visitOutputs(result, hash.fn, { blobs, limits, signal }, (outputs) =>
        forEachConcurrently(outputs, NOTES_AT_ONCE, (output) => this.#note(output, signal)),
      );
      return result;
    } catch (error) {
      // A hit is of no use if its outputs cannot be asked for.
      if (hasCode(error, Code.PERMISSION_DENIED, Code.NOT_FOUND)) return undefined;
      throw error;
    }
  }

  /** Clients upload the `Action` first, and that gives the result the key by which gRPC's clients know it. */
  async putResult(hash: Hash, result: EncodedResult, signal: AbortSignal): Promise<void> {
    const digest = await this.findBlob(hash, signal);
    const key = digest ? { instance: this.#instance, digest } : this.#key('result', hash);
    await this.#parts.actionCache.put(key, result, signal);
  }

  async #note(digest: Digest, signal: AbortSignal): Promise<void> {
    if (await this.findBlob(digest, signal)) return;
    await this.#parts.actionCache.put(this.#key('size', digest), EncodedResult.encode(entryFor(digest)), signal);
  }

  #key(kind: 'size' | 'result', { fn, hash }: Hash): ActionKey {
    return namedKey(this.#instance, fn, kind, hash);
  }
}
