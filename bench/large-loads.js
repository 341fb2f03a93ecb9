// Loads of large uploads and downloads, in the form that small-loads.js describes.
import { createHash, hash, randomBytes, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { fromBinary } from '@bufbuild/protobuf';
import { crc32 } from '@node-rs/crc32';
import { sliceBytes } from '../dist/lib/bytes.js';
import { compress, decompress } from '../dist/lib/compression/zstd.js';
import { MiB } from '../dist/lib/units.js';
import { ByteStream } from '../dist/protocol/proto/bytestream.js';
import { frameRequest, splitMessages } from './messages.js';
import { check } from './target.js';

const { read, write } = ByteStream.method;
const TAIL_SIZE = 16;

/** Returns the loads by name. `messageSize` is the data in each message of an upload. */
export function largeLoads({ size, messageSize }) {
  const load = (createCall, zstd) => async (target) => ({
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
 * bytes, so the client hashes and encodes almost nothing for each. The rest is Node's own program, which compresses as
 * build outputs do.
 */
export function createUploader(target, { size, messageSize = MiB, zstd = false }) {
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
    const { committedSize } = fromBinary(write.output, splitMessages(response)[0]);
    check([size, sent.length + last.data.length].includes(Number(committedSize)), 'committed_size');
    return name;
  };
}

/** Stores one blob from `createBlob`, of any size. */
export async function uploadBlob(target, { data, digest }) {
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
 * Returns a function that downloads one blob. To hash every download would cost more than to serve it, so one whose CRC
 * is that of a verified download passes. A download with an unknown CRC has the next one kept and hashed.
 */
async function createDownloader(target, { size, messageSize, zstd }) {
  const name = await createUploader(target, { size, messageSize, zstd })();
  const request = [frameRequest(read, { resourceName: name })];
  const verifiedSums = new Set();
  let mustVerify = true;
  return async () => {
    const pieces = mustVerify ? [] : undefined;
    let sum = 0;
    const onData = (data) => {
      sum = crc32(data, sum);
      pieces?.push(Buffer.from(data));
    };
    await target.send(read, request, { onData });
    if (pieces && !verifiedSums.has(sum)) {
      const messages = splitMessages(Buffer.concat(pieces));
      const data = Buffer.concat(messages.map((message) => fromBinary(read.output, message).data));
      check(name.includes(hash('sha256', zstd ? decompress(data, size) : data)), 'the bytes of a download');
      verifiedSums.add(sum);
    }
    mustVerify = !verifiedSums.has(sum);
  };
}
