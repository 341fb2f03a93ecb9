import { randomUUID } from 'node:crypto';
import { asBuffer, concatChunks, toFixedBlocks } from '../../../lib/bytes.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { MiB } from '../../../lib/units.ts';
import { type Blob, type BlobStream, blobNotFoundError } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { formatObjectName, parseObjectName } from '../object-names.ts';
import type { ObjectChunks, ObjectDriver } from './object-store.ts';

const PIECE_SIZE = MiB;
const TEMP_KEY_TTL_SECONDS = 3600;

/**
 * Renames a finished upload's temporary key to the blob's key, if its length is right. The length is wrong if the key
 * expired or was evicted during the upload, or if a piece was sent twice.
 */
const PUBLISH_SCRIPT = `
  if redis.call('strlen', KEYS[1]) ~= tonumber(ARGV[1]) then return 0 end
  redis.call('persist', KEYS[1])
  redis.call('rename', KEYS[1], KEYS[2])
  return 1`;

/**
 * Stores each blob as a Redis string, under the same key as BuildGrid uses. Large blobs are streamed in pieces, so that
 * one command does not stall Redis or the event loop. `getMany` and `putMany` transfer each blob whole.
 */
export class RedisDriver implements ObjectDriver {
  /** Redis's limit on the length of a string. */
  readonly maxBlobSize = 512 * MiB;
  readonly #redis: RedisConnection;

  constructor(redis: RedisConnection) {
    this.#redis = redis;
  }

  /** Uses TOUCH instead of EXISTS, so that a lookup counts as an access for Redis's own LRU eviction. */
  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const counts = await this.#redis.runPipeline(digests, (pipeline, digest) =>
      pipeline.touch(formatObjectName(digest)),
    );
    return digests.filter((_, index) => counts[index] === 0);
  }

  async open(digest: Digest): Promise<ObjectChunks | undefined> {
    if (digest.size > PIECE_SIZE) return this.#readPieces(digest);
    const [bytes] = await this.getMany([digest]);
    return bytes && [bytes];
  }

  async getMany(digests: readonly Digest[]): Promise<(Uint8Array | undefined)[]> {
    const values = await this.#redis.runPipeline(digests, (pipeline, digest) =>
      pipeline.getBuffer(formatObjectName(digest)),
    );
    return values.map((value) => (value as Buffer | null) ?? undefined);
  }

  async putMany(blobs: readonly Pick<Blob, 'digest' | 'data'>[]): Promise<void> {
    await this.#redis.runPipeline(blobs, (pipeline, { digest, data }) =>
      pipeline.set(formatObjectName(digest), asBuffer(data)),
    );
  }

  async write({ digest, chunks }: BlobStream): Promise<void> {
    if (digest.size <= PIECE_SIZE) return this.putMany([{ digest, data: await concatChunks(chunks) }]);
    const tempKey = `kiln-draft.${randomUUID()}`;
    try {
      for await (const piece of toFixedBlocks(chunks, PIECE_SIZE)) {
        await this.#redis.run((redis) =>
          Promise.all([redis.append(tempKey, asBuffer(piece)), redis.expire(tempKey, TEMP_KEY_TTL_SECONDS)]),
        );
      }
      const keys = [tempKey, formatObjectName(digest)];
      const published = await this.#redis.run((redis) => redis.eval(PUBLISH_SCRIPT, keys.length, ...keys, digest.size));
      if (!published) throw new KilnError(Code.UNAVAILABLE, 'Redis lost part of the upload; upload the blob again');
    } catch (error) {
      // If the temporary key cannot be deleted now, its TTL removes it.
      await this.#redis.run((redis) => redis.unlink(tempKey)).catch(() => {});
      throw error;
    }
  }

  async remove(digests: readonly Digest[]): Promise<void> {
    await this.#redis.runPipeline(digests, (pipeline, digest) => pipeline.unlink(formatObjectName(digest)));
  }

  async *list(): AsyncGenerator<Digest> {
    let cursor = '0';
    do {
      const [next, names] = await this.#redis.run((redis) => redis.scan(cursor, 'COUNT', 1000));
      yield* names.flatMap((name) => parseObjectName(name) ?? []);
      cursor = next;
    } while (cursor !== '0');
  }

  async *#readPieces(digest: Digest): AsyncGenerator<Uint8Array> {
    for (let offset = 0; offset < digest.size; offset += PIECE_SIZE) {
      const piece = await this.#redis.run((redis) =>
        redis.getrangeBuffer(formatObjectName(digest), offset, offset + PIECE_SIZE - 1),
      );
      if (piece.length === 0) throw blobNotFoundError(digest);
      yield piece;
    }
  }
}
