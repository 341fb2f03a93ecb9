import { ftruncateSync, readdirSync, readSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { pace } from '../../lib/async/pace.ts';
import { KilnError } from '../../lib/errors.ts';
import { openDescriptor, writeAtSync } from '../../lib/fs/files.ts';
import { attempt } from '../../lib/outcomes.ts';
import type { ChunkStore } from './chunk-store.ts';
import { CHUNK_SIZE, type Chunk, type ChunkedFile, readChunks, storeChunk } from './chunks.ts';
import type { Manifest } from './manifest.ts';
import { type Extent, readPageMap } from './page-map.ts';

type Memory = Pick<Manifest, 'files' | 'pages'>;

/**
 * Stores a folder that CRIU wrote. A file of pages has only those in use, so one more moves all that follow. They are
 * stored by address instead, and then line up with those of `earlier`.
 */
export async function storeMemory(store: ChunkStore, folder: string, earlier: Memory | undefined): Promise<Memory> {
  const entries = readdirSync(folder, { withFileTypes: true }).filter((entry) => entry.isFile());
  const left = new Map(entries.map(({ name }) => [name, statSync(join(folder, name)).size]));
  const [files, pages]: [Record<string, ChunkedFile>, Record<string, ChunkedFile>] = [{}, {}];
  for (const name of [...left.keys()].filter((name) => name.startsWith('pagemap-'))) {
    const map = attempt(() => readPageMap(join(folder, name)));
    // A map that does not account for its file is of a form that this does not know, and that file is stored as it is.
    if (map instanceof KilnError || !accountsFor(map.extents, left.get(map.file))) continue;
    pages[name] = await storeFile(store, join(folder, map.file), map.extents, earlier?.pages[name]);
    left.delete(map.file);
  }
  for (const [name, size] of left)
    files[name] = await storeFile(store, join(folder, name), whole(size), earlier?.files[name]);
  return { files, pages };
}

export async function fetchMemory(store: ChunkStore, { files, pages }: Memory, folder: string): Promise<void> {
  for (const [name, stored] of Object.entries(files))
    await fetchFile(store, stored, join(folder, name), whole(stored.size));
  for (const [name, stored] of Object.entries(pages)) {
    const { file, extents } = readPageMap(join(folder, name));
    await fetchFile(store, stored, join(folder, file), extents);
  }
}

const whole = (length: number): Extent[] => [{ offset: 0, position: 0, length }];

function accountsFor(extents: readonly Extent[], size: number | undefined): boolean {
  const isInOrder = extents.every(
    ({ offset, length }, place) => offset + length <= (extents[place + 1]?.offset ?? Number.MAX_SAFE_INTEGER),
  );
  return isInOrder && extents.reduce((sum, { length }) => sum + length, 0) === size;
}

/** The parts of the extents that lie in each chunk, by that chunk's offset. Their own offsets are within it. */
function byChunk(extents: readonly Extent[]): Map<number, Extent[]> {
  const parts = new Map<number, Extent[]>();
  for (const { offset, position, length } of extents) {
    for (let done = 0; done < length; ) {
      const within = (offset + done) % CHUNK_SIZE;
      const [start, taken] = [offset + done - within, Math.min(length - done, CHUNK_SIZE - within)];
      parts.set(start, [...(parts.get(start) ?? []), { offset: within, position: position + done, length: taken }]);
      done += taken;
    }
  }
  return parts;
}

async function storeFile(
  store: ChunkStore,
  path: string,
  extents: readonly Extent[],
  earlier: ChunkedFile | undefined,
): Promise<ChunkedFile> {
  using file = openDescriptor(path, 'r');
  const [before, chunks]: [Map<number, Chunk>, Chunk[]] = [
    new Map(earlier?.chunks.map((chunk) => [chunk.offset, chunk])),
    [],
  ];
  for (const [start, parts] of byChunk(extents)) {
    const data = Buffer.alloc(CHUNK_SIZE);
    for (const { offset, position, length } of parts)
      if (readSync(file.fd, data, offset, length, position) !== length) throw new Error(`${path} is cut short`);
    const chunk = await storeChunk(store, start, data, before.get(start));
    if (chunk) chunks.push(chunk);
    await pace();
  }
  return { size: statSync(path).size, chunks };
}

async function fetchFile(
  store: ChunkStore,
  { size, chunks }: ChunkedFile,
  path: string,
  extents: readonly Extent[],
): Promise<void> {
  using file = openDescriptor(path, 'wx');
  ftruncateSync(file.fd, size);
  const parts = byChunk(extents);
  for await (const [chunk, data] of readChunks(store, chunks)) {
    for (const { offset, position, length } of parts.get(chunk.offset) ?? [])
      writeAtSync(file.fd, position, data.subarray(offset, offset + length));
    await pace();
  }
}
