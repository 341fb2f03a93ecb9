import { randomBytes } from 'node:crypto';
import zlib from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { concatChunks } from '../../../src/lib/bytes.ts';
import {
  compress,
  compressStream,
  Decompressor,
  decompress,
  decompressExactly,
  decompressStream,
} from '../../../src/lib/compression/zstd.ts';
import { FrameScanner } from '../../../src/lib/compression/zstd-frames.ts';
import { loadNativeZstd } from '../../../src/lib/compression/zstd-native.ts';
import { Code } from '../../../src/lib/errors.ts';
import { collect, expectBytes, failure } from '../../support/blobs.ts';
import { thisTest } from '../../support/scope.ts';
import { referenceCompress, referenceDecompress } from '../../support/zstd.ts';
import { cut, cuts } from '../../system/fuzz/damage.ts';

/** Noise, or a pattern repeated past the size of the decoder's output buffer. */
const part = fc.oneof(
  fc.uint8Array({ maxLength: 2000 }).map((bytes) => Buffer.from(bytes)),
  fc.tuple(fc.nat(700_000), fc.uint8Array({ minLength: 1 })).map(([size, pattern]) => Buffer.alloc(size, pattern)),
);
const parts = fc.array(part, { maxLength: 4 });
const SKIPPABLE_FRAME = Buffer.from('502a4d1803000000616263', 'hex');

test('several frames, cut anywhere, are one stream of bytes', async () => {
  await fc.assert(
    fc.asyncProperty(parts, cuts, fc.boolean(), async (parts, cuts, padded) => {
      const frames = Buffer.concat(
        parts.flatMap((part) => [referenceCompress(part), ...(padded ? [SKIPPABLE_FRAME] : [])]),
      );
      const whole = Buffer.concat(parts);
      expectBytes(await concatChunks(decompressStream(cut(frames, cuts), whole.length)), whole);
    }),
  );
});

test('a compressed stream is a single frame that holds every chunk', async () => {
  await fc.assert(
    fc.asyncProperty(parts, async (parts) => {
      const frame = await concatChunks(compressStream(parts));
      expect(new FrameScanner().scan(frame)).toBe(frame.length);
      const whole = Buffer.concat(parts);
      expectBytes(referenceDecompress(frame, whole.length), whole);
    }),
  );
});

test('what does not compress still goes in large pieces', async () => {
  const pieces = await collect(compressStream([randomBytes(2 ** 20), randomBytes(2 ** 20)]));
  expect(pieces.length).toBeLessThan(20);
});

test('a frame that is cut short is refused', () => {
  fc.assert(
    fc.property(part, fc.nat(), (bytes, at) => {
      const frame = compress(bytes);
      const short = frame.subarray(0, 1 + (at % (frame.length - 1)));
      expect(() => decompress(short, bytes.length)).toThrow(failure(Code.INVALID_ARGUMENT, 'zstd'));
    }),
  );
});

test('no byte past the expected size is ever yielded', async () => {
  await fc.assert(
    fc.asyncProperty(part, fc.nat(), cuts, async (bytes, size, cuts) => {
      fc.pre(bytes.length > 0);
      const expected = size % bytes.length;
      let yielded = 0;
      const drain = async () => {
        for await (const chunk of decompressStream(cut(compress(bytes), cuts), expected)) yielded += chunk.length;
      };
      await expect(drain()).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'zstd'));
      expect(yielded).toBeLessThanOrEqual(expected);
    }),
  );
});

test('noise is refused, and does not spoil the next use of the decoder', () => {
  fc.assert(
    fc.property(fc.uint8Array({ minLength: 1 }), part, (noise, bytes) => {
      expect(() => decompress(noise, 1000)).toThrow(failure(Code.INVALID_ARGUMENT, 'zstd'));
      expectBytes(decompress(compress(bytes), bytes.length), bytes);
    }),
  );
});

test('a Node that has zstd of its own does not fall back to WebAssembly', () => {
  expect(loadNativeZstd() !== undefined).toBe('createZstdCompress' in zlib);
});

test('a whole buffer becomes a frame that records its size, also from an encoder that is reused', () => {
  for (const size of [0, 100, 2 ** 21, 100]) {
    const descriptor = compress(Buffer.alloc(size))[4] as number;
    expect(descriptor & 0xe0).not.toBe(0);
  }
});

test('a frame with a checksum is read, and refused if the checksum is wrong', () => {
  // This is one raw block of "a". The last four bytes are the low half of its XXH64.
  const frame = Buffer.from('28b52ffd2401090000615b6e8ca9', 'hex');
  expectBytes(decompress(Buffer.concat([frame, frame]), 2), Buffer.from('aa'));
  expect(() => decompress(frame.fill(0, 10), 1)).toThrow(failure(Code.INVALID_ARGUMENT, 'checksum'));
});

test('bytes after the last frame are refused', () => {
  for (const trailer of ['x', 'no frame at all']) {
    const frames = Buffer.concat([compress(Buffer.from('a')), Buffer.from(trailer)]);
    expect(() => decompress(frames, 100)).toThrow(failure(Code.INVALID_ARGUMENT, 'zstd'));
  }
});

test('a window of 128 MiB is allowed, and a larger one is refused', () => {
  const withWindow = (log: number) => Buffer.of(0x28, 0xb5, 0x2f, 0xfd, 0, (log - 10) << 3, 9, 0, 0, 0x61);
  expectBytes(decompress(withWindow(27), 1), Buffer.from('a'));
  expect(() => decompress(withWindow(28), 1)).toThrow(failure(Code.INVALID_ARGUMENT, 'too much memory'));
});

test('many open streams with windows of 128 MiB leave room for each other', () => {
  const header = Buffer.of(0x28, 0xb5, 0x2f, 0xfd, 0, (27 - 10) << 3);
  const lastBlock = Buffer.of(9, 0, 0, 0x61);
  const streams = Array.from({ length: 40 }, () => new Decompressor(1));
  for (const stream of streams) thisTest.defer(() => stream[Symbol.dispose]());
  for (const stream of streams) expect([...stream.push(header)]).toEqual([]);
  const other = randomBytes(2 ** 22);
  expectBytes(decompress(compress(other), other.length), other);
  for (const stream of streams) expectBytes(Buffer.concat([...stream.push(lastBlock)]), Buffer.from('a'));
});

test('decompressExactly accepts only the exact size', () => {
  fc.assert(
    fc.property(parts, (parts) => {
      const frames = Buffer.concat(parts.map(compress));
      const whole = Buffer.concat(parts);
      expect(() => decompressExactly(frames, whole.length + 1)).toThrow(failure(Code.INVALID_ARGUMENT, 'zstd'));
      if (whole.length > 0) {
        expect(() => decompressExactly(frames, whole.length - 1)).toThrow(failure(Code.INVALID_ARGUMENT, 'zstd'));
      }
      expectBytes(decompressExactly(frames, whole.length), whole);
    }),
  );
});

test('many streams at once stay apart, and one that is abandoned does not affect the next', async () => {
  const inputs = Array.from({ length: 40 }, () => [randomBytes(2 ** 18), Buffer.alloc(5000, randomBytes(9))]);
  const abandoned = compressStream([randomBytes(10), randomBytes(10)]);
  await abandoned.next();
  await abandoned.return(undefined);
  const frames = await Promise.all(inputs.map((chunks) => concatChunks(compressStream(chunks))));
  for (const [index, chunks] of inputs.entries()) {
    expectBytes(referenceDecompress(frames[index] as Uint8Array, 2 ** 19), Buffer.concat(chunks));
  }
});
