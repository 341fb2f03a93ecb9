import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as library from 'zstd-napi';
import binding from 'zstd-napi/binding.js';
import { concatChunks } from '../../../src/lib/bytes.ts';
import { compress, compressStream, decompress, decompressStream } from '../../../src/lib/compression/zstd.ts';
import { Code } from '../../../src/lib/errors.ts';
import { collect, expectBytes, failure } from '../../support/blobs.ts';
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
        parts.flatMap((part) => [library.compress(part), ...(padded ? [SKIPPABLE_FRAME] : [])]),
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
      expect(binding.findFrameCompressedSize(frame)).toBe(frame.length);
      expectBytes(library.decompress(frame), Buffer.concat(parts));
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
