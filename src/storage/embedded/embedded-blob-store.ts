import { setImmediate } from 'node:timers/promises';
import { inBatches } from '../../core/batches.ts';
import { type Blob, type BlobStream, blobNotFound } from '../../core/blob.ts';
import { concat } from '../../core/bytes.ts';
import type { Digest } from '../../core/digest.ts';
import { KilnError } from '../../core/errors.ts';
import type { BlobStore, ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { blobKey } from './keys.ts';
import { AbsentError, SMALL_VALUE, type Values } from './values.ts';

/** Look-ups do not leave the event loop, so a long list of them pauses this often to let other calls in. */
const LOOKUPS_PER_TURN = 4000;

export class EmbeddedBlobStore implements BlobStore {
  readonly #values: Values;

  constructor(values: Values) {
    this.#values = values;
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const missing: Digest[] = [];
    for (const batch of inBatches(digests, { maxCount: LOOKUPS_PER_TURN })) {
      missing.push(...(await this.#values.lacking(batch, blobKey)));
      if (batch.length === LOOKUPS_PER_TURN) await setImmediate();
    }
    return missing;
  }

  async *read(digest: Digest, { range, signal }: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    try {
      for await (const chunk of this.#values.read(blobKey(digest), range)) {
        signal?.throwIfAborted();
        if (chunk.length > 0) yield chunk;
      }
    } catch (error) {
      throw error instanceof AbsentError ? blobNotFound(digest) : KilnError.from(error);
    }
  }

  async readMany(digests: readonly Digest[]): Promise<ReadOutcome[]> {
    const outcomes = await this.#values.getMany(digests.map(blobKey));
    await this.#values.keepUp();
    return outcomes;
  }

  async write({ digest, chunks }: BlobStream): Promise<void> {
    const key = blobKey(digest);
    try {
      if ((await this.findMissing([digest])).length === 0) return;
      if (digest.size <= SMALL_VALUE) await this.#values.put(key, await concat(chunks));
      else await this.#values.putFile(key, digest.size, chunks);
    } catch (error) {
      throw KilnError.from(error);
    }
  }

  async writeMany(blobs: readonly Blob[]): Promise<WriteOutcome[]> {
    const values = blobs.map(({ digest, data }) => ({ key: blobKey(digest), data }));
    const failures = await this.#values.putMany(await this.#values.lacking(values, ({ key }) => key));
    return values.map((value) => failures.get(value));
  }
}
