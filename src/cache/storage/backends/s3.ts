import { DeleteObjectCommand, HeadObjectCommand, paginateListObjectsV2 } from '@aws-sdk/client-s3';
import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { GiB } from '../../../lib/units.ts';
import type { BlobStream, ByteRange } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { formatKeyDirectory, formatObjectName, parseObjectName } from '../object-names.ts';
import {
  findMissingOneByOne,
  MAX_CONCURRENT_OBJECT_CALLS,
  type ObjectChunks,
  type ObjectDriver,
} from './object-store.ts';
import type { S3Buckets } from './s3-buckets.ts';
import { downloadObject } from './s3-download.ts';
import { uploadObject } from './s3-upload.ts';

export interface S3Layout {
  readonly pathPrefix: string;
  /** How many leading digits of the hash form a directory in the object's key. */
  readonly hashPrefixSize: number;
  /** Deletes each version of an object. In a versioned bucket, a plain delete only adds a delete marker. */
  readonly versionedDeletes: boolean;
}

/**
 * `versionedDeletes` deletes at most this many versions of an object. Older ones are only hidden by a delete marker.
 */
const MAX_DELETED_VERSIONS = 100;

/** Stores each blob as an S3 object, under the same key as BuildGrid uses. */
export class S3Driver implements ObjectDriver {
  /** A multipart upload buffers a few parts in memory. A blob of this size fits 10,000 parts of about 50 MiB. */
  readonly maxBlobSize = 500 * GiB;
  readonly #s3: S3Buckets;
  readonly #layout: S3Layout;
  readonly #prefix: string;

  constructor(s3: S3Buckets, layout: S3Layout) {
    this.#s3 = s3;
    this.#layout = layout;
    this.#prefix = formatKeyDirectory(layout.pathPrefix);
  }

  findMissing(digests: readonly Digest[], abortSignal?: AbortSignal): Promise<Digest[]> {
    return findMissingOneByOne(digests, async (digest) => {
      if (await this.#head(digest, abortSignal)) return true;
      // HeadObject reports a missing bucket just like a missing object, and that must not count as a miss.
      await this.#s3.assertBucketExists(this.#locate(digest).Bucket);
      return false;
    });
  }

  open(digest: Digest, signal?: AbortSignal): Promise<ObjectChunks | undefined> {
    return downloadObject(this.#s3, { location: this.#locate(digest), digest, signal });
  }

  openVerifiedRange(digest: Digest, range: ByteRange, signal?: AbortSignal): Promise<ObjectChunks | undefined> {
    return downloadObject(this.#s3, { location: this.#locate(digest), digest, range, signal });
  }

  write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    return uploadObject(this.#s3, this.#locate(blob.digest), blob, signal);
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
    return this.#s3.ignoreNotFound(this.#s3.send(new HeadObjectCommand(this.#locate(digest)), abortSignal));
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
    await this.#s3.ignoreNotFound(this.#s3.send(command, abortSignal));
  }

  #locate(digest: Digest): { Bucket: string; Key: string } {
    const name = formatObjectName(digest);
    const prefixLength = this.#layout.hashPrefixSize;
    const Key = this.#prefix + (prefixLength > 0 ? `${name.slice(0, prefixLength)}/${name.slice(prefixLength)}` : name);
    // The configured bucket name may be a template that takes digits from the hash.
    return { Bucket: this.#s3.getBucketName(digest.hash), Key };
  }
}
