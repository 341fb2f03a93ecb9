import { setImmediate } from 'node:timers/promises';
import { deflateSync, gzipSync } from 'node:zlib';
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { sizeDelimitedEncode } from '@bufbuild/protobuf/wire';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/app/config/limits.ts';
import { parseDirectoryListing } from '../../../src/cache/trees/listing.ts';
import { serveNbd } from '../../../src/ci/snapshots/nbd.ts';
import { WorkResponseReader } from '../../../src/execution/worker/warm/worker-protocol.ts';
import { Decompressor, decompress } from '../../../src/lib/compression/zstd.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { checkCommand } from '../../../src/protocol/command.ts';
import { WorkResponseSchema } from '../../../src/protocol/proto/bazel-workers.ts';
import {
  CommandSchema,
  DirectorySchema,
  RequestMetadataSchema,
  TreeSchema,
} from '../../../src/protocol/proto/reapi.ts';
import { decodeTree } from '../../../src/protocol/tree.ts';
import { peekField } from '../../../src/protocol/wire/field-cursor.ts';
import { hasTooManyParts, MAX_UNCOUNTED_SIZE } from '../../../src/protocol/wire/message-parts.ts';
import { decodeMessage } from '../../../src/protocol/wire/messages.ts';
import { encodeMessagePrefix, MessageReader } from '../../../src/transport/grpc/framing.ts';
import { parseGrpcTimeout } from '../../../src/transport/grpc/timeout.ts';
import { blob, collect } from '../../support/blobs.ts';
import { referenceCompress, referenceDecompress } from '../../support/zstd.ts';
import { cut, cuts, damagedBytes, damagedJson, damagedText, outcomeOf, REFUSED, refusal, times } from './damage.ts';

const bytes = fc.uint8Array({ maxLength: 100 }).map((array) => Buffer.from(array));
const few = (item) => fc.array(item, { maxLength: 4 });
const encode = (schema, fields) => Buffer.from(toBinary(schema, create(schema, fields)));
const encoded = (schema, fields) => fields.map((given) => encode(schema, given));

describe('gRPC', () => {
  const PACKERS = { identity: (data) => data, gzip: gzipSync, deflate: deflateSync };
  const calls = fc.tuple(fc.constantFrom(...Object.keys(PACKERS)), few(fc.tuple(bytes, fc.boolean())));
  const streamOf = ([encoding, messages]) =>
    Buffer.concat(
      messages.flatMap(([message, isPacked]) => {
        const body = isPacked ? PACKERS[encoding](message) : message;
        return [encodeMessagePrefix(body.length).fill(Number(isPacked), 0, 1), body];
      }),
    );

  function messagesIn(chunks, encoding) {
    const [reader, messages] = [new MessageReader({ maxMessageSize: 200 }, encoding), []];
    for (const chunk of chunks) {
      reader.add(chunk);
      for (let message = reader.take(); message; message = reader.take()) messages.push(message);
    }
    return messages;
  }

  test('messages come out as they went in, wherever the stream is cut', () => {
    const property = fc.property(calls, cuts, (call, positions) => {
      expect(messagesIn(cut(streamOf(call), positions), call[0])).toEqual(call[1].map(([message]) => message));
    });
    fc.assert(property);
  });

  test('a damaged stream has one outcome, wherever it is cut', () => {
    const property = fc.property(damagedBytes(calls.map(streamOf)), cuts, (stream, positions) => {
      const read = (chunks) => outcomeOf(() => messagesIn(chunks, 'gzip'));
      expect(read(cut(stream, positions))).toEqual(read([stream]));
    });
    fc.assert(property, times(2));
  });

  test('a timeout is a time that is not negative, or is none', () => {
    expect(['2H', '3M', '4S', '5m', '6000u', '7000000n'].map(parseGrpcTimeout)).toEqual([
      7.2e6, 180_000, 4000, 5, 6, 7,
    ]);
    const property = fc.property(damagedText(fc.constantFrom('100m', '1H', '99999999n')), (text) => {
      const ms = parseGrpcTimeout(text);
      expect(ms === undefined || (ms >= 0 && Number.isFinite(ms) && /^\d+[a-z]$/i.test(text))).toBe(true);
    });
    fc.assert(property, times(2));
  });
});

