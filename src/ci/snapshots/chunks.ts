import { splitIntoBatches } from '../../lib/async/batches.ts';
import { compress, decompressExactly } from '../../lib/compression/zstd.ts';
import { KiB } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { SnapshotChunkStore } from './chunk-store.ts';

export const SNAPSHOT_CHUNK_SIZE = 256 * KiB;
export const MEMORY_PAGE_SIZE = 4 * KiB;

/**
 * `CHUNK_SIZE` bytes at `offset`. Both blobs are zstd. `base` is the bytes themselves, as they once were. A patch is a
 * byte for each page and then the pages: with 1 a page is XORed onto the base's, and with 0 it replaces that.
 */
export interface SnapshotChunk {
  readonly offset: number;
  readonly base: Digest;
  readonly patch?: Digest;
}

/** What no chunk covers is zeros. */
export interface ChunkedFile {
  readonly size: number;
  readonly chunks: readonly SnapshotChunk[];
}

const PAGES_PER_CHUNK = SNAPSHOT_CHUNK_SIZE / MEMORY_PAGE_SIZE;
const WORDS_PER_PAGE = MEMORY_PAGE_SIZE / 4;
const ZERO_CHUNK = Buffer.alloc(SNAPSHOT_CHUNK_SIZE);
const READ_BATCH_LIMIT = { maxCount: 128 };
/** A patch that is over this share of the whole becomes the new base, so that later ones are small again. */
const MAX_PATCH_RATIO = 0.8;

export function listChunkDigests({ base, patch }: SnapshotChunk): Digest[] {
  return patch ? [base, patch] : [base];
}

/** A run changes a few bytes in most pages of a JVM, so a chunk is stored as a patch to `earlier` where that is smaller. */
export async function storeSnapshotChunk(
  store: SnapshotChunkStore,
  offset: number,
  data: Uint8Array,
  previous: SnapshotChunk | undefined,
): Promise<SnapshotChunk | undefined> {
  if (ZERO_CHUNK.equals(data)) return undefined;
  const base =
    previous &&
    (await store.read([previous.base]).then(
      ([stored]) => decompressBlob(stored, SNAPSHOT_CHUNK_SIZE),
      () => undefined,
    ));
  if (previous && base && Buffer.compare(base, data) === 0) return { offset, base: previous.base };
  const [full, patch] = [compress(data), base && compress(createPatch(base, data))];
  if (previous && patch && patch.length <= MAX_PATCH_RATIO * full.length)
    return { offset, base: previous.base, patch: await store.add(patch) };
  return { offset, base: await store.add(full) };
}

export async function* readSnapshotChunks(
  store: SnapshotChunkStore,
  chunks: readonly SnapshotChunk[],
): AsyncGenerator<[SnapshotChunk, Uint8Array]> {
  for (const batch of splitIntoBatches(chunks, READ_BATCH_LIMIT)) {
    const stored = await store.read(batch.flatMap(listChunkDigests));
    for (const chunk of batch) {
      const data = decompressBlob(stored.shift(), SNAPSHOT_CHUNK_SIZE);
      if (chunk.patch) applyPatch(data, decompressBlob(stored.shift(), PAGES_PER_CHUNK + SNAPSHOT_CHUNK_SIZE));
      yield [chunk, data];
    }
  }
}

function createPatch(base: Uint8Array, data: Uint8Array): Uint8Array {
  const patch = new Uint8Array(PAGES_PER_CHUNK + SNAPSHOT_CHUNK_SIZE);
  patch.set(data, PAGES_PER_CHUNK);
  const [baseWords, patchWords] = [asWords(base), asWords(patch.subarray(PAGES_PER_CHUNK))];
  for (let page = 0, start = 0; page < PAGES_PER_CHUNK; page++, start += WORDS_PER_PAGE) {
    let [equalWords, zeroWords] = [0, 0];
    for (let word = start; word < start + WORDS_PER_PAGE; word++) {
      if (patchWords[word] === baseWords[word]) equalWords++;
      if (patchWords[word] === 0) zeroWords++;
    }
    // XOR of two pages that have little in common compresses worse than either.
    if (equalWords < (WORDS_PER_PAGE + zeroWords) / 2) continue;
    patch[page] = 1;
    xorPage(patchWords, baseWords, start);
  }
  return patch;
}

function applyPatch(data: Uint8Array, patch: Uint8Array): void {
  const [target, source] = [asWords(data), asWords(patch.subarray(PAGES_PER_CHUNK))];
  for (let page = 0, start = 0; page < PAGES_PER_CHUNK; page++, start += WORDS_PER_PAGE) {
    if (patch[page]) xorPage(target, source, start);
    else target.set(source.subarray(start, start + WORDS_PER_PAGE), start);
  }
}

function xorPage(target: Int32Array, source: Int32Array, start: number): void {
  for (let word = start; word < start + WORDS_PER_PAGE; word++)
    target[word] = (target[word] as number) ^ (source[word] as number);
}

function asWords({ buffer, byteOffset, length }: Uint8Array): Int32Array {
  return new Int32Array(buffer, byteOffset, length / 4);
}

function decompressBlob(stored: Uint8Array | undefined, length: number): Uint8Array {
  return decompressExactly(stored ?? new Uint8Array(0), length);
}
