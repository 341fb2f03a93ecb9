// The generator's HPACK codec. It shares no code with the server's, so that one bug cannot cancel out on both sides.
import { decodeHuffmanAscii, encodeHuffmanAscii } from './huffman.ts';

const STATIC_ENTRIES = 61;
const STATIC_NAMES = new Map([
  [':authority', 1],
  [':path', 4],
  ['content-type', 31],
  ['user-agent', 58],
]);
const STATIC_METHODS_AND_SCHEMES = new Map([
  ['POST', 3],
  ['http', 6],
  ['https', 7],
]);
const TABLE_SIZE = 4096;
const ENTRY_OVERHEAD = 32;
/** Both dynamic tables are ring buffers of this length, which is more entries than can fit in `TABLE_SIZE`. */
const RING_LENGTH = 256;

const block = Buffer.alloc(16_384);
const coded = Buffer.alloc(16_384);

interface Header {
  readonly name: string;
  readonly value: string;
}

export interface RequestHeader extends Header {
  readonly repeats: boolean;
  /** The index of the name and value in the static table. It is 0 or undefined if the table does not hold them. */
  readonly staticIndex: number | undefined;
}

export interface CallStatus {
  status: number;
  statusMessage: string;
}

/** Creates a field that is sent many times. The encoder recognises the object, and sends its index. */
export function repeatedField(name: string, value: string): RequestHeader {
  const isStatic = name === ':method' || name === ':scheme';
  return { name, value, repeats: true, staticIndex: isStatic ? STATIC_METHODS_AND_SCHEMES.get(value) : 0 };
}

/** Creates a field that is sent once. It still enters the dynamic table, and evicts older entries. */
export function uniqueField(name: string, value: string): RequestHeader {
  return { name, value, repeats: false, staticIndex: 0 };
}

/** Encodes one connection's headers as Netty does: every field that is not in a table is added to the dynamic one. */
export class HeaderEncoder {
  readonly #huffman: boolean;
  #capacity = TABLE_SIZE;
  #mustAnnounceCapacity = false;
  #size = 0;
  /** Entries are numbered as they are added. The table holds those from `#oldest` up to `#next`. */
  #oldest = 0;
  #next = 0;
  readonly #entrySizes = new Uint16Array(RING_LENGTH);
  readonly #entryByField = new Map<RequestHeader, number>();
  readonly #entryByName = new Map<string, number>();
  #length = 0;

  /** With `huffman`, a string is Huffman-coded whenever that makes it shorter, as in grpc-go. Bazel codes none. */
  constructor({ huffman }: { huffman: boolean }) {
    this.#huffman = huffman;
  }

