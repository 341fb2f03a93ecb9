import { Readable } from 'node:stream';
import {
  DeleteObjectCommand,
  GetObjectCommand,
  HeadObjectCommand,
  PutObjectCommand,
  paginateListObjectsV2,
} from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { concatChunks } from '../../../lib/bytes.ts';
import { GiB, MiB } from '../../../lib/units.ts';
import type { BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { formatObjectName, parseObjectName } from '../object-names.ts';
import {
  findMissingOneByOne,
  MAX_CONCURRENT_OBJECT_CALLS,
  type ObjectChunks,
  type ObjectDriver,
} from './object-store.ts';
import type { S3Buckets } from './s3-buckets.ts';

export interface S3Layout {
  readonly pathPrefix: string;
  /** How many leading digits of the hash form a directory in the object's key. */
  readonly hashPrefixSize: number;
  /** Deletes each version of an object. In a versioned bucket, a plain delete only adds a delete marker. */
  readonly versionedDeletes: boolean;
}

const PART_SIZE = 8 * MiB;
/** S3's limit on the number of parts in a multipart upload. */
const MAX_PARTS = 10_000;
const MAX_CONCURRENT_PARTS = 3;
/**
 * `versionedDeletes` deletes at most this many versions of an object. Older ones are only hidden by a delete marker.
 */
const MAX_DELETED_VERSIONS = 100;

/** Stores each blob as an S3 object, under the same key as BuildGrid uses. */
export class S3Driver implements ObjectDriver {
  /** A multipart upload buffers a few parts in memory. A blob of this size fits `MAX_PARTS` parts of about 50 MiB. */
  readonly maxBlobSize = 500 * GiB;
  readonly #s3: S3Buckets;
  readonly #layout: S3Layout;
  readonly #prefix: string;

  constructor(s3: S3Buckets, layout: S3Layout) {
    const path = layout.pathPrefix.replace(/^\/+|\/+$/g, '');
    this.#s3 = s3;
    this.#layout = layout;
    this.#prefix = path && `${path}/`;
  }

  findMissing(digests: readonly Digest[], abortSignal?: AbortSignal): Promise<Digest[]> {
    return findMissingOneByOne(digests, async (digest) => {
      if (await this.#head(digest, abortSignal)) return true;
      // HeadObject reports a missing bucket just like a missing object, and that must not count as a miss.
      await this.#s3.assertBucketExists(this.#locate(digest).Bucket);
      return false;
    });
  }

  async open(digest: Digest, abortSignal?: AbortSignal): Promise<ObjectChunks | undefined> {
    const request = this.#s3.client.send(new GetObjectCommand(this.#locate(digest)), { abortSignal });
    const body = (await this.#s3.ignoreNotFound(request))?.Body;
    return body && this.#readBody(body as Readable);
  }

  async write({ digest, chunks }: BlobStream, abortSignal?: AbortSignal): Promise<void> {
    const { client, throwUnavailable } = this.#s3;
    const location = this.#locate(digest);
    if (digest.size <= PART_SIZE) {
      await client
        .send(new PutObjectCommand({ ...location, Body: await concatChunks(chunks) }), { abortSignal })
        .catch(throwUnavailable);
      return;
    }
    // The listener keeps a failure of `chunks` from being an unhandled 'error' event. It is reported below.
    const Body = Readable.from(chunks, { highWaterMark: 1 }).on('error', () => {});
    const partSize = Math.max(PART_SIZE, Math.ceil(digest.size / MAX_PARTS));
    try {
      await new Upload({ client, params: { ...location, Body }, partSize, queueSize: MAX_CONCURRENT_PARTS }).done();
    } catch (error) {
      // If the source stream failed, report its error, even if aborting the multipart upload failed as well. An
      // AbortError does not count, because the stream also gets one when the upload stops reading it.
      const sourceError = Body.errored?.name === 'AbortError' ? null : Body.errored;
      throw sourceError ?? throwUnavailable(error);
    } finally {
      Body.destroy();
    }
  }

  remove(digests: readonly Digest[], abortSignal?: AbortSignal): Promise<void> {
    return forEachConcurrently(digests, MAX_CONCURRENT_OBJECT_CALLS, (digest) =>
      this.#layout.versionedDeletes ? this.#deleteVersions(digest, abortSignal) : this.#delete(digest, abortSignal),
    );
  }

  async *list(abortSignal?: AbortSignal): AsyncGenerator<Digest> {
    const { client, throwUnavailable } = this.#s3;
    try {
      for (const Bucket of this.#s3.listBucketNames()) {
        for await (const page of paginateListObjectsV2({ client }, { Bucket, Prefix: this.#prefix }, { abortSignal })) {
          for (const { Key = '' } of page.Contents ?? []) {
            // Undo `#locate`, which puts a slash after the hash's first digits. Skip objects with any other layout.
            const digest = parseObjectName(Key.slice(this.#prefix.length).replace('/', ''));
            if (digest && this.#locate(digest).Key === Key) yield digest;
          }
        }
      }
    } catch (error) {
      throwUnavailable(error);
    }
  }

  #head(digest: Digest, abortSignal?: AbortSignal): Promise<{ VersionId?: string } | undefined> {
    return this.#s3.ignoreNotFound(this.#s3.client.send(new HeadObjectCommand(this.#locate(digest)), { abortSignal }));
  }

  /**
   * Deletes the newest version repeatedly, which uncovers the one before. Listing the versions would be faster, but
   * needs an extra permission.
   */
  async #deleteVersions(digest: Digest, abortSignal?: AbortSignal): Promise<void> {
    for (let left = MAX_DELETED_VERSIONS; left > 0; left--) {
      const newest = await this.#head(digest, abortSignal);
      if (!newest) return;
      // An object in a bucket without versioning needs only the plain delete below.
      if (!newest.VersionId) break;
      await this.#delete(digest, abortSignal, newest.VersionId);
    }
    await this.#delete(digest, abortSignal);
  }

  async #delete(digest: Digest, abortSignal?: AbortSignal, VersionId?: string): Promise<void> {
    const command = new DeleteObjectCommand({ ...this.#locate(digest), VersionId });
    await this.#s3.ignoreNotFound(this.#s3.client.send(command, { abortSignal }));
  }

  async *#readBody(body: Readable): AsyncGenerator<Uint8Array> {
    try {
      yield* body;
    } catch (error) {
      this.#s3.throwUnavailable(error);
    }
  }

  #locate(digest: Digest): { Bucket: string; Key: string } {
    const name = formatObjectName(digest);
    const prefixLength = this.#layout.hashPrefixSize;
    const Key = this.#prefix + (prefixLength > 0 ? `${name.slice(0, prefixLength)}/${name.slice(prefixLength)}` : name);
    // The configured bucket name may be a template that takes digits from the hash.
    return { Bucket: this.#s3.getBucketName(digest.hash), Key };
  }
}
