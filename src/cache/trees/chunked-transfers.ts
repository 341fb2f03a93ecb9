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

/* Large files, moved as chunks so that only those travel which the other side lacks. */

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
/** A store with no room cannot split a blob, and can still serve it. */
const FALLBACK_CODES = [Code.NOT_FOUND, Code.UNIMPLEMENTED, Code.DEADLINE_EXCEEDED, Code.RESOURCE_EXHAUSTED];

/** Where this process has seen chunks. The file may have changed or gone since, so each is checked when it is used. */
const localChunks = new LRUCache<string, FileChunk>({ max: 100_000 });

/** Resolves to false if the file must be sent whole. */
export async function uploadInChunks(
  blobs: BlobStore,
  { digest, path }: LargeFile,
  signal: AbortSignal,
): Promise<boolean> {
  const params = digest.size >= CHUNKING_THRESHOLD && (await blobs.chunking?.params());
  if (!params) return false;
  const fileChunks = await splitFile(digest.fn, { path, size: digest.size }, params, signal);
  const chunks = fileChunks.map((chunk) => chunk.digest);
  const missing = new Set((await blobs.findMissing(uniqueDigests(chunks), signal)).map(formatDigest));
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

/** Takes what it can from files that were fetched before, and from the one that it replaces. Resolves to false if it must come whole. */
export async function downloadInChunks(
  blobs: BlobStore,
  { digest, path }: LargeFile,
  signal: AbortSignal,
): Promise<boolean> {
  const params = digest.size >= CHUNKING_THRESHOLD && (await blobs.chunking?.params());
  if (!params) return false;
  const existing = await stat(path).catch(() => undefined);
  if (existing && !existing.isFile()) return false;
  const tempPath = join(dirname(path), `.${randomUUID()}.part`);
  const download = async (): Promise<void> => {
    const chunks = (await blobs.chunking?.split(digest, signal)) ?? [];
    if (existing)
      (await splitFile(digest.fn, { path, size: existing.size }, params, signal).catch(() => [])).forEach(
        rememberChunk,
      );
    await using file = await open(tempPath, 'w', existing?.mode);
    for await (const data of verifyStream(digest, readChunks(blobs, chunks, signal)).chunks)
      await writeFully(file, data);
    await rename(tempPath, path);
    let offset = 0;
    for (const chunk of chunks) {
      rememberChunk({ digest: chunk, path, offset });
      offset += chunk.size;
    }
  };
  return tryChunkedTransfer(download()).finally(() => rm(tempPath, { force: true }));
}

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
      if (!data) throw new KilnError(Code.NOT_FOUND, 'a chunk has left the CAS');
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

/** Where chunks fail, the whole blob may still do. */
async function tryChunkedTransfer(transfer: Promise<void> | undefined): Promise<boolean> {
  try {
    await transfer;
    return true;
  } catch (error) {
    if (error instanceof DataMismatchError || hasCode(error, ...FALLBACK_CODES)) return false;
    throw error;
  }
}
