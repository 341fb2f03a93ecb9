import { randomUUID } from 'node:crypto';
import { asBuffer, concat, inBlocks } from '../../../lib/bytes.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { MiB } from '../../../lib/units.ts';
import { type Blob, type BlobStream, blobNotFound } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { objectName, parseObjectName } from '../object-names.ts';
import type { Chunks, Objects } from './object-store.ts';

const PIECE_SIZE = MiB;
const DRAFT_SECONDS = 3600;

/** A draft that expired, was evicted or had a piece sent twice has the wrong length, and never gets the blob's name. */
const PUBLISH_DRAFT = `
  if redis.call('strlen', KEYS[1]) ~= tonumber(ARGV[1]) then return 0 end
  redis.call('persist', KEYS[1])
  redis.call('rename', KEYS[1], KEYS[2])
  return 1`;

/** A string a blob, named as BuildGrid does. Large ones move in pieces, so neither side stalls on them. */
export class RedisObjects implements Objects {
  /** Redis's own limit on a string. */
  readonly maxBlobSize = 512 * MiB;
  readonly #redis: RedisConnection;

  constructor(redis: RedisConnection) {
    this.#redis = redis;
  }

  /** TOUCH, unlike EXISTS, counts as a use for Redis's own eviction. */
  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const counts = await this.#redis.each(digests, (pipeline, digest) => pipeline.touch(objectName(digest)));
    return digests.filter((_, index) => counts[index] === 0);
  }

  async open(digest: Digest): Promise<Chunks | undefined> {
    if (digest.size > PIECE_SIZE) return this.#pieces(digest);
    const [bytes] = await this.getMany([digest]);
    return bytes && [bytes];
  }

  async getMany(digests: readonly Digest[]): Promise<(Uint8Array | undefined)[]> {
    const values = await this.#redis.each(digests, (pipeline, digest) => pipeline.getBuffer(objectName(digest)));
    return values.map((value) => (value as Buffer | null) ?? undefined);
  }

  async putMany(blobs: readonly Pick<Blob, 'digest' | 'data'>[]): Promise<void> {
    await this.#redis.each(blobs, (pipeline, { digest, data }) => pipeline.set(objectName(digest), asBuffer(data)));
  }

  async write({ digest, chunks }: BlobStream): Promise<void> {
    if (digest.size <= PIECE_SIZE) return this.putMany([{ digest, data: await concat(chunks) }]);
    const draft = `kiln-draft.${randomUUID()}`;
    try {
      for await (const piece of inBlocks(chunks, PIECE_SIZE)) {
        await this.#redis.run((redis) =>
          Promise.all([redis.append(draft, asBuffer(piece)), redis.expire(draft, DRAFT_SECONDS)]),
        );
      }
      const published = await this.#redis.run((redis) =>
        redis.eval(PUBLISH_DRAFT, 2, draft, objectName(digest), digest.size),
      );
      if (!published) throw new KilnError(Code.UNAVAILABLE, 'Redis lost a part of the upload');
    } catch (error) {
      // Failing that, it expires.
      await this.#redis.run((redis) => redis.unlink(draft)).catch(() => {});
      throw error;
    }
  }

  async remove(digests: readonly Digest[]): Promise<void> {
    await this.#redis.each(digests, (pipeline, digest) => pipeline.unlink(objectName(digest)));
  }

  async *list(): AsyncGenerator<Digest> {
    let cursor = '0';
    do {
      const [next, names] = await this.#redis.run((redis) => redis.scan(cursor, 'COUNT', 1000));
      yield* names.flatMap((name) => parseObjectName(name) ?? []);
      cursor = next;
    } while (cursor !== '0');
  }

  async *#pieces(digest: Digest): AsyncGenerator<Uint8Array> {
    for (let at = 0; at < digest.size; at += PIECE_SIZE) {
      const piece = await this.#redis.run((redis) => redis.getrangeBuffer(objectName(digest), at, at + PIECE_SIZE - 1));
      if (piece.length === 0) throw blobNotFound(digest);
      yield piece;
    }
  }
}
