import type { FileHandle } from 'node:fs/promises';
import { crc32 } from '@node-rs/crc32';
import { Turns } from '../../../lib/async/turns.ts';
import { slices } from '../../../lib/bytes.ts';
import { readAt } from '../../../lib/fs/files.ts';
import { awaitedLater } from '../../../lib/outcomes.ts';
import type { ByteRange } from '../../../protocol/blob.ts';
import { BLOCK_SIZE, checkBlock, DamageError } from './checksums.ts';

export interface StoredFile {
  readonly key: Buffer;
  readonly size: number;
  readonly checksums: Buffer;
}

/*
 * A read holds memory for as long as its client is slow to take it. So the more reads are in progress, the less each
 * holds: two runs of blocks while there are few, then one block, and then one piece of a block.
 */
const RUN_SIZE = 4 * BLOCK_SIZE;
const PIECE_SIZE = BLOCK_SIZE / 8;
const FEW_READS = 16;
const MANY_READS = 256;

let readsInProgress = 0;
/** Reads that hold only a piece share these buffers to check a whole block. The limit on calls bounds how many wait. */
const sharedBuffers = Array.from({ length: 4 }, () => ({
  turns: new Turns(),
  buffer: Buffer.allocUnsafe(BLOCK_SIZE),
}));
let checks = 0;

/** A range of a value's file. Each block is checked before any of it is yielded. */
export async function* readChecked(
  file: FileHandle,
  stored: StoredFile,
  { start, end }: ByteRange,
): AsyncGenerator<Buffer> {
  if (start >= end) return;
  let at = start - (start % BLOCK_SIZE);
  const blocks = { start: at, end: Math.min(stored.size, Math.ceil(end / BLOCK_SIZE) * BLOCK_SIZE) };
  readsInProgress++;
  try {
    for await (const data of readBlocks(file, stored, blocks)) {
      if (at + data.length > start && at < end) yield data.subarray(Math.max(0, start - at), end - at);
      at += data.length;
    }
  } finally {
    readsInProgress--;
  }
}

async function* readBlocks(file: FileHandle, stored: StoredFile, { start, end }: ByteRange): AsyncGenerator<Buffer> {
  const read = (from: number, length: number): Promise<Buffer> => readAt(file, from, Math.min(length, end - from));
  let ahead: Promise<Buffer> | undefined;
  for (let at = start; at < end; ) {
    if (!ahead && readsInProgress > MANY_READS) {
      yield* readPieces(file, at, await sumsOfPieces(file, stored, at));
      at += BLOCK_SIZE;
      continue;
    }
    const runEnd = Math.min(end, at + (ahead ? RUN_SIZE : BLOCK_SIZE));
    let run = await (ahead ?? read(at, BLOCK_SIZE));
    ahead = runEnd < end && readsInProgress <= FEW_READS ? awaitedLater(read(runEnd, RUN_SIZE)) : undefined;
    for (; at < runEnd; at += BLOCK_SIZE, run = run.subarray(BLOCK_SIZE)) {
      const block = run.subarray(0, BLOCK_SIZE);
      checkBlock(stored.key, block, stored.checksums, at / BLOCK_SIZE);
      yield block;
    }
  }
}

/** Checks a block, and keeps of it only what is needed to check its pieces when they are read again. */
function sumsOfPieces(file: FileHandle, { key, size, checksums }: StoredFile, at: number): Promise<number[]> {
  const { turns, buffer } = sharedBuffers[checks++ % sharedBuffers.length] as (typeof sharedBuffers)[number];
  return turns.take(async () => {
    const block = await readAt(file, at, Math.min(BLOCK_SIZE, size - at), buffer);
    checkBlock(key, block, checksums, at / BLOCK_SIZE);
    return Array.from(slices(block, PIECE_SIZE), (piece) => crc32(piece));
  });
}

async function* readPieces(file: FileHandle, at: number, sums: readonly number[]): AsyncGenerator<Buffer> {
  for (const [index, sum] of sums.entries()) {
    const piece = await readAt(file, at + index * PIECE_SIZE, PIECE_SIZE);
    if (crc32(piece) !== sum) throw new DamageError(`block ${at / BLOCK_SIZE} changed while it was read`);
    yield piece;
  }
}
