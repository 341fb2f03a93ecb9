import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import type { S3Buckets } from '../backends/s3-buckets.ts';
import type { ActionEntryStore } from './entry-action-cache.ts';

/**
 * Creates a store that keeps each entry as an S3 object, under the key that BuildGrid uses. `salt` is text that is
 * added to every key, so changing it starts an empty cache.
 */
export function createS3EntryStore(s3: S3Buckets, salt: string | undefined): ActionEntryStore {
  // `name` identifies the entry. `hash` is its action's hash, which chooses the bucket if there are several.
  const locate = (name: string, hash: string): { Bucket: string; Key: string } => ({
    Bucket: s3.getBucketName(hash),
    Key: salt === undefined ? name : `${salt}_${name}`,
  });
  return {
    async get(name, hash, abortSignal) {
      const object = await s3.ignoreNotFound(s3.client.send(new GetObjectCommand(locate(name, hash)), { abortSignal }));
      return object?.Body?.transformToByteArray().catch(s3.throwUnavailable);
    },
    async put(name, hash, Body, abortSignal) {
      await s3.client
        .send(new PutObjectCommand({ ...locate(name, hash), Body }), { abortSignal })
        .catch(s3.throwUnavailable);
    },
  };
}
