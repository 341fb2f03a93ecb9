import { STATIC_TABLE } from './hpack-table.ts';

/** A list of headers with lowercase names. Strings are Latin-1, so each character is one byte. */
export type HeaderList = readonly (readonly [name: string, value: string])[];

/** The index of each name's first entry in the static table. The list is reversed because a `Map` keeps the last. */
const NAME_INDEXES = new Map(STATIC_TABLE.map(({ name }, index) => [name, index + 1] as const).reverse());
/** A field needs at most a byte for its representation, and five for each of its two lengths. */
const MAX_FIELD_OVERHEAD = 11;
/** This bit marks a field that is given by its index alone (RFC 7541, section 6.1). */
const INDEXED = 0x80;
/** The bits of a first byte in which a name's index, or a string's length, begins. */
const NAME_INDEX_PREFIX = 0x0f;
const STRING_LENGTH_PREFIX = 0x7f;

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
    // The index 0 means that the name is spelled out.
    const index = NAME_INDEXES.get(name) ?? 0;
    if (index > 0 && STATIC_TABLE[index - 1]?.value === value) block[at++] = INDEXED | index;
    else {
      // The first byte's high four bits stay 0, which marks a literal field without indexing (section 6.2.2).
      at = writeInteger(block, at, NAME_INDEX_PREFIX, index);
      if (index === 0) at = writeString(block, at, name);
      at = writeString(block, at, value);
    }
  }
  return block.subarray(0, at);
}

function writeString(block: Buffer, start: number, text: string): number {
  const at = writeInteger(block, start, STRING_LENGTH_PREFIX, text.length);
  return at + block.write(text, at, 'latin1');
}

/** Writes an HPACK integer, which starts in the bits of `mask` and continues in later bytes. Returns the new offset. */
function writeInteger(block: Buffer, start: number, mask: number, value: number): number {
  let at = start;
  block[at++] = Math.min(value, mask);
  if (value < mask) return at;
  let rest = value - mask;
  for (; rest >= 0x80; rest >>= 7) block[at++] = 0x80 | (rest & 0x7f);
  block[at++] = rest;
  return at;
}
