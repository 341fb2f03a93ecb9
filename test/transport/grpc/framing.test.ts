import { expect, test } from 'vitest';
import { MiB } from '../../../src/lib/units.ts';
import { encodeMessagePrefix, MessageReader, PREFIX_SIZE } from '../../../src/transport/grpc/framing.ts';

test('a huge message takes at most 16 times the bytes that have arrived, and comes out whole', () => {
  const megabytes = 96;
  const reader = new MessageReader({ maxMessageSize: megabytes * MiB }, undefined);
  reader.add(encodeMessagePrefix(megabytes * MiB));
  for (let count = 1; count <= megabytes; count++) {
    reader.add(Buffer.alloc(MiB, count));
    expect(reader.partialSize).toBeLessThanOrEqual(16 * (PREFIX_SIZE + count * MiB));
  }
  const message = reader.take();
  expect(message.length).toBe(megabytes * MiB);
  for (let count = 1; count <= megabytes; count++) expect(message[count * MiB - 1]).toBe(count);
});
