import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BlockChecksummer, CHECKSUM_BLOCK_SIZE } from '../../../../src/cache/storage/embedded/checksums.ts';
import { groupChunks, sliceBytes } from '../../../../src/lib/bytes.ts';
import { collect } from '../../../support/blobs.ts';

const KEY = Buffer.from('key');

test("a file's checksums are zlib's, of its key and each block, however its bytes arrive", async () => {
  const size = fc.oneof(fc.nat(9), fc.nat(3 * CHECKSUM_BLOCK_SIZE), fc.constant(CHECKSUM_BLOCK_SIZE));
  await fc.assert(
    fc.asyncProperty(fc.array(size, { maxLength: 5 }), async (sizes) => {
      const chunks = sizes.map((length, place) => Buffer.alloc(length, `chunk ${place}`));
      const summer = new BlockChecksummer(KEY);
      for (const { pieces } of await collect(groupChunks(chunks, CHECKSUM_BLOCK_SIZE)))
        for (const piece of pieces) summer.add(piece);
      expect(Array.from(sliceBytes(summer.finish(), 4), (sum) => sum.readUInt32BE())).toEqual(
        Array.from(sliceBytes(Buffer.concat(chunks), CHECKSUM_BLOCK_SIZE), (block) => crc32(block, crc32(KEY))),
      );
    }),
  );
});
