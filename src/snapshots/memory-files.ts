import { ftruncateSync, writeSync } from 'node:fs';
import { open, readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { openDescriptor, readAt } from '../core/files.ts';
import { KiB } from '../core/units.ts';
import type { Chunks } from './chunk-store.ts';
import { type Chunk, type ChunkedFile, type Manifest, storeChunk, unpackChunk } from './manifest.ts';

const PAGE = 4 * KiB;
const [MIN_PAGES, MAX_PAGES] = [4, 64];
/** One page in this many ends a chunk. */
const CUT_ODDS = 12;
const WINDOW = 16 * MAX_PAGES * PAGE;

export async function storeMemory(store: Chunks, folder: string): Promise<Manifest['memory']> {
  const files: Record<string, ChunkedFile> = {};
  for (const entry of await readdir(folder, { withFileTypes: true }))
    if (entry.isFile()) files[entry.name] = await storeFile(store, join(folder, entry.name));
  return files;
}

export async function fetchMemory(store: Chunks, memory: Manifest['memory'], folder: string): Promise<void> {
  for (const [name, { size, chunks }] of Object.entries(memory)) {
    using file = openDescriptor(join(folder, name), 'wx');
    ftruncateSync(file.fd, size);
    await store.readEach(chunks, (chunk, stored) => {
      const data = unpackChunk(chunk, stored);
      for (let done = 0; done < data.length; )
        done += writeSync(file.fd, data, done, data.length - done, chunk.offset + done);
    });
  }
}

async function storeFile(store: Chunks, path: string): Promise<ChunkedFile> {
  await using file = await open(path);
  const [{ size }, chunks]: [{ size: number }, Chunk[]] = [await file.stat(), []];
  for (let offset = 0; offset < size; ) {
    let rest = await readAt(file, offset, Math.min(WINDOW, size - offset));
    do {
      const length = nextCut(rest);
      const chunk = await storeChunk(store, offset, rest.subarray(0, length));
      if (chunk) chunks.push(chunk);
      [offset, rest] = [offset + length, rest.subarray(length)];
    } while (rest.length >= MAX_PAGES * PAGE);
  }
  return { size, chunks };
}

/** A dump has only the pages that are in use, so one more moves all that follow. Cuts go by content, and move with them. */
function nextCut(data: Buffer): number {
  let end = MIN_PAGES * PAGE;
  while (end < Math.min(data.length, MAX_PAGES * PAGE) && crc32(data.subarray(end - PAGE, end)) % CUT_ODDS !== 0)
    end += PAGE;
  return Math.min(end, data.length);
}
