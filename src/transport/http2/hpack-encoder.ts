import { STATIC_TABLE } from './hpack-table.ts';

/** A list of headers with lowercase names. Strings are Latin-1, so each character is one byte. */
export type HeaderList = readonly (readonly [name: string, value: string])[];

/** The index of each name's first entry in the static table. */
const NAME_INDEXES = new Map(STATIC_TABLE.map(({ name }, index) => [name, index + 1] as const).reverse());
/** A field needs at most a byte for its representation, and five for each of its two lengths. */
const MAX_FIELD_OVERHEAD = 11;

/**
 * Encodes a header block without the dynamic table. Such a block is valid on any connection and in any order, so a
 * constant one is encoded once, and two blocks can be joined.
 */
export function encodeHeaders(headers: HeaderList): Buffer {
  let room = 0;
  for (const [name, value] of headers) room += name.length + value.length + MAX_FIELD_OVERHEAD;
  const block = Buffer.allocUnsafe(room);
  let at = 0;
  for (const [name, value] of headers) {
    const index = NAME_INDEXES.get(name) ?? 0;
    if (index > 0 && STATIC_TABLE[index - 1]?.value === value) block[at++] = 0x80 | index;
    else {
      at = writeInteger(block, at, 0x0f, index);
      if (index === 0) at = writeString(block, at, name);
      at = writeString(block, at, value);
    }
  }
  return block.subarray(0, at);
}

function writeString(block: Buffer, start: number, text: string): number {
  const at = writeInteger(block, start, 0x7f, text.length);
  return at + block.write(text, at, 'latin1');
}

function writeInteger(block: Buffer, start: number, mask: number, value: number): number {
  let at = start;
  block[at++] = Math.min(value, mask);
  if (value < mask) return at;
  let rest = value - mask;
  for (; rest >= 0x80; rest >>= 7) block[at++] = 0x80 | (rest & 0x7f);
  block[at++] = rest;
  return at;
}
