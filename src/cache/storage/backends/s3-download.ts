import type { Readable } from 'node:stream';
import { GetObjectCommand } from '@aws-sdk/client-s3';
import { sleep } from '../../../lib/async/notifier.ts';
import { StallTimer } from '../../../lib/async/stall-timer.ts';
import { systemClock } from '../../../lib/clock.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import { type ByteRange, blobNotFoundError } from '../../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import { computeBackoffMs } from '../../../transport/client/retry.ts';
import type { S3Buckets } from './s3-buckets.ts';
import { getS3Status } from './s3-errors.ts';

/**
 * The metadata in which Kiln records the hash that it verified as it uploaded an object. S3 cannot change an object
 * without replacing it, and whoever replaces it replaces its metadata too.
 */
export const VERIFIED_HASH_KEY = 'kiln-verified';

/** How many times in a row a download is resumed without getting a byte further. */
const MAX_FRUITLESS_RESUMES = 4;
/** A reader that takes nothing for this long gives up its connection, and gets a new one when it goes on. */
const MAX_READER_PAUSE = 10 * SECOND;
const RANGE_NOT_SATISFIABLE = 416;

export interface S3DownloadRequest {
  readonly location: { readonly Bucket: string; readonly Key: string };
  readonly digest: Digest;
  /** With a range, nobody can hash the bytes, so only an object that Kiln has verified is read. It must not be empty. */
  readonly range?: ByteRange;
  readonly signal?: AbortSignal;
}

interface ObjectResponse {
  readonly body: Readable;
  /** The offset in the object of the body's first byte. It is 0 if the server ignores ranges. */
  readonly start: number;
}

/**
 * Starts reading an object, and resumes at the offset reached if the connection breaks. Returns undefined if there is
 * no such object, or if a range was asked for and the object is not as Kiln uploaded it.
 */
export async function downloadObject(
  s3: S3Buckets,
  request: S3DownloadRequest,
): Promise<AsyncGenerator<Uint8Array> | undefined> {
  const first = await requestFrom(s3, request, request.range?.start ?? 0);
  return first && readResuming(s3, request, first);
}

async function* readResuming(
  s3: S3Buckets,
  request: S3DownloadRequest,
  first: ObjectResponse,
): AsyncGenerator<Uint8Array> {
  const { digest, range, signal } = request;
  // A whole object is read to its own end, so that the caller's hash finds one that is too long.
  const end = range?.end ?? Number.POSITIVE_INFINITY;
  let offset = range?.start ?? 0;
  let response: ObjectResponse | undefined = first;
  using pause = new StallTimer(s3.clock, MAX_READER_PAUSE, () => response?.body.destroy());
  for (let failures = 0; ; failures++) {
    try {
      response ??= await requestFrom(s3, request, offset);
      if (!response) break;
      let position = response.start;
      for await (const chunk of response.body as AsyncIterable<Uint8Array>) {
        const wanted = chunk.subarray(Math.max(0, offset - position), Math.min(chunk.length, end - position));
        position += chunk.length;
        if (wanted.length === 0) continue;
        offset += wanted.length;
        failures = 0;
        pause.startWaiting();
        yield wanted;
        pause.stopWaiting();
        if (position > end) return;
      }
      if (!range || offset === end) return;
      throw new Error(`the response ended at byte ${offset} of ${end}`);
    } catch (error) {
      response = undefined;
      signal?.throwIfAborted();
      if (offset === (range?.end ?? digest.size)) return;
      if (failures === MAX_FRUITLESS_RESUMES) s3.throwUnavailable(error);
      if (failures > 0) await sleep(systemClock, computeBackoffMs(failures, SECOND), signal);
    }
  }
  if (!range) throw blobNotFoundError(digest);
  throw new KilnError(Code.UNAVAILABLE, `blob ${formatDigest(digest)} changed in S3 during a read; read it again`);
}

async function requestFrom(
  s3: S3Buckets,
  { location, digest, range, signal }: S3DownloadRequest,
  offset: number,
): Promise<ObjectResponse | undefined> {
  const Range = range || offset > 0 ? `bytes=${offset}-${range ? range.end - 1 : ''}` : undefined;
  const reply = await s3.ignoreNotFound(
    s3.send(new GetObjectCommand({ ...location, Range }), signal).catch((error) => {
      // The object is shorter than its name says.
      if (getS3Status(error) === RANGE_NOT_SATISFIABLE) return undefined;
      throw error;
    }),
  );
  if (!reply?.Body) return undefined;
  const body = reply.Body as Readable;
  const [, start = 0, size = reply.ContentLength] = /^bytes (\d+)-\d+\/(\d+|\*)$/.exec(reply.ContentRange ?? '') ?? [];
  const isVerified = reply.Metadata?.[VERIFIED_HASH_KEY] === digest.hash && Number(size) === digest.size;
  if (Number(start) <= offset && (isVerified || !range)) return { body, start: Number(start) };
  body.destroy();
  if (Number(start) > offset) s3.throwUnavailable(new Error(`it sent the bytes from ${start} instead of ${offset}`));
  return undefined;
}
