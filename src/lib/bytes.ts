import { timingSafeEqual } from 'node:crypto';

/** A `Buffer` over the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Below this length, a loop is faster than a call into the engine. */
const SHORT_COPY = 24;

/** Copies `source[start..end]` to `target` at `at`. It costs less than `Buffer.copy`, and checks no argument. */
export function copyBytes(source: Uint8Array, start: number, end: number, target: Uint8Array, at: number): void {
  const length = end - start;
  if (length < SHORT_COPY)
    for (let index = 0; index < length; index++) target[at + index] = source[start + index] as number;
  else if (length === source.length) target.set(source, at);
  else target.set(new Uint8Array(source.buffer, source.byteOffset + start, length), at);
}

/** Joins a stream. The caller vouches that it is short, usually by its digest's size. */
export async function concatChunks(chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<Uint8Array> {
  const parts: Uint8Array[] = [];
  for await (const chunk of chunks) parts.push(chunk);
  return parts.length === 1 && parts[0] ? parts[0] : Buffer.concat(parts);
}

/** Views of `data`, each at most `size` long. */
export function* sliceBytes(data: Uint8Array, size: number): Generator<Uint8Array> {
  for (let at = 0; at < data.length; at += size) yield data.subarray(at, at + size);
}

/** The same bytes in blocks of exactly `size`, but for the last. Copies only where a block spans chunks. */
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

export interface ChunkGroup {
  readonly pieces: Uint8Array[];
  length: number;
}

const MAX_PIECES_PER_GROUP = 256;

/** The same bytes in runs of about `size`. A chunk is copied only if it would keep a much larger buffer alive. */
export async function* groupChunks(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  size: number,
): AsyncGenerator<ChunkGroup> {
  let group: ChunkGroup = { pieces: [], length: 0 };
  for await (const chunk of chunks) {
    const pinsLargeBuffer = chunk.length < size / 4 && chunk.buffer.byteLength > 4 * chunk.length + Buffer.poolSize;
    for (const piece of sliceBytes(pinsLargeBuffer ? Buffer.from(chunk) : chunk, 2 * size)) {
      group.length += piece.length;
      if (group.pieces.push(piece) < MAX_PIECES_PER_GROUP && group.length < size) continue;
      yield group;
      group = { pieces: [], length: 0 };
    }
  }
  if (group.length > 0) yield group;
}

/** The protocol's order for names. JavaScript's own compares UTF-16 units, which puts `😀` before `～`. */
export function compareUtf8(a: string, b: string): number {
  return Buffer.compare(Buffer.from(a), Buffer.from(b));
}

/** Takes the same time wherever two secrets of one length differ. */
export function isSameSecret(given: string, expected: string): boolean {
  const [a, b] = [Buffer.from(given), Buffer.from(expected)];
  return a.length === b.length && timingSafeEqual(a, b);
}
