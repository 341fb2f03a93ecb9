import { ftruncateSync, readdirSync, readSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { KilnError } from '../../lib/errors.ts';
import { openDescriptor, writeAtSync } from '../../lib/fs/files.ts';
import { tryOrError } from '../../lib/results.ts';
import type { SnapshotChunkStore } from './chunk-store.ts';
import {
  type ChunkedFile,
  readSnapshotChunks,
  SNAPSHOT_CHUNK_SIZE,
  type SnapshotChunk,
  storeSnapshotChunk,
} from './chunks.ts';
import type { SnapshotManifest } from './manifest.ts';
import { type FileExtent, readPageMap } from './page-map.ts';

type CheckpointFiles = Pick<SnapshotManifest, 'files' | 'pages'>;

/**
 * Stores a folder that CRIU wrote. A file of pages has only those in use, so one more moves all that follow. They are
 * stored by address instead, and then line up with those of `earlier`.
 */
export async function storeCheckpoint(
  store: SnapshotChunkStore,
  directory: string,
  previous: CheckpointFiles | undefined,
): Promise<CheckpointFiles> {
  const entries = readdirSync(directory, { withFileTypes: true }).filter((entry) => entry.isFile());
  const remainingSizes = new Map(entries.map(({ name }) => [name, statSync(join(directory, name)).size]));
  const [files, pages]: [Record<string, ChunkedFile>, Record<string, ChunkedFile>] = [{}, {}];
  for (const name of [...remainingSizes.keys()].filter((name) => name.startsWith('pagemap-'))) {
    const map = tryOrError(() => readPageMap(join(directory, name)));
    // A map that does not account for its file is of a form that this does not know, and that file is stored as it is.
    if (map instanceof KilnError || !coversFile(map.extents, remainingSizes.get(map.file))) continue;
    pages[name] = await storeFile(store, join(directory, map.file), map.extents, previous?.pages[name]);
    remainingSizes.delete(map.file);
  }
  for (const [name, size] of remainingSizes)
    files[name] = await storeFile(store, join(directory, name), wholeFileExtents(size), previous?.files[name]);
  return { files, pages };
}

export async function fetchCheckpoint(
  store: SnapshotChunkStore,
  { files, pages }: CheckpointFiles,
  directory: string,
): Promise<void> {
  for (const [name, stored] of Object.entries(files))
    await fetchFile(store, stored, join(directory, name), wholeFileExtents(stored.size));
  for (const [name, stored] of Object.entries(pages)) {
    const { file, extents } = readPageMap(join(directory, name));
    await fetchFile(store, stored, join(directory, file), extents);
  }
}

const wholeFileExtents = (length: number): FileExtent[] => [{ offset: 0, position: 0, length }];

function coversFile(extents: readonly FileExtent[], size: number | undefined): boolean {
  const isInOrder = extents.every(
    ({ offset, length }, index) => offset + length <= (extents[index + 1]?.offset ?? Number.MAX_SAFE_INTEGER),
  );
  return isInOrder && extents.reduce((sum, { length }) => sum + length, 0) === size;
}

/** The parts of the extents that lie in each chunk, by that chunk's offset. Their own offsets are within it. */
function splitByChunk(extents: readonly FileExtent[]): Map<number, FileExtent[]> {
  const parts = new Map<number, FileExtent[]>();
  for (const { offset, position, length } of extents) {
    for (let done = 0; done < length; ) {
      const offsetInChunk = (offset + done) % SNAPSHOT_CHUNK_SIZE;
      const [start, partLength] = [
        offset + done - offsetInChunk,
        Math.min(length - done, SNAPSHOT_CHUNK_SIZE - offsetInChunk),
      ];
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
  store: SnapshotChunkStore,
  path: string,
  extents: readonly FileExtent[],
  previous: ChunkedFile | undefined,
): Promise<ChunkedFile> {
  using file = openDescriptor(path, 'r');
  const [previousChunks, chunks]: [Map<number, SnapshotChunk>, SnapshotChunk[]] = [
    new Map(previous?.chunks.map((chunk) => [chunk.offset, chunk])),
    [],
  ];
  for (const [start, parts] of splitByChunk(extents)) {
    const data = Buffer.alloc(SNAPSHOT_CHUNK_SIZE);
    for (const { offset, position, length } of parts)
      if (readSync(file.fd, data, offset, length, position) !== length) throw new Error(`${path} is cut short`);
    const chunk = await storeSnapshotChunk(store, start, data, previousChunks.get(start));
    if (chunk) chunks.push(chunk);
    await yieldIfDue();
  }
  return { size: statSync(path).size, chunks };
}

async function fetchFile(
  store: SnapshotChunkStore,
  { size, chunks }: ChunkedFile,
  path: string,
  extents: readonly FileExtent[],
): Promise<void> {
  using file = openDescriptor(path, 'wx');
  ftruncateSync(file.fd, size);
  const parts = splitByChunk(extents);
  for await (const [chunk, data] of readSnapshotChunks(store, chunks)) {
    for (const { offset, position, length } of parts.get(chunk.offset) ?? [])
      writeAtSync(file.fd, position, data.subarray(offset, offset + length));
    await yieldIfDue();
  }
}
