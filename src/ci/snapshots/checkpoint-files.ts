import { ftruncateSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { forEachConcurrently, mapSequentially, splitIntoBatches, zip } from '../../lib/async/batches.ts';
import { KilnError } from '../../lib/errors.ts';
import { openDescriptor } from '../../lib/fs/files.ts';
import { tryOrError } from '../../lib/results.ts';
import type { SnapshotChunkStore } from './chunk-store.ts';
import { ChunkThreads } from './chunk-threads.ts';
import {
  addEncodedChunk,
  type ChunkedFile,
  readPreviousBase,
  readStoredChunks,
  SNAPSHOT_CHUNK_SIZE,
  type SnapshotChunk,
} from './chunks.ts';
import type { SnapshotManifest } from './manifest.ts';
import { type FileExtent, readPageMap } from './page-map.ts';

/** Both fields map a file name to its stored chunks. In `pages`, a pages file is under the name of its page map. */
type CheckpointFiles = Pick<SnapshotManifest, 'files' | 'pages'>;

interface ChunkTools {
  readonly store: SnapshotChunkStore;
  readonly threads: ChunkThreads;
}

const BATCH_LIMIT = { maxCount: 32 };
/** There is a small file for each thread of each process. */
const MAX_CONCURRENT_FILES = 8;

/**
 * Stores the directory of image files in which CRIU (Checkpoint/Restore In Userspace) saved a container's processes, as
 * a delta against the previous snapshot's where possible.
 *
 * CRIU packs a process's memory pages into one "pages file", and lists their addresses in a "page map". One extra page
 * shifts all those after it in the file. The pages are therefore chunked by virtual address instead of by file
 * position, which keeps them aligned with the previous snapshot's.
 */
export async function storeCheckpoint(
  store: SnapshotChunkStore,
  directory: string,
  previous: CheckpointFiles | undefined,
): Promise<CheckpointFiles> {
  const entries = readdirSync(directory, { withFileTypes: true }).filter((entry) => entry.isFile());
  const remainingSizes = new Map(entries.map(({ name }) => [name, statSync(join(directory, name)).size]));
  const totalSize = [...remainingSizes.values()].reduce((sum, size) => sum + size, 0);
  await using threads = new ChunkThreads(totalSize / SNAPSHOT_CHUNK_SIZE);
  const tools = { store, threads };
  const files: Record<string, ChunkedFile> = {};
  const pages: Record<string, ChunkedFile> = {};
  for (const name of [...remainingSizes.keys()].filter((name) => name.startsWith('pagemap-'))) {
    const map = tryOrError(() => readPageMap(join(directory, name)));
    // If the page map does not describe its pages file exactly, its format is unknown. The pages file then stays in
    // `remainingSizes`, and is stored as a plain file below.
    if (map instanceof KilnError || !coversFile(map.extents, remainingSizes.get(map.file))) continue;
    pages[name] = await storeFile(tools, join(directory, map.file), map.extents, previous?.pages[name]);
    remainingSizes.delete(map.file);
  }
  for (const [name, size] of remainingSizes)
    files[name] = await storeFile(tools, join(directory, name), wholeFileExtents(size), previous?.files[name]);
  return { files, pages };
}

/** Recreates CRIU's image files in `directory`. The plain files come first, because they include the page maps. */
export async function fetchCheckpoint(
  store: SnapshotChunkStore,
  { files, pages }: CheckpointFiles,
  directory: string,
): Promise<void> {
  await using threads = new ChunkThreads(Object.values(pages).reduce((sum, { chunks }) => sum + chunks.length, 0));
  const tools = { store, threads };
  await forEachConcurrently(Object.entries(files), MAX_CONCURRENT_FILES, ([name, stored]) =>
    fetchFile(tools, stored, join(directory, name), wholeFileExtents(stored.size)),
  );
  for (const [name, stored] of Object.entries(pages)) {
    const { file, extents } = readPageMap(join(directory, name));
    await fetchFile(tools, stored, join(directory, file), extents);
  }
}

/** An extent is `length` bytes at `position` in a file, which belong at the address `offset`. */
const wholeFileExtents = (length: number): FileExtent[] => [{ offset: 0, position: 0, length }];

/** Returns whether the extents are in address order, do not overlap, and add up to `size`. */
function coversFile(extents: readonly FileExtent[], size: number | undefined): boolean {
  const isInOrder = extents.every(
    ({ offset, length }, index) => offset + length <= (extents[index + 1]?.offset ?? Number.MAX_SAFE_INTEGER),
  );
  return isInOrder && extents.reduce((sum, { length }) => sum + length, 0) === size;
}

/** Splits extents at chunk boundaries, and groups the parts by chunk offset. Part offsets are relative to the chunk. */
function splitByChunk(extents: readonly FileExtent[]): Map<number, FileExtent[]> {
  const parts = new Map<number, FileExtent[]>();
  for (const { offset, position, length } of extents) {
    for (let done = 0; done < length; ) {
      const offsetInChunk = (offset + done) % SNAPSHOT_CHUNK_SIZE;
      const start = offset + done - offsetInChunk;
      const partLength = Math.min(length - done, SNAPSHOT_CHUNK_SIZE - offsetInChunk);
      parts.set(start, [
        ...(parts.get(start) ?? []),
        { offset: offsetInChunk, position: position + done, length: partLength },
      ]);
      done += partLength;
    }
  }
  return parts;
}

async function storeFile(
  { store, threads }: ChunkTools,
  path: string,
  extents: readonly FileExtent[],
  previous: ChunkedFile | undefined,
): Promise<ChunkedFile> {
  const previousChunks = new Map(previous?.chunks.map((chunk) => [chunk.offset, chunk]));
  const chunks: SnapshotChunk[] = [];
  const batches = [...splitIntoBatches(splitByChunk(extents), BATCH_LIMIT)];
  await forEachConcurrently(batches, threads.concurrency, async (batch) => {
    const inputs = await mapSequentially(batch, async ([start, parts]) => ({
      parts,
      base: await readPreviousBase(store, previousChunks.get(start)),
    }));
    for (const [[start], encoded] of zip(batch, await threads.run('encodeChunks', { path, chunks: inputs }))) {
      const chunk = await addEncodedChunk(store, start, encoded, previousChunks.get(start));
      // A chunk that is all zeros is not stored.
      if (chunk) chunks.push(chunk);
    }
  });
  return { size: statSync(path).size, chunks: chunks.sort((a, b) => a.offset - b.offset) };
}

async function fetchFile(
  { store, threads }: ChunkTools,
  { size, chunks }: ChunkedFile,
  path: string,
  extents: readonly FileExtent[],
): Promise<void> {
  using file = openDescriptor(path, 'wx');
  ftruncateSync(file.fd, size);
  const parts = splitByChunk(extents);
  await forEachConcurrently([...splitIntoBatches(chunks, BATCH_LIMIT)], threads.concurrency, async (batch) => {
    const stored = await readStoredChunks(store, batch);
    const inputs = stored.map(({ chunk, ...blobs }) => ({ ...blobs, parts: parts.get(chunk.offset) ?? [] }));
    await threads.run('writeChunks', { path, chunks: inputs });
  });
}
