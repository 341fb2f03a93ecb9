import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import type { S3Buckets } from '../backends/s3-buckets.ts';
import type { Entries } from './entry-cache.ts';

export function s3Entries(s3: S3Buckets, salt: string | undefined): Entries {
  const place = (name: string, hash: string): { Bucket: string; Key: string } => ({
    Bucket: s3.bucketOf(hash),
    Key: salt === undefined ? name : `${salt}_${name}`,
  });
  return {
    async get(name, hash, abortSignal) {
      const object = await s3.ifPresent(s3.client.send(new GetObjectCommand(place(name, hash)), { abortSignal }));
      return object?.Body?.transformToByteArray().catch(s3.fail);
    },
    async put(name, hash, Body, abortSignal) {
      await s3.client.send(new PutObjectCommand({ ...place(name, hash), Body }), { abortSignal }).catch(s3.fail);
    },
  };
}