describe('protobuf', () => {
  const name = damagedText(fc.constantFrom('a', 'b/c', '../d')).map((text) => text.toWellFormed());
  const digest = fc.constantFrom(blob('').wire, blob('a').wire);
  const directory = fc.record({
    files: few(fc.record({ name, digest, isExecutable: fc.boolean() })),
    directories: few(fc.record({ name, digest })),
    symlinks: few(fc.record({ name, target: name })),
  });
  const metadata = fc.record({ toolDetails: fc.record({ toolName: name }), actionId: name, toolInvocationId: name });

  test('one field is found as the library finds it, behind unknown fields of every type', () => {
    const unknown = fc.subarray(['f801ffffffffffffffffff01', 'f9010102030405060708', 'fa0101ff', 'fd0101020304']);
    const property = fc.property(unknown, encoded(RequestMetadataSchema, metadata), (before, known) => {
      const message = Buffer.concat([Buffer.from(before.join(''), 'hex'), known]);
      const found = peekField(message, RequestMetadataSchema.field.toolInvocationId.number);
      expect(Buffer.from(found).toString()).toBe(fromBinary(RequestMetadataSchema, message).toolInvocationId);
    });
    fc.assert(property);
  });

  test('in a damaged message it is a part of that message', () => {
    const property = fc.property(
      damagedBytes(encoded(RequestMetadataSchema, metadata)),
      fc.nat(8),
      (message, number) => {
        expect(message.includes(peekField(message, number))).toBe(true);
      },
    );
    fc.assert(property, times(2));
  });

  test("the count of a large message's parts refuses none that is sound", () => {
    const padding = encode(DirectorySchema, { files: [{ name: 'a'.repeat(MAX_UNCOUNTED_SIZE) }] });
    const property = fc.property(encoded(DirectorySchema, directory), (message) => {
      expect(hasTooManyParts(DirectorySchema, Buffer.concat([padding, message]))).toBe(false);
    });
    fc.assert(property, times(0.1));
  });

  test('a directory is refused, or has only names that stay inside it', () => {
    const property = fc.property(damagedBytes(encoded(DirectorySchema, directory)), (message) => {
      const listing = outcomeOf(() => parseDirectoryListing(blob(message).digest, message));
      if (listing === REFUSED) return;
      const names = [...listing.files, ...listing.links, ...listing.children].map(({ name }) => name);
      expect(new Set(names).size).toBe(listing.entries);
      for (const name of names) expect(['', '.', '..'].includes(name) || /[/\0]/.test(name)).toBe(false);
    });
    fc.assert(property);
  });

  test('so is a command, for its outputs', () => {
    const command = fc.record({ arguments: few(name), workingDirectory: name, outputPaths: few(name) });
    const property = fc.property(damagedBytes(encoded(CommandSchema, command)), (message) => {
      const checked = outcomeOf(() => checkCommand(decodeMessage(CommandSchema, message, 'command')));
      for (const { segments } of checked.outputs ?? [])
        expect(segments.join('/')).not.toMatch(/(^|\/)\.\.(\/|$)|^\/|\0/);
    });
    fc.assert(property);
  });

  test('a tree is read in pieces as the library reads it whole, or is refused', async () => {
    const sound = encoded(TreeSchema, fc.record({ root: directory, children: few(directory) }));
    const read = (message, positions) => collect(decodeTree(cut(message, positions), DEFAULT_LIMITS)).catch(refusal);
    const property = fc.asyncProperty(sound, damagedBytes(sound), cuts, async (message, damaged, positions) => {
      const { root, children } = fromBinary(TreeSchema, message);
      expect(await read(message, positions)).toEqual([root, ...children]);
      expect(await read(damaged, positions)).toEqual(await read(damaged, []));
    });
    await fc.assert(property, times(0.5));
  });
});

describe('zstd', () => {
  const contents = fc
    .tuple(fc.nat(300 * KiB), bytes)
    .map(([size, pattern]) => Buffer.alloc(size, pattern.join() || 'a'));

  test('a damaged frame is refused, or read as the library reads it', () => {
    const property = fc.property(damagedBytes(contents.map((data) => referenceCompress(data))), (frame) => {
      const data = outcomeOf(() => decompress(frame, 300 * KiB));
      if (data === REFUSED || data.length === 0) return;
      expect(Buffer.compare(data, referenceDecompress(frame, 300 * KiB))).toBe(0);
    });
    fc.assert(property);
  });

  test('the largest window is reserved, wherever the frames are cut', () => {
    const sized = contents.map((data) => [referenceCompress(data), data.length]);
    const windowed = fc
      .integer({ min: 10, max: 24 })
      .map((log) => [Buffer.of(0x28, 0xb5, 0x2f, 0xfd, 0, (log - 10) << 3, 1, 0, 0), 2 ** log]);
    const property = fc.property(few(fc.oneof(sized, windowed)), cuts, (frames, positions) => {
      let reserved = 0;
      const decompressor = new Decompressor(2 ** 30, (more) => (reserved += more));
      for (const chunk of cut(Buffer.concat(frames.map(([frame]) => frame)), positions)) [...decompressor.push(chunk)];
      decompressor[Symbol.dispose]();
      expect(reserved).toBe(Math.max(0, ...frames.map(([, window]) => window)));
    });
    fc.assert(property);
  });
});

