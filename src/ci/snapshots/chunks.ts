import { inBatches } from '../../lib/async/batches.ts';
import { compress, decompressExactly } from '../../lib/compression/zstd.ts';
import { KiB } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { ChunkStore } from './chunk-store.ts';

export const CHUNK_SIZE = 256 * KiB;
export const PAGE = 4 * KiB;

/**
 * `CHUNK_SIZE` bytes at `offset`. Both blobs are zstd. `base` is the bytes themselves, as they once were. A patch is a
 * byte for each page and then the pages: with 1 a page is XORed onto the base's, and with 0 it replaces that.
 */
export interface Chunk {
  readonly offset: number;
  readonly base: Digest;
  readonly patch?: Digest;
}

/** What no chunk covers is zeros. */
export interface ChunkedFile {
  readonly size: number;
  readonly chunks: readonly Chunk[];
}

const PAGES = CHUNK_SIZE / PAGE;
const WORDS = PAGE / 4;
const ZEROS = Buffer.alloc(CHUNK_SIZE);
const READ_AT_ONCE = { maxCount: 128 };
/** A patch that is over this share of the whole becomes the new base, so that later ones are small again. */
const LARGEST_PATCH = 0.8;

export function blobsOf({ base, patch }: Chunk): Digest[] {
  return patch ? [base, patch] : [base];
}

/** A run changes a few bytes in most pages of a JVM, so a chunk is stored as a patch to `earlier` where that is smaller. */
export async function storeChunk(
  store: ChunkStore,
  offset: number,
  data: Uint8Array,
  earlier: Chunk | undefined,
): Promise<Chunk | undefined> {
  if (ZEROS.equals(data)) return undefined;
  const base =
    earlier &&
    (await store.read([earlier.base]).then(
      ([stored]) => unpack(stored, CHUNK_SIZE),
      () => undefined,
    ));
  if (earlier && base && Buffer.compare(base, data) === 0) return { offset, base: earlier.base };
  const [whole, patch] = [compress(data), base && compress(patchFrom(base, data))];
  if (earlier && patch && patch.length <= LARGEST_PATCH * whole.length)
    return { offset, base: earlier.base, patch: await store.add(patch) };
  return { offset, base: await store.add(whole) };
}

export async function* readChunks(store: ChunkStore, chunks: readonly Chunk[]): AsyncGenerator<[Chunk, Uint8Array]> {
  for (const batch of inBatches(chunks, READ_AT_ONCE)) {
    const stored = await store.read(batch.flatMap(blobsOf));
    for (const chunk of batch) {
      const data = unpack(stored.shift(), CHUNK_SIZE);
      if (chunk.patch) applyPatch(data, unpack(stored.shift(), PAGES + CHUNK_SIZE));
      yield [chunk, data];
    }
  }
}

function patchFrom(base: Uint8Array, data: Uint8Array): Uint8Array {
  const patch = new Uint8Array(PAGES + CHUNK_SIZE);
  patch.set(data, PAGES);
  const [old, fresh] = [wordsOf(base), wordsOf(patch.subarray(PAGES))];
  for (let page = 0, start = 0; page < PAGES; page++, start += WORDS) {
    let [same, zero] = [0, 0];
    for (let at = start; at < start + WORDS; at++) {
      if (fresh[at] === old[at]) same++;
      if (fresh[at] === 0) zero++;
    }
    // XOR of two pages that have little in common compresses worse than either.
    if (same < (WORDS + zero) / 2) continue;
    patch[page] = 1;
    xorPage(fresh, old, start);
  }
  return patch;
}

function applyPatch(data: Uint8Array, patch: Uint8Array): void {
  const [target, source] = [wordsOf(data), wordsOf(patch.subarray(PAGES))];
  for (let page = 0, start = 0; page < PAGES; page++, start += WORDS) {
    if (patch[page]) xorPage(target, source, start);
    else target.set(source.subarray(start, start + WORDS), start);
  }
}

function xorPage(target: Int32Array, source: Int32Array, start: number): void {
  for (let at = start; at < start + WORDS; at++) target[at] = (target[at] as number) ^ (source[at] as number);
}

function wordsOf({ buffer, byteOffset, length }: Uint8Array): Int32Array {
  return new Int32Array(buffer, byteOffset, length / 4);
}

function unpack(stored: Uint8Array | undefined, length: number): Uint8Array {
  return decompressExactly(stored ?? new Uint8Array(0), length);
}
