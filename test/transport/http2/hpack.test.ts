import { once } from 'node:events';
import { connect, sensitiveHeaders } from 'node:http2';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { ConnectionError, Http2ErrorCode } from '../../../src/transport/http2/frames.ts';
import { HpackDecoder } from '../../../src/transport/http2/hpack-decoder.ts';
import { encodeHeaders } from '../../../src/transport/http2/hpack-encoder.ts';
import { decodeHuffman, HUFFMAN_CODES } from '../../../src/transport/http2/huffman.ts';
import { HEADER_TABLE_SIZE } from '../../../src/transport/http2/limits.ts';
import { thisTest } from '../../support/scope.ts';
import { damagedBytes, times } from '../../system/fuzz/damage.ts';
import { transportServer } from './peer.ts';

const BITS = new Map(HUFFMAN_CODES.map(({ symbol, code, length }) => [symbol, code.toString(2).padStart(length, '0')]));
const SYMBOLS = new Map([...BITS].map(([symbol, bits]) => [bits, symbol]));

function encodeHuffman(symbols) {
  const bits = [...symbols].map((symbol) => BITS.get(symbol)).join('');
  return Buffer.from((bits.match(/.{1,8}/g) ?? []).map((byte) => Number.parseInt(byte.padEnd(8, '1'), 2)));
}

/** A slow reference decoder. It returns undefined for invalid input. */
function decodeBitByBit(bytes) {
  let text = '';
  let code = '';
  for (const bit of [...bytes].map((byte) => byte.toString(2).padStart(8, '0')).join('')) {
    code += bit;
    if (SYMBOLS.get(code) === 256) return undefined;
    if (!SYMBOLS.has(code)) continue;
    text += String.fromCharCode(SYMBOLS.get(code));
    code = '';
  }
  return /^1{0,7}$/.test(code) ? text : undefined;
}

function tryDecode(decode) {
  try {
    return decode();
  } catch (error) {
    if (error instanceof ConnectionError && error.code === Http2ErrorCode.COMPRESSION_ERROR) return undefined;
    throw error;
  }
}

const decodeBlock = (block, decoder = new HpackDecoder()) => decoder.decode(block, 0, block.length);
const pairs = (fields) => fields?.map(({ name, value }) => [name, value]);
/** Puts bytes between others, which a decoder must not read. */
const surround = (bytes, filler) => [
  Buffer.concat([filler, bytes, filler]),
  filler.length,
  filler.length + bytes.length,
];
const filler = fc.uint8Array({ maxLength: 4 });

describe('Huffman', () => {
  const text = fc.oneof(fc.uint8Array({ maxLength: 40 }), fc.base64String({ maxLength: 400 }).map(Buffer.from));

  test('the code has every symbol, and wastes no sequence of bits', () => {
    expect([BITS.size, BITS.get(256)]).toEqual([257, '1'.repeat(30)]);
  });

  test('any bytes of any length survive a round trip', () => {
    const property = fc.property(text, filler, (bytes, around) => {
      expect(decodeHuffman(...surround(encodeHuffman(bytes), around))).toBe(Buffer.from(bytes).toString('latin1'));
    });
    fc.assert(property, { ...times(5), examples: [[Buffer.alloc(20_000, '0'), Buffer.of()]] });
  });

  test('the tables agree with a decoder that reads bit by bit, on damaged strings too', () => {
    const property = fc.property(damagedBytes(text.map(encodeHuffman)), filler, (bytes, around) => {
      expect(tryDecode(() => decodeHuffman(...surround(bytes, around)))).toBe(decodeBitByBit(bytes));
    });
    fc.assert(property, times(10));
  });
});

describe('a header block', () => {
  const name = fc.oneof(
    fc.constantFrom('x-a', 'x-b', 'accept', 'via', 'www-authenticate'),
    fc.stringMatching(/^x-[a-z0-9._-]{1,30}$/),
  );
  const visible = fc.integer({ min: 0x21, max: 0xff }).filter((code) => code !== 0x7f);
  const value = fc.oneof(
    fc.constantFrom('', 'same', 'other', 'a'.repeat(3000), 'b'.repeat(5000)),
    fc.base64String({ maxLength: 400, size: 'max' }),
    // An encoder uses the Huffman code only where that is shorter, so rare symbols need common ones around them.
    fc.array(visible, { maxLength: 8 }).map((codes) => `${'0'.repeat(80)}${String.fromCharCode(...codes)}0`),
  );
  const headers = fc.uniqueArray(fc.tuple(name, value), { maxLength: 8, selector: ([each]) => each });

  test.each([4096, 200, 0, HEADER_TABLE_SIZE])(
    "from Node's encoder, with a table of %i bytes, is read as it was sent",
    async (size) => {
      const server = await transportServer();
      const session = connect(`http://127.0.0.1:${server.port}`, { maxDeflateDynamicTableSize: size });
      thisTest.defer(() => session.destroy());
      const property = fc.asyncProperty(headers, fc.boolean(), async (sent, isSensitive) => {
        const neverIndexed = isSensitive ? ['x-a'] : [];
        const stream = session.request({
          ':path': '/bytes/0',
          ...Object.fromEntries(sent),
          [sensitiveHeaders]: neverIndexed,
        });
        await once(stream.resume(), 'close');
        expect(pairs(server.requests.at(-1).headers.fields).filter(([each]) => each[0] !== ':')).toEqual(sent);
      });
      await fc.assert(property, times(2));
    },
  );

  test("from Kiln's encoder is read by Node's decoder, in as many frames as it needs", async () => {
    let reply;
    const server = await transportServer({
      onRequest: (stream) => stream.end(encodeHeaders([[':status', '200'], ...reply])),
    });
    const session = connect(`http://127.0.0.1:${server.port}`, { settings: { headerTableSize: 100 } });
    thisTest.defer(() => session.destroy());
    const property = fc.asyncProperty(headers, async (sent) => {
      reply = sent;
      const [received] = await once(session.request({ ':path': '/' }).resume(), 'response');
      expect(Object.entries(received)).toEqual([[':status', 200], ...sent]);
    });
    await fc.assert(property, { examples: [[[['x-long', 'c'.repeat(40_000)]]]] });
  });

  test('that is damaged is decoded or refused, whatever lies around it', () => {
    const indexing = Buffer.concat([
      Buffer.of(0x3f, 0x40, 0x40, 1, 0x61, 0x83),
      encodeHuffman(Buffer.from('kiln')),
      Buffer.of(0xbe),
    ]);
    const validBlock = headers.map((each) =>
      Buffer.concat([indexing, encodeHeaders(each.map(([a, b]) => [a, b.slice(0, 20)]))]),
    );
    expect(pairs(decodeBlock(indexing))).toEqual(Array(2).fill(['a', 'kiln']));
    const property = fc.property(damagedBytes(validBlock), filler, (block, around) => {
      const alone = tryDecode(() => decodeBlock(block));
      expect(pairs(tryDecode(() => new HpackDecoder().decode(...surround(block, around))))).toEqual(pairs(alone));
    });
    fc.assert(property, times(10));
  });

  test('shares an indexed field, and what it was parsed to, with later blocks', () => {
    const decoder = new HpackDecoder();
    const parsed = [];
    const parse = (text) => parsed.push(text);
    for (const block of [
      Buffer.from('\x40\x01a\x01b', 'latin1'),
      Buffer.of(0xbe),
      Buffer.of(0x7e, 1, 0x63),
      Buffer.of(0xbe, 0xbf),
    ]) {
      for (const field of decodeBlock(block, decoder)) field.parse(parse);
    }
    expect(parsed).toEqual(['b', 'c']);
  });
});
