import { timingSafeEqual } from 'node:crypto';

/** Returns `bytes` as a `Buffer` that shares its memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Below this length, a loop is faster than a call to `TypedArray.set`. */
const SHORT_COPY = 24;

/**
 * Copies `source[start..end]` to `target` at `at`. It is cheaper than `Buffer.copy` because it validates no argument.
 */
export function copyBytes(source: Uint8Array, start: number, end: number, target: Uint8Array, at: number): void {
  const length = end - start;
  if (length < SHORT_COPY)
    for (let index = 0; index < length; index++) target[at + index] = source[start + index] as number;
  else if (length === source.length) target.set(source, at);
  else target.set(new Uint8Array(source.buffer, source.byteOffset + start, length), at);
}

/** Reads a whole stream into memory. The caller must know that the stream is short, usually from its digest's size. */
export async function concatChunks(chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<Uint8Array> {
  const parts: Uint8Array[] = [];
  for await (const chunk of chunks) parts.push(chunk);
  return parts.length === 1 && parts[0] ? parts[0] : Buffer.concat(parts);
}

/** Yields consecutive views of `data`, each at most `size` bytes long. Nothing is copied. */
export function* sliceBytes(data: Uint8Array, size: number): Generator<Uint8Array> {
  for (let at = 0; at < data.length; at += size) yield data.subarray(at, at + size);
}

/** Cuts a stream into blocks of `size` bytes; the last may be shorter. Only a block that spans chunks is copied. */
export async function* toFixedBlocks(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  size: number,
): AsyncGenerator<Uint8Array> {
  let block: Buffer | undefined;
  let filled = 0;
  for await (let chunk of chunks) {
    while (chunk.length > 0) {
      const piece = chunk.subarray(0, size - filled);
      chunk = chunk.subarray(piece.length);
      if (piece.length === size) {
        yield piece;
        continue;
      }
      block ??= Buffer.allocUnsafe(size);
      block.set(piece, filled);
      filled += piece.length;
      if (filled === size) {
        yield block;
        block = undefined;
        filled = 0;
      }
    }
  }
  if (block) yield block.subarray(0, filled);
}

/** Consecutive pieces of a stream, for one vectored write. `length` is their total size in bytes. */
export interface ChunkGroup {
  readonly pieces: Uint8Array[];
  length: number;
}

const MAX_PIECES_PER_GROUP = 256;

/**
 * Groups a stream's chunks until each group has at least `size` bytes, or the most pieces allowed. A chunk is copied
 * only if it is a small view that would keep a much larger buffer alive.
 */
export async function* groupChunks(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  size: number,
): AsyncGenerator<ChunkGroup> {
  let group: ChunkGroup = { pieces: [], length: 0 };
  for await (const chunk of chunks) {
    // Node cuts small buffers from a shared pool of `Buffer.poolSize` bytes, so a copy may keep that much alive too.
    const pinsLargeBuffer = chunk.length < size / 4 && chunk.buffer.byteLength > 4 * chunk.length + Buffer.poolSize;
    // A very large chunk is sliced, so that no group reaches three times `size`.
    for (const piece of sliceBytes(pinsLargeBuffer ? Buffer.from(chunk) : chunk, 2 * size)) {
      group.length += piece.length;
      group.pieces.push(piece);
      if (group.pieces.length < MAX_PIECES_PER_GROUP && group.length < size) continue;
      yield group;
      group = { pieces: [], length: 0 };
    }
  }
  if (group.length > 0) yield group;
}

/**
 * Compares strings by their UTF-8 bytes, which is how REAPI sorts names. JavaScript compares UTF-16 code units,
 * and so would put `😀` before `～`.
 */
export function compareUtf8(a: string, b: string): number {
  return Buffer.compare(Buffer.from(a), Buffer.from(b));
}

/** Compares two secrets in constant time. Only their lengths can be learned from the timing. */
export function isSameSecret(given: string, expected: string): boolean {
  const a = Buffer.from(given);
  const b = Buffer.from(expected);
  return a.length === b.length && timingSafeEqual(a, b);
}
