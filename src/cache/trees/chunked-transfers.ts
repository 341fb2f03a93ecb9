import { randomUUID } from 'node:crypto';
import { open, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { forEachConcurrently, inBatches, zip } from '../../lib/async/batches.ts';
import { Code, hasCode, KilnError, WrongDataError } from '../../lib/errors.ts';
import { NO_FOLLOW, readAt, readFileChunks, writeFully } from '../../lib/fs/files.ts';
import { MiB } from '../../lib/units.ts';
import { verifyBlob, verifyStream } from '../../protocol/blob.ts';
import { WORTH_CHUNKING } from '../../protocol/chunking.ts';
import { type Digest, digestOf, formatDigest, uniqueDigests } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type CdcParams, cutByContent } from '../../protocol/fastcdc.ts';
import { type BlobStore, readAll, writeAll } from '../storage/blob-store.ts';

/* Large files, moved as chunks so that only those travel which the other side lacks. */

interface LargeFile {
  readonly digest: Digest;
  readonly path: string;
}

interface Piece {
  readonly digest: Digest;
  readonly path: string;
  readonly offset: number;
}

const BATCH = { maxCount: 100, maxBytes: 8 * MiB, sizeOf: ({ digest }: { digest: Digest }) => digest.size };
const BATCHES_AT_ONCE = 2;
/** A store with no room cannot split a blob, and can still serve it. */
const OF_CHUNKS_ALONE = [Code.NOT_FOUND, Code.UNIMPLEMENTED, Code.DEADLINE_EXCEEDED, Code.RESOURCE_EXHAUSTED];

/** Where this process has seen chunks. The file may have changed or gone since, so each is checked when it is used. */
const seen = new LRUCache<string, Piece>({ max: 100_000 });

/** Resolves to false if the file must be sent whole. */
export async function uploadInChunks(
  blobs: BlobStore,
  { digest, path }: LargeFile,
  signal: AbortSignal,
): Promise<boolean> {
  const params = digest.size >= WORTH_CHUNKING && (await blobs.chunking?.params());
  if (!params) return false;
  const pieces = await piecesOf(digest.fn, { path, size: digest.size }, params, signal);
  const chunks = pieces.map((piece) => piece.digest);
  const lacking = new Set((await blobs.findMissing(uniqueDigests(chunks), signal)).map(formatDigest));
  const unsent = pieces.filter((piece) => lacking.delete(formatDigest(piece.digest)));
  await forEachConcurrently(inBatches(unsent, BATCH), BATCHES_AT_ONCE, async (batch) =>
    writeAll(
      blobs,
      await Promise.all(batch.map(async (piece) => verifyBlob(piece.digest, await readPiece(piece)))),
      signal,
    ),
  );
  return unlessLost(blobs.chunking?.splice(digest, chunks, signal));
}

/** Takes what it can from files that were fetched before, and from the one that it replaces. Resolves to false if it must come whole. */
export async function downloadInChunks(
  blobs: BlobStore,
  { digest, path }: LargeFile,
  signal: AbortSignal,
): Promise<boolean> {
  const params = digest.size >= WORTH_CHUNKING && (await blobs.chunking?.params());
  if (!params) return false;
  const earlier = await stat(path).catch(() => undefined);
  if (earlier && !earlier.isFile()) return false;
  const draft = join(dirname(path), `.${randomUUID()}.part`);
  const fetch = async (): Promise<void> => {
    const chunks = (await blobs.chunking?.split(digest, signal)) ?? [];
    if (earlier)
      (await piecesOf(digest.fn, { path, size: earlier.size }, params, signal).catch(() => [])).forEach(remember);
    await using file = await open(draft, 'w', earlier?.mode);
    for await (const data of verifyStream(digest, gather(blobs, chunks, signal)).chunks) await writeFully(file, data);
    await rename(draft, path);
    let offset = 0;
    for (const chunk of chunks) {
      remember({ digest: chunk, path, offset });
      offset += chunk.size;
    }
  };
  return unlessLost(fetch()).finally(() => rm(draft, { force: true }));
}

async function* gather(blobs: BlobStore, chunks: readonly Digest[], signal: AbortSignal): AsyncGenerator<Uint8Array> {
  for (const batch of inBatches(chunks, { ...BATCH, sizeOf: ({ size }) => size })) {
    const found = new Map<Digest, Uint8Array | undefined>(zip(batch, await Promise.all(batch.map(readSeen))));
    const lacking = batch.filter((digest) => !found.get(digest));
    for (const [digest, data] of zip(lacking, await readAll(blobs, lacking, signal))) found.set(digest, data);
    for (const data of found.values()) {
      if (!data) throw new KilnError(Code.NOT_FOUND, 'a chunk has left the CAS');
      yield data;
    }
  }
}

async function piecesOf(
  fn: DigestFunction,
  { path, size }: { path: string; size: number },
  params: CdcParams,
  signal: AbortSignal,
): Promise<Piece[]> {
  const pieces: Piece[] = [];
  let offset = 0;
  for await (const data of cutByContent(readFileChunks(path, size, NO_FOLLOW), params)) {
    signal.throwIfAborted();
    pieces.push({ digest: digestOf(fn, data), path, offset });
    offset += data.length;
  }
  return pieces;
}

function remember(piece: Piece): void {
  seen.set(formatDigest(piece.digest), piece);
}

async function readPiece({ digest, path, offset }: Piece): Promise<Buffer> {
  await using file = await open(path, NO_FOLLOW);
  return await readAt(file, offset, digest.size);
}

async function readSeen(digest: Digest): Promise<Uint8Array | undefined> {
  const piece = seen.get(formatDigest(digest));
  return (
    piece &&
    readPiece(piece)
      .then((data) => verifyBlob(digest, data).data)
      .catch(() => undefined)
  );
}

/** Where chunks fail, the whole blob may still do. */
async function unlessLost(transfer: Promise<void> | undefined): Promise<boolean> {
  try {
    await transfer;
    return true;
  } catch (error) {
    if (error instanceof WrongDataError || hasCode(error, ...OF_CHUNKS_ALONE)) return false;
    throw error;
  }
}
