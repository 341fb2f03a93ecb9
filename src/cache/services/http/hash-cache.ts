import { forEachConcurrently } from '../../../lib/async/batches.ts';
import type { Clock } from '../../../lib/clock.ts';
import { Code, hasCode } from '../../../lib/errors.ts';
import type { BlobStream } from '../../../protocol/blob.ts';
import { type Digest, toSizedDigest, type UnsizedDigest } from '../../../protocol/digest.ts';
import type { TreeLimits } from '../../../protocol/tree.ts';

import type { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { ActionKey, CacheNamespace } from '../../storage/action-cache.ts';

import type { StorageBackend } from '../../storage/backend.ts';
import type { InstanceCache } from '../cache.ts';
import { computeNamedKey, createBlobEntry, getEntryBlob } from '../named-entries.ts';
import { createServerOrigin, withOrigin } from '../provenance.ts';
import { visitOutputs } from '../result-outputs.ts';

export interface HashCacheDeps extends InstanceCache, Pick<StorageBackend, 'findSize'> {
  readonly limits: TreeLimits;
  readonly clock: Clock;
}

const MAX_CONCURRENT_SIZE_WRITES = 16;

/**
 * Adapts an instance's cache for clients that know hashes but not sizes, as Bazel does over HTTP. If the store cannot
 * find a blob by its hash alone, and so has no `findSize`, each blob's size is recorded in the action cache, under a
 * key that is derived from the hash.
 */
export class HashCache {
  readonly #deps: HashCacheDeps;
  readonly #namespace: CacheNamespace;

  constructor(deps: HashCacheDeps, namespace: CacheNamespace) {
    this.#deps = deps;
    this.#namespace = namespace;
  }

  /** Returns the full digest of a stored blob, and delays its eviction. Returns undefined if it is not stored. */
  async findBlob(hash: UnsizedDigest, signal: AbortSignal): Promise<Digest | undefined> {
    const { blobs, actionCache, findSize } = this.#deps;
    if (hash.hash === hash.fn.emptyHash) return toSizedDigest(hash, 0);
    if (!findSize) {
      // The size is in an action result that lists the blob as an output. It is a hit only while the blob is stored.
      const recorded = getEntryBlob(await actionCache.get(this.#computeKey('size', hash), signal), hash.fn);
      return recorded?.hash === hash.hash ? recorded : undefined;
    }
    const size = await findSize(hash);
    const digest = size === undefined ? undefined : toSizedDigest(hash, size);
    return digest && (await blobs.findMissing([digest], signal)).length === 0 ? digest : undefined;
  }

  async putBlob(blob: BlobStream, signal: AbortSignal): Promise<void> {
    await this.#deps.blobs.write(blob, signal);
    if (!this.#deps.findSize) await this.#recordSize(blob.digest, signal);
  }

  /** Looks up a result, and makes sure that the client will be able to download its outputs by hash. */
  async getResult(hash: UnsizedDigest, signal: AbortSignal): Promise<EncodedResult | undefined> {
    const { blobs, actionCache, findSize, limits } = this.#deps;
    // Try both of the keys that `putResult` may have used.
    const digest = await this.findBlob(hash, signal);
    const result =
      (digest && (await actionCache.get({ ...this.#namespace, digest }, signal))) ??
      (await actionCache.get(this.#computeKey('result', hash), signal));
    if (!result || findSize) return result;
    try {
      await visitOutputs(result, hash.fn, { blobs, limits, signal }, (outputs) =>
        forEachConcurrently(outputs, MAX_CONCURRENT_SIZE_WRITES, (output) => this.#recordSize(output, signal)),
      );
      return result;
    } catch (error) {
      // If the sizes cannot be recorded, the client could not download the outputs, so report a miss.
      if (hasCode(error, Code.PERMISSION_DENIED, Code.NOT_FOUND)) return undefined;
      throw error;
    }
  }

  /**
   * Stores a result. Clients usually upload the `Action` first, which gives its size, so the result gets the key that
   * gRPC clients use. Otherwise it is stored under a key derived from the hash.
   */
  async putResult(hash: UnsizedDigest, result: EncodedResult, signal: AbortSignal): Promise<void> {
    const digest = await this.findBlob(hash, signal);
    const key = digest ? { ...this.#namespace, digest } : this.#computeKey('result', hash);
    await this.#deps.actionCache.put(key, result, signal);
  }

  async #recordSize(digest: Digest, signal: AbortSignal): Promise<void> {
    if (await this.findBlob(digest, signal)) return;
    await this.#deps.actionCache.put(
      this.#computeKey('size', digest),
      withOrigin(createBlobEntry(digest), createServerOrigin(this.#deps.clock.now())),
      signal,
    );
  }

  #computeKey(kind: 'size' | 'result', { fn, hash }: UnsizedDigest): ActionKey {
    // A size is a fact about the CAS, which the server has checked, so all cache scopes share it.
    const namespace = kind === 'size' ? { ...this.#namespace, scope: undefined } : this.#namespace;
    return computeNamedKey(namespace, fn, kind, hash);
  }
}
