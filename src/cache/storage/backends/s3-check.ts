import { randomUUID } from 'node:crypto';
import {
  AbortMultipartUploadCommand,
  CreateMultipartUploadCommand,
  DeleteObjectCommand,
  GetObjectCommand,
  HeadBucketCommand,
  PutObjectCommand,
} from '@aws-sdk/client-s3';
import { forEachConcurrently } from '../../../lib/async/batches.ts';
import {
  type BackendCheck,
  type BackendFault,
  BackendFaultError,
  type BackendNeeds,
  runCheckStep,
  warnIfFails,
} from '../../../lib/health/backend-check.ts';
import type { S3Buckets } from './s3-buckets.ts';
import { explainS3Error, isMissingObjectError } from './s3-errors.ts';

export interface S3CheckOptions extends BackendNeeds {
  /** The start of every key that Kiln uses, since a policy may allow no others. */
  readonly keyPrefix: string;
  /** Whether the bucket holds blobs, which may be uploaded in parts and are deleted if they are damaged. */
  readonly holdsBlobs: boolean;
  readonly versionedDeletes: boolean;
}

/** A bucket template can stand for 65,536 buckets. This many of them are checked, evenly spread. */
const MAX_CHECKED_BUCKETS = 16;

/** Checks S3 with an object whose name no blob or result has. Its requests do not wait for a pooled connection. */
export class S3Check implements BackendCheck {
  readonly #s3: S3Buckets;
  readonly #options: S3CheckOptions;
  readonly #buckets: string[];
  /** Every check uses this one key, so that keys that may not delete leave only one object behind. */
  readonly #key: string;

  constructor(s3: S3Buckets, options: S3CheckOptions) {
    const buckets = s3.listBucketNames();
    // With 16^n buckets, this step picks those in which every placeholder is the same digit.
    const step = Math.max(1, (buckets.length - 1) / (MAX_CHECKED_BUCKETS - 1));
    this.#s3 = s3;
    this.#options = options;
    this.#buckets = buckets.filter((_, index) => index % step === 0);
    this.#key = `${options.keyPrefix}kiln-check.${randomUUID()}`;
  }

  ping(signal: AbortSignal): Promise<void> {
    return this.#checkMissingObject(this.#buckets[0] as string, signal);
  }

  async check(signal: AbortSignal): Promise<BackendFault[]> {
    let warnings: BackendFault[] = [];
    await forEachConcurrently(this.#buckets, MAX_CHECKED_BUCKETS, async (Bucket) => {
      await this.#checkMissingObject(Bucket, signal);
      await this.#step(Bucket, 'find the bucket', 'allow s3:ListBucket on it', () =>
        this.#s3.client.send(new HeadBucketCommand({ Bucket }), { abortSignal: signal }),
      );
      const found = this.#options.writes ? await this.#checkWrites(Bucket, signal) : [];
      if (found.length > warnings.length) warnings = found;
    });
    return warnings;
  }

  /** This uses GET, because the answer to a HEAD has no body to say what is wrong. */
  async #checkMissingObject(Bucket: string, abortSignal: AbortSignal): Promise<void> {
    const advice =
      'allow s3:GetObject on its objects and s3:ListBucket on the bucket, without which S3 answers 403 instead of 404 for a missing object';
    await this.#step(Bucket, 'look up a missing object', advice, () =>
      this.#get(Bucket, `${this.#key}.missing`, abortSignal).catch((error) => {
        if (!isMissingObjectError(error)) throw error;
      }),
    );
  }

  async #checkWrites(Bucket: string, abortSignal: AbortSignal): Promise<BackendFault[]> {
    const { client } = this.#s3;
    const { deletes, holdsBlobs, versionedDeletes } = this.#options;
    const object = { Bucket, Key: this.#key };
    const { VersionId } = await this.#step(
      Bucket,
      'write an object',
      'allow s3:PutObject, or make the services that use it read-only',
      () => client.send(new PutObjectCommand({ ...object, Body: this.#key }), { abortSignal }),
    );
    const deleteObject = (): Promise<unknown> =>
      this.#step(
        Bucket,
        'delete an object',
        `allow s3:DeleteObject${versionedDeletes ? ' and s3:DeleteObjectVersion' : ''}`,
        () =>
          client.send(new DeleteObjectCommand({ ...object, VersionId: versionedDeletes ? VersionId : undefined }), {
            abortSignal,
          }),
      );
    try {
      const read = await this.#step(
        Bucket,
        'read an object',
        'allow s3:GetObject, and kms:Decrypt if the bucket has a KMS key',
        () => this.#get(Bucket, this.#key, abortSignal),
      );
      if (read !== this.#key) {
        throw new BackendFaultError({
          detail: 'an object was read back changed',
          fix: 'check that the endpoint is an S3 API',
        });
      }
    } catch (error) {
      await deleteObject().catch(() => {});
      throw error;
    }
    const deleting = deleteObject();
    if (deletes) await deleting;
    const effect = holdsBlobs ? 'a damaged blob cannot be removed' : 'each start leaves one small object behind';
    const warnings = await warnIfFails(deleting, effect);
    return holdsBlobs ? [...warnings, ...(await this.#checkMultipart(Bucket, abortSignal))] : warnings;
  }

  async #checkMultipart(Bucket: string, abortSignal: AbortSignal): Promise<BackendFault[]> {
    const { client } = this.#s3;
    const object = { Bucket, Key: this.#key };
    const { UploadId } = await this.#step(Bucket, 'begin a multipart upload', 'allow s3:PutObject', () =>
      client.send(new CreateMultipartUploadCommand(object), { abortSignal }),
    );
    const aborting = this.#step(Bucket, 'abort a multipart upload', 'allow s3:AbortMultipartUpload', () =>
      client.send(new AbortMultipartUploadCommand({ ...object, UploadId }), { abortSignal }),
    );
    return warnIfFails(aborting, 'the parts of a failed upload stay in the bucket');
  }

  async #get(Bucket: string, Key: string, abortSignal: AbortSignal): Promise<string | undefined> {
    const { Body } = await this.#s3.client.send(new GetObjectCommand({ Bucket, Key }), { abortSignal });
    return Body?.transformToString();
  }

  #step<T>(bucket: string, action: string, ifDenied: string, step: () => Promise<T>): Promise<T> {
    const where = this.#buckets.length > 1 ? ` (in ${bucket})` : '';
    return runCheckStep(action + where, (error) => explainS3Error(error, this.#s3.setup, ifDenied), step);
  }
}
