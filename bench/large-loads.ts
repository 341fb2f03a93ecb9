// Loads of large ByteStream uploads and downloads.
import { createHash, hash, randomBytes, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { fromBinary } from '@bufbuild/protobuf';
import { crc32 } from '@node-rs/crc32';
import { sliceBytes } from '../dist/lib/bytes.js';
import { compress, decompress } from '../dist/lib/compression/zstd.js';
import { MiB } from '../dist/lib/units.js';
import { ByteStream } from '../dist/protocol/proto/bytestream.js';
import type { HashedBlob } from './blobs.ts';
import type { Load, PrepareLoad } from './measure.ts';
import { frameRequest, splitMessages } from './messages.ts';
import { checkAnswer, type Target } from './target.ts';

const { read, write } = ByteStream.method;
const TAIL_SIZE = 16;

interface TransferOptions {
  readonly size: number;
  /** The bytes of data in each message of an upload. */
  readonly messageSize?: number;
  readonly zstd?: boolean;
}

type CreateTransfer = (target: Target, options: TransferOptions) => Load['call'] | Promise<Load['call']>;

/** Returns the loads by name. */
export function createLargeLoads({ size, messageSize }: Omit<TransferOptions, 'zstd'>) {
  const load =
    (createCall: CreateTransfer, zstd: boolean): PrepareLoad =>
    async (target) => ({
      call: await createCall(target, { size, messageSize, zstd }),
      items: size / MiB,
      unit: 'MiB',
      concurrency: 2,
    });
  return {
    upload: load(createUploader, false),
    download: load(createDownloader, false),
    'upload-zstd': load(createUploader, true),
    'download-zstd': load(createDownloader, true),
  };
}

/**
 * Returns a function that uploads a new blob and resolves to its resource name. The blobs differ only in their last
 * bytes, so the client hashes and encodes almost nothing for each. The rest is Node's own executable, which compresses
 * about as well as build outputs do.
 */
export function createUploader(
  target: Target,
  { size, messageSize = MiB, zstd = false }: TransferOptions,
): () => Promise<string> {
  const body = Buffer.alloc(size - TAIL_SIZE, readFileSync(process.execPath));
  const bodyHash = createHash('sha256').update(body);
  const sent = zstd ? compress(body) : body;
  const middle = Buffer.concat(
    [...sliceBytes(sent.subarray(1), messageSize)].map((data, index) =>
      frameRequest(write, { data, writeOffset: BigInt(1 + index * messageSize) }),
    ),
  );
  return async () => {
    const tail = randomBytes(TAIL_SIZE);
    const name = `${zstd ? 'compressed-blobs/zstd' : 'blobs'}/${bodyHash.copy().update(tail).digest('hex')}/${size}`;
    const first = { resourceName: `uploads/${randomUUID()}/${name}`, data: sent.subarray(0, 1) };
    const last = { data: zstd ? compress(tail) : tail, writeOffset: BigInt(sent.length), finishWrite: true };
    const response = await target.send(write, [frameRequest(write, first), middle, frameRequest(write, last)]);
    const { committedSize } = fromBinary(write.output, splitMessages(response)[0] as Buffer);
    checkAnswer([size, sent.length + last.data.length].includes(Number(committedSize)), 'committed_size');
    return name;
  };
}

/** Stores one blob of any size. */
export async function uploadBlob(target: Target, { data, digest }: HashedBlob): Promise<void> {
  const resourceName = `uploads/${randomUUID()}/blobs/${digest.hash}/${data.length}`;
  const messages = [...sliceBytes(data, MiB)].map((piece, index, { length }) =>
    frameRequest(write, {
      resourceName,
      data: piece,
      writeOffset: BigInt(index * MiB),
      finishWrite: index === length - 1,
    }),
  );
  await target.send(write, messages);
}

/**
 * Returns a function that downloads one blob. Hashing every download would cost more than serving it, so a download
 * passes if its CRC equals that of a verified one. After an unknown CRC, the next download is buffered and hashed.
 */
async function createDownloader(
  target: Target,
  { size, messageSize, zstd }: TransferOptions,
): Promise<() => Promise<void>> {
  const name = await createUploader(target, { size, messageSize, zstd })();
  const request = [frameRequest(read, { resourceName: name })];
  const verifiedSums = new Set<number>();
  let mustVerify = true;
  return async () => {
    const pieces: Buffer[] | undefined = mustVerify ? [] : undefined;
    let sum = 0;
    const onData = (data: Buffer) => {
      sum = crc32(data, sum);
      pieces?.push(Buffer.from(data));
    };
    await target.send(read, request, { onData });
    if (pieces && !verifiedSums.has(sum)) {
      const messages = splitMessages(Buffer.concat(pieces));
      const data = Buffer.concat(messages.map((message) => fromBinary(read.output, message).data));
      checkAnswer(name.includes(hash('sha256', zstd ? decompress(data, size) : data)), 'the bytes of a download');
      verifiedSums.add(sum);
    }
    mustVerify = !verifiedSums.has(sum);
  };
}
