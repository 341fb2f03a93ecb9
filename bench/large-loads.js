import { createHash, randomBytes, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { fromBinary } from '@bufbuild/protobuf';
import { crc32 } from '@node-rs/crc32';
import { slices } from '../dist/core/bytes.js';
import { MiB } from '../dist/core/units.js';
import { compress, decompress } from '../dist/core/zstd.js';
import { ByteStream } from '../dist/proto/bytestream.js';
import { check, framed } from './target.js';
import { messagesIn } from './wire-client.js';

const { read, write } = ByteStream.method;
const MESSAGE_SIZE = MiB;
const TAIL = 16;
let content;

/** Node's own program, which compresses as build outputs do. */
function contentOf(size) {
  content ??= readFileSync(process.execPath);
  return Buffer.alloc(size, content);
}

/** Uploads blobs that differ only in their last bytes, so the client hashes and encodes nearly nothing for each. */
export function uploader(target, size, zstd) {
  const body = contentOf(size - TAIL);
  const [hasher, sent] = [createHash('sha256').update(body), zstd ? compress(body) : body];
  const pieces = [...slices(sent.subarray(1), MESSAGE_SIZE)];
  const middle = pieces.map((data, n) => framed(write, { data, writeOffset: BigInt(1 + n * MESSAGE_SIZE) }));
  return async () => {
    const tail = randomBytes(TAIL);
    const name = `${zstd ? 'compressed-blobs/zstd' : 'blobs'}/${hasher.copy().update(tail).digest('hex')}/${size}`;
    const last = { data: zstd ? compress(tail) : tail, writeOffset: BigInt(sent.length), finishWrite: true };
    const first = { resourceName: `uploads/${randomUUID()}/${name}`, data: sent.subarray(0, 1) };
    const answer = await target.ask(write, [framed(write, first), ...middle, framed(write, last)]);
    const committed = Number(fromBinary(write.output, answer).committedSize);
    check([size, sent.length + last.data.length].includes(committed), 'committed_size');
    return name;
  };
}

/** An answer is decoded and hashed unless its CRC is that of one which was. */
async function downloader(target, size, zstd) {
  const name = await uploader(target, size, zstd)();
  const [request, good] = [[framed(read, { resourceName: name })], new Set()];
  const fetch = async (keeps) => {
    const pieces = [];
    let sum = 0;
    await target.call(read, request, (data) => {
      sum = crc32(data, sum);
      if (keeps) pieces.push(Buffer.from(data));
    });
    return { sum, pieces };
  };
  let wasKnown = false;
  return async () => {
    const keeps = !wasKnown;
    const { sum, pieces } = await fetch(keeps);
    wasKnown = good.has(sum);
    // The server has cut its messages differently, so answers are kept to be checked until one is known again.
    if (wasKnown || !keeps) return;
    const data = Buffer.concat(
      [...messagesIn(Buffer.concat(pieces))].map((message) => fromBinary(read.output, message).data),
    );
    check(
      name.includes(
        createHash('sha256')
          .update(zstd ? decompress(data, size) : data)
          .digest('hex'),
      ),
      'the bytes that were read',
    );
    good.add(sum);
  };
}

export function largeLoads(size) {
  const load = (make, zstd) => async (target) => ({
    call: await make(target, size, zstd),
    items: size / MiB,
    unit: 'MiB',
    lanes: 2,
  });
  return {
    upload: load(uploader, false),
    download: load(downloader, false),
    'upload-zstd': load(uploader, true),
    'download-zstd': load(downloader, true),
  };
}
