// HPACK's Huffman code (RFC 7541, appendix B) for printable ASCII, which is all that a gRPC header may hold.

/** The symbols that have a code of each length. The code is canonical, so the lengths determine it. */
const SYMBOLS_BY_LENGTH: Record<number, string> = {
  5: '012aceiost',
  6: ' %-./3456789=A_bdfghlmnpru',
  7: ':BCDEFGHIJKLMNOPQRSTUVWYjkqvwxyz',
  8: '&*,;XZ',
  10: '!"()?',
  11: "'+|",
  12: '#>',
  13: '\0$@[]~',
  14: '^}',
  15: '<`{',
  19: '\\',
};

const decoded = Buffer.alloc(16_384);
const codes = new Uint32Array(128);
const lengths = new Uint8Array(128);
/** The symbol of each code. The index has a 1 bit before the code, to keep codes of different lengths apart. */
const symbols = new Uint8Array(2 << 19);

for (let length = 1, code = 0; length <= 19; length++, code <<= 1) {
  for (const symbol of SYMBOLS_BY_LENGTH[length] ?? '') {
    codes[symbol.charCodeAt(0)] = code;
    lengths[symbol.charCodeAt(0)] = length;
    symbols[(1 << length) | code++] = symbol.charCodeAt(0);
  }
}

/** Writes the coded text at the start of `output`, and returns its length in bytes. */
export function encodeHuffmanAscii(text: string, output: Buffer): number {
  let written = 0;
  let bits = 0;
  let bitCount = 0;
  for (let index = 0; index < text.length; index++) {
    const symbol = text.charCodeAt(index);
    bits = (bits << (lengths[symbol] as number)) | (codes[symbol] as number);
    for (bitCount += lengths[symbol] as number; bitCount >= 8; bitCount -= 8)
      output[written++] = bits >>> (bitCount - 8);
  }
  if (bitCount > 0) output[written++] = (bits << (8 - bitCount)) | (0xff >> bitCount);
  return written;
}

export function decodeHuffmanAscii(bytes: Buffer): string {
  let length = 0;
  let code = 1;
  for (const byte of bytes) {
    for (let bit = 7; bit >= 0; bit--) {
      code = (code << 1) | ((byte >> bit) & 1);
      if (!symbols[code]) continue;
      decoded[length++] = symbols[code] as number;
      code = 1;
    }
  }
  return decoded.latin1Slice(0, length);
}
