// The generator's HPACK. It shares no code with the server's, so that one mistake cannot pass on both sides.
import { decodeHuffman, encodeHuffman } from './huffman.js';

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
/** Both tables are rings of this length, which is more entries than can fit in `TABLE_SIZE`. */
const RING = 256;

const block = Buffer.alloc(16_384);
const coded = Buffer.alloc(16_384);

/** Makes a field that is sent many times. The encoder recognises it by its identity, and sends its index. */
export function repeatedField(name, value) {
  const isStatic = name === ':method' || name === ':scheme';
  return { name, value, repeats: true, staticIndex: isStatic ? STATIC_METHODS_AND_SCHEMES.get(value) : 0 };
}

/** Makes a field that is sent once. It still enters the dynamic table, and pushes older entries out. */
export function uniqueField(name, value) {
  return { name, value, repeats: false, staticIndex: 0 };
}

/** Encodes one connection's headers as Netty does: every field that is not in a table is added to the dynamic one. */
export class HeaderEncoder {
  #huffman;
  #capacity = TABLE_SIZE;
  #mustAnnounceCapacity = false;
  #size = 0;
  /** Entries are numbered as they are added. The table holds those from `#oldest` up to `#next`. */
  #oldest = 0;
  #next = 0;
  #entrySizes = new Uint16Array(RING);
  #entryByField = new Map();
  #entryByName = new Map();
  #length = 0;

  /** With `huffman`, a string is Huffman-coded whenever that makes it shorter, as in grpc-go. Bazel codes none. */
  constructor({ huffman }) {
    this.#huffman = huffman;
  }

  /** Applies the server's SETTINGS_HEADER_TABLE_SIZE. */
  limitTable(size) {
    if (size >= this.#capacity) return;
    this.#capacity = size;
    this.#mustAnnounceCapacity = true;
    this.#evict();
  }

  /** Returns the header block, which is valid until the next call of any encoder. */
  encode(fields) {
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

  #dynamicIndex(entry = -1) {
    return entry >= this.#oldest ? STATIC_ENTRIES + this.#next - entry : 0;
  }

  #writeLiteral(field) {
    const { name, value } = field;
    const nameIndex = STATIC_NAMES.get(name) ?? this.#dynamicIndex(this.#entryByName.get(name));
    this.#writeInteger(0x40, 6, nameIndex);
    if (nameIndex === 0) this.#writeString(name);
    this.#writeString(value);

    const size = name.length + value.length + ENTRY_OVERHEAD;
    if (field.repeats) this.#entryByField.set(field, this.#next);
    this.#entryByName.set(name, this.#next);
    this.#entrySizes[this.#next++ % RING] = size;
    this.#size += size;
    this.#evict();
  }

  #evict() {
    while (this.#size > this.#capacity) this.#size -= this.#entrySizes[this.#oldest++ % RING];
  }

  #writeString(text) {
    const codedLength = this.#huffman ? encodeHuffman(text, coded) : text.length;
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

  #writeInteger(flags, prefixBits, value) {
    const limit = (1 << prefixBits) - 1;
    block[this.#length++] = flags | Math.min(value, limit);
    if (value < limit) return;
    let rest = value - limit;
    for (; rest >= 0x80; rest >>= 7) block[this.#length++] = 0x80 | rest;
    block[this.#length++] = rest;
  }
}

const IGNORED_FIELD = { name: '', value: '' };

/**
 * Finds the gRPC status in one connection's response headers. It never evicts: an index counts back from the newest
 * entry, so an entry that the server has evicted is only never asked for.
 */
export class StatusDecoder {
  #entries = new Array(RING).fill(IGNORED_FIELD);
  #next = 0;
  #bytes = block;
  #offset = 0;

  /** Sets `status` and `statusMessage` on `response`, if the header block has them. */
  decode(bytes, response) {
    this.#bytes = bytes;
    this.#offset = 0;
    while (this.#offset < bytes.length) {
      const { name, value } = this.#readField();
      if (name === 'grpc-status') response.status = Number(value);
      else if (name === 'grpc-message') response.statusMessage = value;
    }
  }

  #readField() {
    const first = this.#bytes[this.#offset];
    if (first & 0x80) return this.#lookUp(this.#readInteger(7));
    if ((first & 0xe0) === 0x20) {
      // This is a change of the table's size.
      this.#readInteger(5);
      return IGNORED_FIELD;
    }
    const isAdded = first & 0x40;
    const nameIndex = this.#readInteger(isAdded ? 6 : 4);
    const name = nameIndex === 0 ? this.#readString() : this.#lookUp(nameIndex).name;
    const field = { name, value: this.#readString() };
    if (isAdded) this.#entries[this.#next++ % RING] = field;
    return field;
  }

  #lookUp(index) {
    return index <= STATIC_ENTRIES ? IGNORED_FIELD : this.#entries[(this.#next + STATIC_ENTRIES - index) % RING];
  }

  #readString() {
    const isCoded = this.#bytes[this.#offset] & 0x80;
    const length = this.#readInteger(7);
    const start = this.#offset;
    this.#offset += length;
    if (isCoded) return decodeHuffman(this.#bytes.subarray(start, this.#offset));
    return this.#bytes.latin1Slice(start, this.#offset);
  }

  #readInteger(prefixBits) {
    const limit = (1 << prefixBits) - 1;
    let value = this.#bytes[this.#offset++] & limit;
    if (value < limit) return value;
    for (let shift = 0, byte = 0x80; byte & 0x80; shift += 7) {
      byte = this.#bytes[this.#offset++];
      value += (byte & 0x7f) << shift;
    }
    return value;
  }
}
