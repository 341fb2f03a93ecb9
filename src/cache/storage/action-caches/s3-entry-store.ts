import { GetObjectCommand, PutObjectCommand, paginateListObjectsV2 } from '@aws-sdk/client-s3';
import { splitIntoBatches } from '../../../lib/async/batches.ts';
import type { S3Buckets } from '../backends/s3-buckets.ts';
import { type ActionEntryStore, parseEntryName } from './entry-action-cache.ts';

const MAX_CONCURRENT_SCAN_READS = 8;

/**
 * Creates a store that keeps each entry as an S3 object, under the key that BuildGrid uses. `salt` is text that is
 * added to every key, so changing it starts an empty cache.
 */
export function createS3EntryStore(s3: S3Buckets, salt: string | undefined): ActionEntryStore {
  const prefix = salt === undefined ? '' : `${salt}_`;
  // `name` identifies the entry. `hash` is its action's hash, which chooses the bucket if there are several.
  const locate = (name: string, hash: string): { Bucket: string; Key: string } => ({
    Bucket: s3.getBucketName(hash),
    Key: prefix + name,
  });
  const get: ActionEntryStore['get'] = async (name, hash, abortSignal) => {
    const object = await s3.ignoreNotFound(s3.send(new GetObjectCommand(locate(name, hash)), abortSignal));
    return object?.Body?.transformToByteArray().catch(s3.throwUnavailable);
  };
  return {
    description: 'the S3 action cache',
    isShared: true,
    get,
    async put(name, hash, Body, abortSignal) {
      await s3.send(new PutObjectCommand({ ...locate(name, hash), Body }), abortSignal).catch(s3.throwUnavailable);
    },
    // S3 expires objects by their age, so reading one does not renew it.
    async *scan({ signal }) {
      for (const Bucket of s3.listBucketNames()) {
        const pages = paginateListObjectsV2({ client: s3.client }, { Bucket, Prefix: prefix }, { abortSignal: signal });
        for await (const { Contents = [] } of pages) {
          const entries = Contents.flatMap(({ Key = '' }) => {
            const name = Key.slice(prefix.length);
            const digest = parseEntryName(name);
            return digest ? { name, digest } : [];
          });
          for (const batch of splitIntoBatches(entries, { maxCount: MAX_CONCURRENT_SCAN_READS })) {
            const read = batch.map(async ({ name, digest }) => ({
              digest,
              value: await get(name, digest.hash, signal),
            }));
            for (const { digest, value } of await Promise.all(read)) if (value) yield { digest, value };
          }
        }
      }
    },
  };
}