describe("a persistent worker's response", () => {
  const response = fc.record({ exitCode: fc.integer(), output: fc.string({ unit: fc.constantFrom(...'a"\\{}\né') }) });
  const WRITERS = {
    json: (fields) => Buffer.from(JSON.stringify(fields, null, 1)),
    proto: ({ exitCode, output }) =>
      Buffer.from(
        sizeDelimitedEncode(WorkResponseSchema, create(WorkResponseSchema, { exitCode, output: Buffer.from(output) })),
      ),
  };

  function read(protocol, chunks) {
    const reader = new WorkResponseReader(protocol, KiB);
    return chunks.reduce((found, chunk) => found ?? reader.add(chunk), undefined);
  }

  test.each(Object.entries(WRITERS))(
    'in %s is read wherever it is cut, and refused clearly if damaged',
    (protocol, write) => {
      const odd = damagedJson(response).map((value) => Buffer.from(JSON.stringify(value) ?? ''));
      const damaged = fc.oneof(damagedBytes(response.map(write)), odd);
      const property = fc.property(response, damaged, cuts, (fields, other, positions) => {
        const { exitCode, output } = read(protocol, cut(write(fields), positions));
        expect({ exitCode, output: Buffer.from(output).toString() }).toEqual(fields);
        outcomeOf(() => read(protocol, cut(other, positions)));
      });
      fc.assert(property, times(2));
    },
  );
});

describe('NBD', () => {
  const SIZE = 4 * KiB;
  const GREETING = Buffer.concat([Buffer.of(0, 0, 0, 1), Buffer.from('IHAVEOPT'), Buffer.of(0, 0, 0, 7, 0, 0, 0, 0)]);
  const HANDSHAKE_SIZE = 18 + 32 + 20;
  const writes = few(fc.tuple(fc.nat(SIZE - 100), bytes));

  function request(type, offset, length) {
    const header = Buffer.alloc(28);
    header.writeUInt32BE(0x25609513);
    header.writeUInt16BE(type, 6);
    header.writeBigUInt64BE(BigInt(offset), 16);
    header.writeUInt32BE(length, 24);
    return header;
  }

  /** Makes these writes, reads the whole disk, and leaves. */
  const sessionOf = (list) =>
    Buffer.concat([
      GREETING,
      ...list.flatMap(([offset, data]) => [request(1, offset, data.length), data]),
      request(0, 0, SIZE),
      request(2, 0, 0),
    ]);

  /** Gives what the server sent, and the furthest byte that it asked of the disk. */
  async function serve(chunks, otherDisk) {
    const [contents, sent] = [Buffer.alloc(SIZE), []];
    let furthest = 0;
    const reach = (offset, length) => {
      furthest = Math.max(furthest, offset + length);
      return contents.subarray(offset, offset + length);
    };
    const disk = {
      size: SIZE,
      read: async (offset, length) => Buffer.from(reach(offset, length)),
      write: async (offset, data) => void data.copy(reach(offset, data.length)),
    };
    const socket = {
      write(data, done) {
        sent.push(data);
        done?.();
      },
      end() {},
      [Symbol.asyncIterator]: async function* () {
        yield* chunks;
      },
    };
    await serveNbd(socket, otherDisk ?? disk).catch(refusal);
    await setImmediate();
    return { sent: Buffer.concat(sent), furthest };
  }

  test('what is written is read back, wherever the stream is cut', async () => {
    const property = fc.asyncProperty(writes, cuts, async (list, positions) => {
      const expected = Buffer.alloc(SIZE);
      for (const [offset, data] of list) data.copy(expected, offset);
      const { sent } = await serve(cut(sessionOf(list), positions));
      expect(sent.length).toBe(HANDSHAKE_SIZE + 16 * (list.length + 1) + SIZE);
      expect(sent.subarray(-SIZE).equals(expected)).toBe(true);
    });
    await fc.assert(property);
  });

  test('large reads wait for each other, so that a client cannot fill the memory', async () => {
    const reads = { active: 0, most: 0, done: 0 };
    const disk = {
      size: 16 * MiB,
      async read() {
        reads.most = Math.max(reads.most, ++reads.active);
        await setImmediate();
        reads.active--;
        reads.done++;
        return Buffer.alloc(0);
      },
    };
    const requests = Array.from({ length: 8 }, () => request(0, 0, disk.size));
    await serve([GREETING, ...requests, request(2, 0, 0)], disk);
    expect(reads).toEqual({ active: 0, most: 2, done: 8 });
  });

  test('no damaged request reaches past the end of the disk', async () => {
    const property = fc.asyncProperty(damagedBytes(writes.map(sessionOf)), async (stream) => {
      expect((await serve([stream])).furthest).toBeLessThanOrEqual(SIZE);
    });
    await fc.assert(property);
  });
});