  /** Applies the server's SETTINGS_HEADER_TABLE_SIZE. */
  limitTable(size: number): void {
    if (size >= this.#capacity) return;
    this.#capacity = size;
    this.#mustAnnounceCapacity = true;
    this.#evict();
  }

  /** Returns the header block, which is valid until the next call of any encoder. */
  encode(fields: readonly RequestHeader[]): Buffer {
    this.#length = 0;
    if (this.#mustAnnounceCapacity) this.#writeInteger(0x20, 5, this.#capacity);
    this.#mustAnnounceCapacity = false;
    for (const field of fields) {
      const index = field.staticIndex || (field.repeats && this.#dynamicIndex(this.#entryByField.get(field)));
      if (index) this.#writeInteger(0x80, 7, index);
      else this.#writeLiteral(field);
    }
    return block.subarray(0, this.#length);
  }

  /** Returns an entry's index, or 0 if the dynamic table does not hold it. */
  #dynamicIndex(entry = -1): number {
    return entry >= this.#oldest ? STATIC_ENTRIES + this.#next - entry : 0;
  }

  #writeLiteral(field: RequestHeader): void {
    const { name, value } = field;
    const nameIndex = STATIC_NAMES.get(name) ?? this.#dynamicIndex(this.#entryByName.get(name));
    this.#writeInteger(0x40, 6, nameIndex);
    if (nameIndex === 0) this.#writeString(name);
    this.#writeString(value);

    const size = name.length + value.length + ENTRY_OVERHEAD;
    if (field.repeats) this.#entryByField.set(field, this.#next);
    this.#entryByName.set(name, this.#next);
    this.#entrySizes[this.#next++ % RING_LENGTH] = size;
    this.#size += size;
    this.#evict();
  }

  #evict(): void {
    while (this.#size > this.#capacity) this.#size -= this.#entrySizes[this.#oldest++ % RING_LENGTH] as number;
  }

  #writeString(text: string): void {
    const codedLength = this.#huffman ? encodeHuffmanAscii(text, coded) : text.length;
    if (codedLength < text.length) {
      this.#writeInteger(0x80, 7, codedLength);
      coded.copy(block, this.#length, 0, codedLength);
      this.#length += codedLength;
    } else {
      this.#writeInteger(0, 7, text.length);
      block.latin1Write(text, this.#length);
      this.#length += text.length;
    }
  }

  #writeInteger(flags: number, prefixBits: number, value: number): void {
    const limit = (1 << prefixBits) - 1;
    block[this.#length++] = flags | Math.min(value, limit);
    if (value < limit) return;
    let rest = value - limit;
    for (; rest >= 0x80; rest >>= 7) block[this.#length++] = 0x80 | rest;
    block[this.#length++] = rest;
  }
}

const IGNORED_FIELD: Header = { name: '', value: '' };

/**
 * Finds the gRPC status in one connection's response headers. It never evicts: an index counts back from the newest
 * entry, and the server never refers to an entry that it has evicted.
 */
export class StatusDecoder {
  readonly #entries = new Array<Header>(RING_LENGTH).fill(IGNORED_FIELD);
  #next = 0;
  #bytes: Buffer = block;
  #offset = 0;

  /** Sets `status` and `statusMessage` on `response`, if the header block has them. */
  decode(bytes: Buffer, response: Partial<CallStatus>): void {
    this.#bytes = bytes;
    this.#offset = 0;
    while (this.#offset < bytes.length) {
      const { name, value } = this.#readField();
      if (name === 'grpc-status') response.status = Number(value);
      else if (name === 'grpc-message') response.statusMessage = value;
    }
  }

  #readField(): Header {
    const first = this.#bytes[this.#offset] as number;
    if (first & 0x80) return this.#lookUp(this.#readInteger(7));
    if ((first & 0xe0) === 0x20) {
      // This is a dynamic table size update.
      this.#readInteger(5);
      return IGNORED_FIELD;
    }
    const isAdded = first & 0x40;
    const nameIndex = this.#readInteger(isAdded ? 6 : 4);
    const name = nameIndex === 0 ? this.#readString() : this.#lookUp(nameIndex).name;
    const field = { name, value: this.#readString() };
    if (isAdded) this.#entries[this.#next++ % RING_LENGTH] = field;
    return field;
  }

  #lookUp(index: number): Header {
    return index <= STATIC_ENTRIES
      ? IGNORED_FIELD
      : (this.#entries[(this.#next + STATIC_ENTRIES - index) % RING_LENGTH] as Header);
  }

  #readString(): string {
    const isCoded = (this.#bytes[this.#offset] as number) & 0x80;
    const length = this.#readInteger(7);
    const start = this.#offset;
    this.#offset += length;
    if (isCoded) return decodeHuffmanAscii(this.#bytes.subarray(start, this.#offset));
    return this.#bytes.latin1Slice(start, this.#offset);
  }

  #readInteger(prefixBits: number): number {
    const limit = (1 << prefixBits) - 1;
    let value = (this.#bytes[this.#offset++] as number) & limit;
    if (value < limit) return value;
    for (let shift = 0, byte = 0x80; byte & 0x80; shift += 7) {
      byte = this.#bytes[this.#offset++] as number;
      value += (byte & 0x7f) << shift;
    }
    return value;
  }
}
