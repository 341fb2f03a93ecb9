import { randomUUID } from 'node:crypto';
import { open, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { forEachConcurrently, splitIntoBatches, zip } from '../../lib/async/batches.ts';
import { Code, DataMismatchError, hasCode, KilnError } from '../../lib/errors.ts';
import { READ_NO_FOLLOW, readFileChunks, readFileRange, writeFully } from '../../lib/fs/files.ts';
import { MiB } from '../../lib/units.ts';
import { verifyBlob, verifyStream } from '../../protocol/blob.ts';
import { CHUNKING_THRESHOLD } from '../../protocol/chunking.ts';
import { computeDigest, type Digest, formatDigest, uniqueDigests } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type CdcParams, chunkByContent } from '../../protocol/fastcdc.ts';
import { type BlobStore, readBlobs, writeBlobs } from '../storage/blob-store.ts';

/* Transfers large files as content-defined chunks, so that only the chunks that the other side lacks are sent. */

interface LargeFile {
  readonly digest: Digest;
  readonly path: string;
}

interface FileChunk {
  readonly digest: Digest;
  readonly path: string;
  readonly offset: number;
}

const BATCH_LIMITS = { maxCount: 100, maxBytes: 8 * MiB, getSize: ({ digest }: { digest: Digest }) => digest.size };
const MAX_CONCURRENT_BATCHES = 2;
/**
 * After these errors the blob is transferred whole. For example, splitting a blob writes its chunks, so a store that is
 * out of space fails the split with RESOURCE_EXHAUSTED, but can still serve the blob.
 */
const FALLBACK_CODES = [Code.NOT_FOUND, Code.UNIMPLEMENTED, Code.DEADLINE_EXCEEDED, Code.RESOURCE_EXHAUSTED];

/**
 * Where this process has seen each chunk in a local file. The file may have changed since, so each read is verified.
 */
const localChunks = new LRUCache<string, FileChunk>({ max: 100_000 });

/** Uploads the chunks that the CAS lacks, and splices them. Returns false if the caller must upload the file whole. */
export async function uploadInChunks(
  blobs: BlobStore,
  { digest, path }: LargeFile,
  signal: AbortSignal,
): Promise<boolean> {
  // The CAS supplies the parameters for cutting chunks, and has none if it does not support chunking.
  const params = digest.size >= CHUNKING_THRESHOLD && (await blobs.chunking?.params());
  if (!params) return false;
  const fileChunks = await splitFile(digest.fn, { path, size: digest.size }, params, signal);
  const chunks = fileChunks.map((chunk) => chunk.digest);
  const missing = new Set((await blobs.findMissing(uniqueDigests(chunks), signal)).map(formatDigest));
  // Deleting from the set selects only the first occurrence of a repeated chunk.
  const unsent = fileChunks.filter((chunk) => missing.delete(formatDigest(chunk.digest)));
  await forEachConcurrently(splitIntoBatches(unsent, BATCH_LIMITS), MAX_CONCURRENT_BATCHES, async (batch) =>
    writeBlobs(
      blobs,
      await Promise.all(batch.map(async (chunk) => verifyBlob(chunk.digest, await readFileChunk(chunk)))),
      signal,
    ),
  );
  return tryChunkedTransfer(blobs.chunking?.splice(digest, chunks, signal));
}

/**
 * Downloads a file, reusing chunks from earlier downloads and from the file that it replaces. Returns false if the
 * caller must download the file whole.
 */
export async function downloadInChunks(
  blobs: BlobStore,
  { digest, path }: LargeFile,
  signal: AbortSignal,
): Promise<boolean> {
  const params = digest.size >= CHUNKING_THRESHOLD && (await blobs.chunking?.params());
  if (!params) return false;
  const existing = await stat(path).catch(() => undefined);
  // The download below ends in a rename, which would replace a device or pipe instead of writing to it.
  if (existing && !existing.isFile()) return false;
  const tempPath = join(dirname(path), `.${randomUUID()}.part`);
  const download = async (): Promise<void> => {
    const chunks = (await blobs.chunking?.split(digest, signal)) ?? [];
    if (existing) {
      const oldChunks = await splitFile(digest.fn, { path, size: existing.size }, params, signal).catch(() => []);
      for (const chunk of oldChunks) rememberChunk(chunk);
    }
    await using file = await open(tempPath, 'w', existing?.mode);
    const verified = verifyStream(digest, readChunks(blobs, chunks, signal));
    for await (const data of verified.chunks) await writeFully(file, data);
    await rename(tempPath, path);
    let offset = 0;
    for (const chunk of chunks) {
      rememberChunk({ digest: chunk, path, offset });
      offset += chunk.size;
    }
  };
  return tryChunkedTransfer(download()).finally(() => rm(tempPath, { force: true }));
}

/** Yields the chunks' bytes in order, from local files where possible and otherwise from the CAS. */
async function* readChunks(
  blobs: BlobStore,
  chunks: readonly Digest[],
  signal: AbortSignal,
): AsyncGenerator<Uint8Array> {
  for (const batch of splitIntoBatches(chunks, { ...BATCH_LIMITS, getSize: ({ size }) => size })) {
    const found = new Map<Digest, Uint8Array | undefined>(zip(batch, await Promise.all(batch.map(readLocalChunk))));
    const missing = batch.filter((digest) => !found.get(digest));
    for (const [digest, data] of zip(missing, await readBlobs(blobs, missing, signal))) found.set(digest, data);
    for (const data of found.values()) {
      if (!data) throw new KilnError(Code.NOT_FOUND, 'a chunk of the blob is missing from the CAS');
      yield data;
    }
  }
}

async function splitFile(
  fn: DigestFunction,
  { path, size }: { path: string; size: number },
  params: CdcParams,
  signal: AbortSignal,
): Promise<FileChunk[]> {
  const fileChunks: FileChunk[] = [];
  let offset = 0;
  for await (const data of chunkByContent(readFileChunks(path, size, READ_NO_FOLLOW), params)) {
    signal.throwIfAborted();
    fileChunks.push({ digest: computeDigest(fn, data), path, offset });
    offset += data.length;
  }
  return fileChunks;
}

function rememberChunk(chunk: FileChunk): void {
  localChunks.set(formatDigest(chunk.digest), chunk);
}

async function readFileChunk({ digest, path, offset }: FileChunk): Promise<Buffer> {
  await using file = await open(path, READ_NO_FOLLOW);
  return await readFileRange(file, offset, digest.size);
}

async function readLocalChunk(digest: Digest): Promise<Uint8Array | undefined> {
  const chunk = localChunks.get(formatDigest(digest));
  return (
    chunk &&
    readFileChunk(chunk)
      .then((data) => verifyBlob(digest, data).data)
      .catch(() => undefined)
  );
}

/** Returns false if the transfer failed in a way that a transfer of the whole blob might not. */
async function tryChunkedTransfer(transfer: Promise<void> | undefined): Promise<boolean> {
  try {
    await transfer;
    return true;
  } catch (error) {
    if (error instanceof DataMismatchError || hasCode(error, ...FALLBACK_CODES)) return false;
    throw error;
  }
}
