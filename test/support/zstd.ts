/* A build of libzstd that Kiln does not use, to make and check frames independently of Kiln's own code. */

import { Zstd } from '@hpcc-js/wasm-zstd';

const zstd = await Zstd.load();

export const referenceCompress = (data: Uint8Array): Buffer => Buffer.from(zstd.compress(data));

/** Decodes frames that hold at most `maxSize` bytes. */
export function referenceDecompress(frames: Uint8Array, maxSize: number): Buffer {
  zstd.reset();
  return Buffer.from(zstd.decompressChunk(frames, maxSize + 1));
}
