import { splitIntoBatches } from '../../lib/async/batches.ts';
import { compress, decompressExactly } from '../../lib/compression/zstd.ts';
import { KiB } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { SnapshotChunkStore } from './chunk-store.ts';

export const SNAPSHOT_CHUNK_SIZE = 256 * KiB;
export const MEMORY_PAGE_SIZE = 4 * KiB;

/**
 * The `SNAPSHOT_CHUNK_SIZE` bytes at `offset` in a file of a container snapshot. `base` and `patch` are both zstd
 * blobs. `base` holds the whole chunk, possibly as an earlier snapshot had it. `patch` holds one flag byte for each 4
 * KiB page, followed by the pages. A page whose flag is 1 is XORed onto the base's page, and one whose flag is 0
 * replaces it.
 */
export interface SnapshotChunk {
  readonly offset: number;
  readonly base: Digest;
  readonly patch?: Digest;
}

/** A sparse file. The ranges that no chunk covers are zeros. */
export interface ChunkedFile {
  readonly size: number;
  readonly chunks: readonly SnapshotChunk[];
}

const PAGES_PER_CHUNK = SNAPSHOT_CHUNK_SIZE / MEMORY_PAGE_SIZE;
const WORDS_PER_PAGE = MEMORY_PAGE_SIZE / 4;
export const ZERO_CHUNK = Buffer.alloc(SNAPSHOT_CHUNK_SIZE);
const READ_BATCH_LIMIT = { maxCount: 128 };
/** If a patch exceeds this fraction of the compressed chunk, a new base is stored, so later patches are small again. */
const MAX_PATCH_RATIO = 0.8;

export function listChunkDigests({ base, patch }: SnapshotChunk): Digest[] {
  return patch ? [base, patch] : [base];
}

/**
 * Stores a chunk, or returns undefined if it is all zeros. A build changes only a few bytes in most of the Bazel
 * server's memory pages, so the chunk is stored as a patch to the base of `previous` if that is small enough. Patches
 * never form chains.
 */
export async function storeSnapshotChunk(
  store: SnapshotChunkStore,
  offset: number,
  data: Uint8Array,
  previous: SnapshotChunk | undefined,
): Promise<SnapshotChunk | undefined> {
  if (ZERO_CHUNK.equals(data)) return undefined;
  // If the previous base cannot be read, for example because it was evicted, the chunk is stored whole.
  const base =
    previous &&
    (await store.read([previous.base]).then(
      ([stored]) => decompressBlob(stored, SNAPSHOT_CHUNK_SIZE),
      () => undefined,
    ));
  if (previous && base && Buffer.compare(base, data) === 0) return { offset, base: previous.base };
  const full = compress(data);
  const patch = base && compress(createPatch(base, data));
  if (previous && patch && patch.length <= MAX_PATCH_RATIO * full.length)
    return { offset, base: previous.base, patch: await store.add(patch) };
  return { offset, base: await store.add(full) };
}

/** Yields each chunk with its contents, decompressed and patched. */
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
  const baseWords = asWords(base);
  const patchWords = asWords(patch.subarray(PAGES_PER_CHUNK));
  for (let page = 0, start = 0; page < PAGES_PER_CHUNK; page++, start += WORDS_PER_PAGE) {
    let equalWords = 0;
    let zeroWords = 0;
    for (let word = start; word < start + WORDS_PER_PAGE; word++) {
      if (patchWords[word] === baseWords[word]) equalWords++;
      if (patchWords[word] === 0) zeroWords++;
    }
    // The XOR of two dissimilar pages compresses worse than either page, so such a page is stored as it is. Each equal
    // word becomes a zero in the XOR, which must have at most half as many non-zero words as the page itself.
    if (WORDS_PER_PAGE - equalWords > (WORDS_PER_PAGE - zeroWords) / 2) continue;
    patch[page] = 1;
    xorPage(patchWords, baseWords, start);
  }
  return patch;
}

function applyPatch(data: Uint8Array, patch: Uint8Array): void {
  const target = asWords(data);
  const source = asWords(patch.subarray(PAGES_PER_CHUNK));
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
