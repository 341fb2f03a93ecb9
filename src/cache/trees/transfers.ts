import { readFileSync, writeFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { allEnded, forEachConcurrently, inBatches, zip } from '../../lib/async/batches.ts';
import { pace } from '../../lib/async/pace.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import { NO_FOLLOW, openDescriptor, readFileChunks } from '../../lib/fs/files.ts';
import { KiB, MiB } from '../../lib/units.ts';
import { type Blob, verifyBlob, verifyStream } from '../../protocol/blob.ts';
import { type Digest, digestOf, digestOfStream, formatDigest, uniqueDigests } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type RetryPolicy, withRetries } from '../../transport/client/retry.ts';
import { type BlobStore, readAll, writeAll } from '../storage/blob-store.ts';
import { downloadInChunks, uploadInChunks } from './chunked-transfers.ts';

/** A file on the worker's disk, and the blob that it holds or is to hold. */
export interface LocalFile {
  readonly digest: Digest;
  readonly path: string;
}

const LARGEST_BATCHED = MiB;
const BATCH = { maxCount: 1000, maxBytes: 2 * MiB, sizeOf: ({ digest }: LocalFile) => digest.size };
const TRANSFERS_AT_ONCE = 8;
/** Up to here, sending it all costs less than asking what is missing. */
const SENT_UNASKED = 64 * KiB;

/** Moves small files in batches and large ones as streams, several calls at once. */
function transfer<File extends LocalFile>(
  files: readonly File[],
  ways: { batch(files: File[]): Promise<void>; stream(file: File): Promise<void> },
): Promise<void> {
  const large = files.filter(({ digest }) => digest.size > LARGEST_BATCHED);
  const small = files.filter(({ digest }) => digest.size <= LARGEST_BATCHED);
  const steps = [
    ...large.map((file) => () => ways.stream(file)),
    ...[...inBatches<File>(small, BATCH)].map((batch) => () => ways.batch(batch)),
  ];
  return forEachConcurrently(steps, TRANSFERS_AT_ONCE, (step) => step());
}

/** Writes each blob to its path. Returns the files whose blobs are not in the CAS. */
export async function download<File extends LocalFile>(
  blobs: BlobStore,
  files: readonly File[],
  signal: AbortSignal,
): Promise<File[]> {
  const missing: File[] = [];
  await transfer(files, {
    async batch(batch) {
      const digests = batch.map(({ digest }) => digest);
      for (const [file, bytes] of zip(batch, await readAll(blobs, digests, signal))) {
        if (bytes) writeFileSync(file.path, bytes);
        else missing.push(file);
        await pace();
      }
    },
    async stream(file) {
      try {
        if (await downloadInChunks(blobs, file, signal)) return;
        await writeFile(file.path, blobs.read(file.digest, { signal }));
      } catch (error) {
        if (!hasCode(error, Code.NOT_FOUND)) throw error;
        missing.push(file);
      }
    },
  });
  return missing;
}

/** Stores the files and the messages that the CAS lacks. */
export async function upload(
  { blobs, retry }: { blobs: BlobStore; retry: RetryPolicy },
  { files, messages }: { files: readonly LocalFile[]; messages: readonly Blob[] },
  signal: AbortSignal,
): Promise<void> {
  const digests = uniqueDigests([...files, ...messages].map(({ digest }) => digest));
  const bytes = digests.reduce((sum, { size }) => sum + size, 0);
  const lacking = new Set(
    (bytes <= SENT_UNASKED ? digests : await blobs.findMissing(digests, signal)).map(formatDigest),
  );
  const takeOnce = ({ digest }: { digest: Digest }): boolean => lacking.delete(formatDigest(digest));
  const sendMessages = writeAll(blobs, messages.filter(takeOnce), signal);
  const sendFiles = transfer(files.filter(takeOnce), {
    batch: async (batch) =>
      writeAll(
        blobs,
        batch.map(({ digest, path }) => verifyBlob(digest, readWhole(path))),
        signal,
      ),
    async stream({ digest, path }) {
      if (await uploadInChunks(blobs, { digest, path }, signal)) return;
      await withRetries(retry, signal, () =>
        blobs.write(verifyStream(digest, readInChunks(path, digest.size, signal)), signal),
      );
    },
  });
  // Both end before a failure is thrown, since the caller then removes the files.
  await allEnded([sendMessages, sendFiles]);
}

export async function digestOfFile(
  fn: DigestFunction,
  { path, size }: { path: string; size: number },
  signal: AbortSignal,
): Promise<Digest> {
  return size <= LARGEST_BATCHED ? digestOf(fn, readWhole(path)) : digestOfStream(fn, readInChunks(path, size, signal));
}

function readWhole(path: string): Buffer {
  using file = openDescriptor(path, NO_FOLLOW);
  return readFileSync(file.fd);
}

async function* readInChunks(path: string, size: number, signal: AbortSignal): AsyncGenerator<Uint8Array> {
  for await (const chunk of readFileChunks(path, size, NO_FOLLOW)) {
    signal.throwIfAborted();
    yield chunk;
  }
}
