import { splitIntoBatches } from '../../lib/async/batches.ts';
import { compress, decompressInto } from '../../lib/compression/zstd.ts';
import { KiB } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { SnapshotChunkStore } from './chunk-store.ts';

export const SNAPSHOT_CHUNK_SIZE = 256 * KiB;
export const MEMORY_PAGE_SIZE = 4 * KiB;

/**
 * The `SNAPSHOT_CHUNK_SIZE` bytes at `offset` in a file of a snapshot. `base` and `patch` are both zstd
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

/** How a chunk's contents are to be stored. `unchanged` means that they are those of the previous base. */
export type EncodedChunk =
  { readonly kind: 'zeros' | 'unchanged' } | { readonly kind: 'base' | 'patch'; readonly data: Uint8Array };

const PAGES_PER_CHUNK = SNAPSHOT_CHUNK_SIZE / MEMORY_PAGE_SIZE;
const WORDS_PER_PAGE = MEMORY_PAGE_SIZE / 4;
export const ZERO_CHUNK = Buffer.alloc(SNAPSHOT_CHUNK_SIZE);
const READ_BATCH_LIMIT = { maxCount: 128 };
/** If a patch exceeds this fraction of the compressed chunk, a new base is stored, so later patches are small again. */
const MAX_PATCH_RATIO = 0.8;
/** A patch within this fraction of its base's size is used without compressing the whole chunk to compare. */
const SMALL_PATCH_RATIO = 0.4;
const EMPTY = new Uint8Array(0);
// These buffers are reused, because a new one for each chunk would cost more in garbage collection than the work does.
const baseScratch = Buffer.allocUnsafeSlow(SNAPSHOT_CHUNK_SIZE);
const patchScratch = Buffer.allocUnsafeSlow(PAGES_PER_CHUNK + SNAPSHOT_CHUNK_SIZE);

export function listChunkDigests({ base, patch }: SnapshotChunk): Digest[] {
  return patch ? [base, patch] : [base];
}

/** Stores a chunk, as a patch to the base of `previous` if it can. Returns undefined if the chunk is all zeros. */
export async function storeSnapshotChunk(
  store: SnapshotChunkStore,
  offset: number,
  data: Uint8Array,
  previous: SnapshotChunk | undefined,
): Promise<SnapshotChunk | undefined> {
  if (ZERO_CHUNK.equals(data)) return undefined;
  return addEncodedChunk(store, offset, encodeChunk(data, await readPreviousBase(store, previous)), previous);
}

/** Returns undefined if the base cannot be read, as when it was evicted. The new chunk is then stored whole. */
export async function readPreviousBase(
  store: SnapshotChunkStore,
  previous: SnapshotChunk | undefined,
): Promise<Uint8Array | undefined> {
  return previous && (await store.read([previous.base]).catch(() => []))[0];
}

export async function addEncodedChunk(
  store: SnapshotChunkStore,
  offset: number,
  encoded: EncodedChunk,
  previous: SnapshotChunk | undefined,
): Promise<SnapshotChunk | undefined> {
  if (encoded.kind === 'base') return { offset, base: await store.add(encoded.data) };
  if (encoded.kind === 'zeros' || !previous) return undefined;
  return { offset, base: previous.base, ...(encoded.kind === 'patch' && { patch: await store.add(encoded.data) }) };
}

/**
 * A build changes only a few bytes in most of the Bazel server's memory pages, so a chunk becomes a patch to
 * `storedBase` if that is small enough. Patches never form chains.
 */
export function encodeChunk(data: Uint8Array, storedBase: Uint8Array | undefined): EncodedChunk {
  if (ZERO_CHUNK.equals(data)) return { kind: 'zeros' };
  if (!storedBase) return { kind: 'base', data: compress(data) };
  const base = decompressInto(storedBase, baseScratch);
  if (Buffer.compare(base, data) === 0) return { kind: 'unchanged' };
  const patch = compress(createPatch(base, data));
  if (patch.length <= SMALL_PATCH_RATIO * storedBase.length) return { kind: 'patch', data: patch };
  const full = compress(data);
  return patch.length <= MAX_PATCH_RATIO * full.length ? { kind: 'patch', data: patch } : { kind: 'base', data: full };
}

/** Fills `target`, which has the size of a chunk, from the chunk's stored blobs. */
export function decodeChunk(target: Uint8Array, base: Uint8Array = EMPTY, patch?: Uint8Array): Uint8Array {
  decompressInto(base, target);
  if (patch) applyPatch(target, decompressInto(patch, patchScratch));
  return target;
}

/** Returns each chunk with its stored blobs. All are held in memory, so the caller must bound their number. */
export async function readStoredChunks(
  store: SnapshotChunkStore,
  chunks: readonly SnapshotChunk[],
): Promise<{ chunk: SnapshotChunk; base?: Uint8Array; patch?: Uint8Array }[]> {
  const stored = await store.read(chunks.flatMap(listChunkDigests));
  return chunks.map((chunk) => ({ chunk, base: stored.shift(), patch: chunk.patch && stored.shift() }));
}

/** Yields each chunk with its contents, decompressed and patched. */
export async function* readSnapshotChunks(
  store: SnapshotChunkStore,
  chunks: readonly SnapshotChunk[],
): AsyncGenerator<[SnapshotChunk, Uint8Array]> {
  for (const batch of splitIntoBatches(chunks, READ_BATCH_LIMIT)) {
    for (const { chunk, base, patch } of await readStoredChunks(store, batch))
      yield [chunk, decodeChunk(Buffer.allocUnsafeSlow(SNAPSHOT_CHUNK_SIZE), base, patch)];
  }
}

function createPatch(base: Uint8Array, data: Uint8Array): Uint8Array {
  const patch = patchScratch.fill(0, 0, PAGES_PER_CHUNK);
  patch.set(data, PAGES_PER_CHUNK);
  const baseWords = asWords(base);
  const pages = patch.subarray(PAGES_PER_CHUNK);
  const patchWords = asWords(pages);
  for (let page = 0, start = 0; page < PAGES_PER_CHUNK; page++, start += WORDS_PER_PAGE) {
    const from = page * MEMORY_PAGE_SIZE;
    const to = from + MEMORY_PAGE_SIZE;
    // Most pages are unchanged, which a native comparison finds far sooner than the loop below.
    if (pages.compare(base, from, to, from, to) === 0) {
      patch[page] = 1;
      pages.fill(0, from, to);
      continue;
    }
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
    const from = PAGES_PER_CHUNK + page * MEMORY_PAGE_SIZE;
    if (!patch[page]) target.set(source.subarray(start, start + WORDS_PER_PAGE), start);
    else if (ZERO_CHUNK.compare(patch, from, from + MEMORY_PAGE_SIZE, 0, MEMORY_PAGE_SIZE) !== 0)
      xorPage(target, source, start);
  }
}

function xorPage(target: Int32Array, source: Int32Array, start: number): void {
  for (let word = start; word < start + WORDS_PER_PAGE; word++)
    target[word] = (target[word] as number) ^ (source[word] as number);
}

function asWords({ buffer, byteOffset, length }: Uint8Array): Int32Array {
  return new Int32Array(buffer, byteOffset, length / 4);
}
