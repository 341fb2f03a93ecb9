import type { FileHandle } from 'node:fs/promises';
import { crc32 } from '@node-rs/crc32';
import { SerialQueue } from '../../../lib/async/serial-queue.ts';
import { sliceBytes } from '../../../lib/bytes.ts';
import { readFileRange } from '../../../lib/fs/files.ts';
import { markHandled } from '../../../lib/results.ts';
import type { ByteRange } from '../../../protocol/blob.ts';
import { CHECKSUM_BLOCK_SIZE, DamageError, verifyBlock } from './checksums.ts';

/** Describes a stored value's file. It has one checksum for each block of `CHECKSUM_BLOCK_SIZE` bytes. */
export interface ChecksummedFile {
  readonly key: Buffer;
  readonly size: number;
  readonly checksums: Buffer;
}

/*
 * A read holds its buffers for as long as a slow client takes to receive them. To bound memory, each read holds less as
 * more are in progress: two read-ahead buffers while there are few, then one block, and then one piece of a block.
 */
const READ_AHEAD_SIZE = 4 * CHECKSUM_BLOCK_SIZE;
const PIECE_SIZE = CHECKSUM_BLOCK_SIZE / 8;
const MAX_READS_WITH_READ_AHEAD = 16;
const MAX_READS_WITH_WHOLE_BLOCKS = 256;

let readsInProgress = 0;
/**
 * Reads that hold only a piece borrow one of these buffers to verify a whole block. The queues have no limit of their
 * own, because the server limits the requests that it admits.
 */
const sharedBuffers = Array.from({ length: 4 }, () => ({
  queue: new SerialQueue(),
  buffer: Buffer.allocUnsafe(CHECKSUM_BLOCK_SIZE),
}));
let nextSharedBuffer = 0;

/**
 * Streams a range of a value's file, verifying each block before yielding any of it. Throws a `DamageError` if one
 * fails.
 */
export async function* readVerifiedRange(
  file: FileHandle,
  stored: ChecksummedFile,
  { start, end }: ByteRange,
): AsyncGenerator<Buffer> {
  if (start >= end) return;
  let at = start - (start % CHECKSUM_BLOCK_SIZE);
  const blocks = { start: at, end: Math.min(stored.size, Math.ceil(end / CHECKSUM_BLOCK_SIZE) * CHECKSUM_BLOCK_SIZE) };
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

async function* readBlocks(
  file: FileHandle,
  stored: ChecksummedFile,
  { start, end }: ByteRange,
): AsyncGenerator<Buffer> {
  const read = (from: number, length: number): Promise<Buffer> =>
    readFileRange(file, from, Math.min(length, end - from));
  let readAhead: Promise<Buffer> | undefined;
  for (let at = start; at < end; ) {
    if (!readAhead && readsInProgress > MAX_READS_WITH_WHOLE_BLOCKS) {
      yield* readPieces(file, at, await computePieceChecksums(file, stored, at));
      at += CHECKSUM_BLOCK_SIZE;
      continue;
    }
    const blocksEnd = Math.min(end, at + (readAhead ? READ_AHEAD_SIZE : CHECKSUM_BLOCK_SIZE));
    let blocks = await (readAhead ?? read(at, CHECKSUM_BLOCK_SIZE));
    readAhead =
      blocksEnd < end && readsInProgress <= MAX_READS_WITH_READ_AHEAD
        ? markHandled(read(blocksEnd, READ_AHEAD_SIZE))
        : undefined;
    for (; at < blocksEnd; at += CHECKSUM_BLOCK_SIZE, blocks = blocks.subarray(CHECKSUM_BLOCK_SIZE)) {
      const block = blocks.subarray(0, CHECKSUM_BLOCK_SIZE);
      verifyBlock(stored.key, block, stored.checksums, at / CHECKSUM_BLOCK_SIZE);
      yield block;
    }
  }
}

/**
 * Verifies a block in a shared buffer, and returns a checksum for each of its pieces, to verify them when they are
 * reread.
 */
function computePieceChecksums(
  file: FileHandle,
  { key, size, checksums }: ChecksummedFile,
  at: number,
): Promise<number[]> {
  const { queue, buffer } = sharedBuffers[nextSharedBuffer++ % sharedBuffers.length] as (typeof sharedBuffers)[number];
  return queue.run(async () => {
    const block = await readFileRange(file, at, Math.min(CHECKSUM_BLOCK_SIZE, size - at), buffer);
    verifyBlock(key, block, checksums, at / CHECKSUM_BLOCK_SIZE);
    return Array.from(sliceBytes(block, PIECE_SIZE), (piece) => crc32(piece));
  });
}

async function* readPieces(file: FileHandle, at: number, sums: readonly number[]): AsyncGenerator<Buffer> {
  for (const [index, sum] of sums.entries()) {
    const piece = await readFileRange(file, at + index * PIECE_SIZE, PIECE_SIZE);
    if (crc32(piece) !== sum) throw new DamageError(`block ${at / CHECKSUM_BLOCK_SIZE} changed while it was read`);
    yield piece;
  }
}
