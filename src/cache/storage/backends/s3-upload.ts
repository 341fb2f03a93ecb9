import { Readable } from 'node:stream';
import {
  AbortMultipartUploadCommand,
  CreateMultipartUploadCommand,
  PutObjectCommand,
  type S3Client,
  type ServiceInputTypes,
  type ServiceOutputTypes,
} from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import { onAbort, raceAbort } from '../../../lib/async/on-abort.ts';
import { concatChunks } from '../../../lib/bytes.ts';
import { markHandled } from '../../../lib/results.ts';
import { MiB, SECOND } from '../../../lib/units.ts';
import type { BlobStream } from '../../../protocol/blob.ts';
import type { S3Buckets, S3Command } from './s3-buckets.ts';
import { type S3DownloadRequest, VERIFIED_HASH_KEY } from './s3-download.ts';

const PART_SIZE = 8 * MiB;
/** S3's limit on the number of parts in a multipart upload. */
const MAX_PARTS = 10_000;
const MAX_CONCURRENT_PARTS = 3;
/** A cancelled upload has this long to remove its parts. */
const ABORT_GRACE = 20 * SECOND;

/** Stores a blob as an object. A stream withholds its last bytes until it is verified, so no wrong object completes. */
export async function uploadObject(
  s3: S3Buckets,
  location: S3DownloadRequest['location'],
  { digest, chunks }: BlobStream,
  signal: AbortSignal = new AbortController().signal,
): Promise<void> {
  const params = { ...location, Metadata: { [VERIFIED_HASH_KEY]: digest.hash } };
  if (digest.size <= PART_SIZE) {
    const Body = await concatChunks(chunks);
    await s3.send(new PutObjectCommand({ ...params, Body }), signal).catch(s3.throwUnavailable);
    return;
  }
  const grace = new AbortController();
  using _ = onAbort(signal, () => setTimeout(() => grace.abort(), ABORT_GRACE).unref());
  // `Upload.abort` leaves the requests in flight running, so the signal is given to each request instead. The two
  // that begin and abandon the upload go on for a while, or its parts would stay in the bucket.
  const send = (command: S3Command<ServiceInputTypes, ServiceOutputTypes>): Promise<unknown> => {
    const goesOn = [CreateMultipartUploadCommand, AbortMultipartUploadCommand].some((type) => command instanceof type);
    return s3.send(command, goesOn ? grace.signal : signal);
  };
  const client = { config: s3.client.config, send } as S3Client;
  // The listener keeps a failure of `chunks` from being an unhandled 'error' event. It is reported below.
  const Body = Readable.from(readUntilAborted(chunks, signal), { highWaterMark: 1 }).on('error', () => {});
  const partSize = Math.max(PART_SIZE, Math.ceil(digest.size / MAX_PARTS));
  try {
    await new Upload({ client, params: { ...params, Body }, partSize, queueSize: MAX_CONCURRENT_PARTS }).done();
  } catch (error) {
    signal.throwIfAborted();
    // If the source stream failed, report its error, even if aborting the multipart upload failed as well. An
    // AbortError does not count, because the stream also gets one when the upload stops reading it.
    const sourceError = Body.errored?.name === 'AbortError' ? null : Body.errored;
    throw sourceError ?? s3.throwUnavailable(error);
  } finally {
    Body.destroy();
  }
}

/** Yields `chunks`, and throws as soon as `signal` aborts, even while their sender is silent. */
async function* readUntilAborted(chunks: AsyncIterable<Uint8Array>, signal: AbortSignal): AsyncGenerator<Uint8Array> {
  const iterator = chunks[Symbol.asyncIterator]();
  try {
    for (;;) {
      const next = await raceAbort(markHandled(iterator.next()), signal);
      if (next.done) return;
      yield next.value;
    }
  } finally {
    // This is not awaited, because it waits for a `next` that may never end.
    iterator.return?.().catch(() => {});
  }
}
