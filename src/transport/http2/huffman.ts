import { ConnectionError, Http2ErrorCode } from './frames.ts';

/*
 * HPACK's Huffman code (RFC 7541, appendix B) is canonical: the codes count upwards through the symbols, ordered by
 * code length and then by value. The length of each symbol's code therefore defines all of it.
 */

const END_OF_STRING = 256;
const LONGEST_CODE = 30;

const ascii = (text: string): number[] => [...Buffer.from(text)];

const SYMBOLS_BY_LENGTH: Readonly<Record<number, readonly number[]>> = {
  5: ascii('012aceiost'),
  6: ascii(' %-./3456789=A_bdfghlmnpru'),
  7: ascii(':BCDEFGHIJKLMNOPQRSTUVWYjkqvwxyz'),
  8: ascii('&*,;XZ'),
  10: ascii('!"()?'),
  11: ascii("'+|"),
  12: ascii('#>'),
  13: ascii('\0$@[]~'),
  14: ascii('^}'),
  15: ascii('<`{'),
  19: [92, 195, 208],
  20: [128, 130, 131, 162, 184, 194, 224, 226],
  21: [153, 161, 167, 172, 176, 177, 179, 209, 216, 217, 227, 229, 230],
  22: [
    129, 132, 133, 134, 136, 146, 154, 156, 160, 163, 164, 169, 170, 173, 178, 181, 185, 186, 187, 189, 190, 196, 198,
    228, 232, 233,
  ],
  23: [
    1, 135, 137, 138, 139, 140, 141, 143, 147, 149, 150, 151, 152, 155, 157, 158, 165, 166, 168, 174, 175, 180, 182,
    183, 188, 191, 197, 231, 239,
  ],
  24: [9, 142, 144, 145, 148, 159, 171, 206, 215, 225, 236, 237],
  25: [199, 207, 234, 235],
  26: [192, 193, 200, 201, 202, 205, 210, 213, 218, 219, 238, 240, 242, 243, 255],
  27: [203, 204, 211, 212, 214, 221, 222, 223, 241, 244, 245, 246, 247, 248, 250, 251, 252, 253, 254],
  28: [2, 3, 4, 5, 6, 7, 8, 11, 12, 14, 15, 16, 17, 18, 19, 20, 21, 23, 24, 25, 26, 27, 28, 29, 30, 31, 127, 220, 249],
  30: [10, 13, 22, END_OF_STRING],
};

export interface HuffmanCode {
  readonly symbol: number;
  readonly code: number;
  readonly length: number;
}

/** Every symbol's code, from the shortest to the longest. */
export const HUFFMAN_CODES: HuffmanCode[] = [];
/** For each length, the first number that is the prefix of a longer code, rather than a code of that length. */
const CODE_LIMITS = new Int32Array(LONGEST_CODE + 1);
/** For each length, what to add to a code to get its index in `HUFFMAN_CODES`. */
const CODE_OFFSETS = new Int32Array(LONGEST_CODE + 1);

for (let length = 1, code = 0; length <= LONGEST_CODE; length++, code *= 2) {
  CODE_OFFSETS[length] = HUFFMAN_CODES.length - code;
  for (const symbol of SYMBOLS_BY_LENGTH[length] ?? []) HUFFMAN_CODES.push({ symbol, code: code++, length });
  CODE_LIMITS[length] = code;
}

/** Nearly any two characters of base64, in which gRPC sends binary headers, fit in this many bits. */
const LOOKAHEAD = 14;

/**
 * Maps the next `LOOKAHEAD` bits to the one or two symbols that they begin with. An entry's bytes, from the lowest,
 * are the bits used, the count of symbols, and the symbols. It is 0 where the first code is longer than the lookahead.
 */
const LOOKUP = new Int32Array(1 << LOOKAHEAD);

function fillLookup(code: number, length: number, entry: number): void {
  const spare = LOOKAHEAD - length;
  if (spare >= 0) LOOKUP.fill(entry | length, code << spare, (code + 1) << spare);
}

const SHORT_CODES = HUFFMAN_CODES.filter(({ length }) => length <= LOOKAHEAD);
for (const first of SHORT_CODES) {
  fillLookup(first.code, first.length, (first.symbol << 16) | (1 << 8));
  for (const second of SHORT_CODES) {
    const entry = (second.symbol << 24) | (first.symbol << 16) | (2 << 8);
    fillLookup((first.code << second.length) | second.code, first.length + second.length, entry);
  }
}

const SCRATCH = Buffer.allocUnsafeSlow(8192);

/** Decodes a Huffman-coded string, with one character for each of its bytes. */
export function decodeHuffman(bytes: Buffer, start: number, end: number): string {
  // No code is shorter than five bits, and a look-up writes two symbols even when it finds one.
  const room = 2 * (end - start) + 1;
  const output = room <= SCRATCH.length ? SCRATCH : Buffer.allocUnsafe(room);
  let written = 0;
  let at = start;
  // The low `available` bits of `bits` have been read and not yet decoded.
  let bits = 0;
  let available = 0;
  for (;;) {
    if (available < LOOKAHEAD && at + 1 < end) {
      bits = (bits << 16) | ((bytes[at] as number) << 8) | (bytes[at + 1] as number);
      available += 16;
      at += 2;
    }
    const entry =
      available < LOOKAHEAD ? 0 : (LOOKUP[(bits >> (available - LOOKAHEAD)) & (LOOKUP.length - 1)] as number);
    if (entry !== 0) {
      available -= entry & 0xff;
      output[written] = entry >> 16;
      output[written + 1] = entry >> 24;
      written += (entry >> 8) & 0xff;
      continue;
    }

    // A long code, or one at the end of the string, is read bit by bit.
    let code = 0;
    let length = 0;
    do {
      if (available === 0) {
        if (at === end) {
          // The padding at the end must be at most seven bits, all of them ones.
          if (length > 7 || code !== (1 << length) - 1) throw malformed('has wrong padding');
          return output.toString('latin1', 0, written);
        }
        bits = bytes[at++] as number;
        available = 8;
      }
      code = (code << 1) | ((bits >> --available) & 1);
    } while (code >= (CODE_LIMITS[++length] as number));
    const { symbol } = HUFFMAN_CODES[code + (CODE_OFFSETS[length] as number)] as HuffmanCode;
    if (symbol === END_OF_STRING) throw malformed('contains the end-of-string symbol');
    output[written++] = symbol;
  }
}

function malformed(problem: string): ConnectionError {
  return new ConnectionError(Http2ErrorCode.COMPRESSION_ERROR, `a Huffman-coded header ${problem}`);
}
