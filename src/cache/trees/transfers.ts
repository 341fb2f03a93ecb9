import { lstatSync, readFileSync, writeFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { awaitAll, forEachConcurrently, splitIntoBatches, zip } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import { openDescriptor, READ_NO_FOLLOW, readFileChunks } from '../../lib/fs/files.ts';
import { KiB, MiB } from '../../lib/units.ts';
import { type Blob, verifyBlob, verifyStream } from '../../protocol/blob.ts';
import { computeDigest, computeStreamDigest, type Digest, formatDigest, uniqueDigests } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type RetryPolicy, withRetries } from '../../transport/client/retry.ts';
import { type BlobStore, readBlobs, writeBlobs } from '../storage/blob-store.ts';
import { downloadInChunks, uploadInChunks } from './chunked-transfers.ts';

/** A file on the local disk, and the digest of what it contains or will contain. */
export interface LocalFile {
  readonly digest: Digest;
  readonly path: string;
}

const MAX_BATCHED_SIZE = MiB;
const BATCH_LIMITS = { maxCount: 1000, maxBytes: 2 * MiB, getSize: ({ digest }: LocalFile) => digest.size };
const MAX_CONCURRENT_TRANSFERS = 8;
/** An upload up to this total size skips FindMissingBlobs, because the extra round trip costs more than it can save. */
const MAX_BYTES_WITHOUT_LOOKUP = 64 * KiB;

/** Transfers small files in batches and large files as streams, at bounded concurrency. */
function transferFiles<File extends LocalFile>(
  files: readonly File[],
  handlers: { batch(files: File[]): Promise<void>; stream(file: File): Promise<void> },
): Promise<void> {
  const large = files.filter(({ digest }) => digest.size > MAX_BATCHED_SIZE);
  const small = files.filter(({ digest }) => digest.size <= MAX_BATCHED_SIZE);
  const steps = [
    ...large.map((file) => () => handlers.stream(file)),
    ...[...splitIntoBatches<File>(small, BATCH_LIMITS)].map((batch) => () => handlers.batch(batch)),
  ];
  return forEachConcurrently(steps, MAX_CONCURRENT_TRANSFERS, (step) => step());
}

/** Writes each file's blob to its path. Returns the files whose blobs are not in the CAS. */
export async function downloadFiles<File extends LocalFile>(
  blobs: BlobStore,
  files: readonly File[],
  signal: AbortSignal,
): Promise<File[]> {
  const missing: File[] = [];
  await transferFiles(files, {
    async batch(batch) {
      const digests = batch.map(({ digest }) => digest);
      for (const [file, bytes] of zip(batch, await readBlobs(blobs, digests, signal))) {
        if (bytes) writeFileSync(file.path, bytes);
        else missing.push(file);
        await yieldIfDue();
      }
    },
    async stream(file) {
      try {
        // This reuses the content-defined chunks of known local files. If it returns false, the file is fetched whole.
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

/** Uploads the files and encoded messages that the CAS lacks. Each distinct blob is sent once. */
export async function uploadMissingBlobs(
  { blobs, retry }: { blobs: BlobStore; retry: RetryPolicy },
  { files, messages }: { files: readonly LocalFile[]; messages: readonly Blob[] },
  signal: AbortSignal,
): Promise<void> {
  const digests = uniqueDigests([...files, ...messages].map(({ digest }) => digest));
  const bytes = digests.reduce((sum, { size }) => sum + size, 0);
  const missing = new Set(
    (bytes <= MAX_BYTES_WITHOUT_LOOKUP ? digests : await blobs.findMissing(digests, signal)).map(formatDigest),
  );
  // Deleting from the set selects only the first file or message with each digest.
  const takeIfMissing = ({ digest }: { digest: Digest }): boolean => missing.delete(formatDigest(digest));
  const sendMessages = writeBlobs(blobs, messages.filter(takeIfMissing), signal);
  const sendFiles = transferFiles(files.filter(takeIfMissing), {
    batch: async (batch) =>
      writeBlobs(
        blobs,
        batch.map(({ digest, path }) => verifyBlob(digest, readWhole(path))),
        signal,
      ),
    async stream({ digest, path }) {
      // This sends only the content-defined chunks that the CAS lacks. If it returns false, the file is sent whole.
      if (await uploadInChunks(blobs, { digest, path }, signal)) return;
      await withRetries(retry, signal, () =>
        blobs.write(verifyStream(digest, readInChunks(path, digest.size, signal)), signal),
      );
    },
  });
  // Wait for both uploads before throwing a failure, because the caller may then remove files that are being read.
  await awaitAll([sendMessages, sendFiles]);
}

export async function computeFileDigest(
  fn: DigestFunction,
  { path, size }: { path: string; size: number },
  signal: AbortSignal,
): Promise<Digest> {
  return size <= MAX_BATCHED_SIZE
    ? computeDigest(fn, readWhole(path))
    : computeStreamDigest(fn, readInChunks(path, size, signal));
}

/** Returns whether a file on disk has the contents that its digest names. */
export async function matchesDigest({ path, digest }: LocalFile, signal: AbortSignal): Promise<boolean> {
  if (lstatSync(path).size !== digest.size) return false;
  return (await computeFileDigest(digest.fn, { path, size: digest.size }, signal)).hash === digest.hash;
}

function readWhole(path: string): Buffer {
  using file = openDescriptor(path, READ_NO_FOLLOW);
  return readFileSync(file.fd);
}

async function* readInChunks(path: string, size: number, signal: AbortSignal): AsyncGenerator<Uint8Array> {
  for await (const chunk of readFileChunks(path, size, READ_NO_FOLLOW)) {
    signal.throwIfAborted();
    yield chunk;
  }
}
