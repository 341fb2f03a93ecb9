import { ConnectionError, Http2ErrorCode } from './frames.ts';
import { HeaderField } from './header-field.ts';
import { HpackTable } from './hpack-table.ts';
import { decodeHuffman } from './huffman.ts';
import { HEADER_TABLE_SIZE, MAX_HEADER_LIST_SIZE } from './limits.ts';

/** The high bits of a representation's first byte (RFC 7541, section 6). */
const INDEXED = 0x80;
const ADDED_TO_TABLE = 0x40;
const TABLE_SIZE_UPDATE = 0x20;
const HUFFMAN_CODED = 0x80;

/** The low bits of the same byte, in which an index or a size begins. */
const INDEXED_PREFIX = 0x7f;
const ADDED_TO_TABLE_PREFIX = 0x3f;
const TABLE_SIZE_PREFIX = 0x1f;
const NOT_ADDED_PREFIX = 0x0f;
const STRING_LENGTH_PREFIX = 0x7f;

const NO_BYTES = Buffer.alloc(0);

/** Decodes the header blocks of one connection. It must be given every block, in order. */
export class HpackDecoder {
  /** The decoded size of the last block. Indexing can make it thousands of times the encoded size. */
  decodedSize = 0;
  readonly #table = new HpackTable();
  #bytes: Buffer = NO_BYTES;
  #at = 0;
  #end = 0;
  readonly #maxTableSize: number;

  constructor(maxTableSize = HEADER_TABLE_SIZE) {
    this.#maxTableSize = maxTableSize;
  }

  /** Returns undefined if the fields exceed `MAX_HEADER_LIST_SIZE`. The table is updated even then. */
  decode(bytes: Buffer, start: number, end: number): HeaderField[] | undefined {
    this.#bytes = bytes;
    this.#at = start;
    this.#end = end;
    const fields: HeaderField[] = [];
    let size = 0;
    while (this.#at < end) {
      const first = bytes[this.#at] as number;
      let field: HeaderField;
      if (first & INDEXED) field = this.#lookUp(this.#integer(INDEXED_PREFIX));
      else if (first & ADDED_TO_TABLE) {
        field = this.#literal(ADDED_TO_TABLE_PREFIX);
        this.#table.add(field);
      } else if (first & TABLE_SIZE_UPDATE) {
        if (size > 0) throw malformed('changes the size of the table after a field');
        this.#resizeTable(this.#integer(TABLE_SIZE_PREFIX));
        continue;
      } else field = this.#literal(NOT_ADDED_PREFIX);
      size += field.size;
      if (size <= MAX_HEADER_LIST_SIZE) fields.push(field);
    }
    this.decodedSize = size;
    // An idle connection must not keep the socket's last buffer alive.
    this.#bytes = NO_BYTES;
    return size <= MAX_HEADER_LIST_SIZE ? fields : undefined;
  }

  #resizeTable(capacity: number): void {
    if (capacity > this.#maxTableSize) throw malformed(`asks for a table of over ${this.#maxTableSize} bytes`);
    this.#table.resize(capacity);
  }

  #lookUp(index: number): HeaderField {
    const field = this.#table.at(index);
    if (!field) throw malformed(`refers to the index ${index}, which is not in the table`);
    return field;
  }

  /** Reads a field whose value is spelled out. Its name is given by an index, or is spelled out too if that is 0. */
  #literal(indexMask: number): HeaderField {
    const index = this.#integer(indexMask);
    if (index === 0) return new HeaderField(this.#string(), this.#string());
    // `kind` classifies the name, for example as a pseudo-header. Passing it on saves classifying the name again.
    const { name, kind } = this.#lookUp(index);
    return new HeaderField(name, this.#string(), kind);
  }

  #string(): string {
    const first = this.#at;
    const length = this.#integer(STRING_LENGTH_PREFIX);
    const start = this.#at;
    if (length > this.#end - start) throw malformed('ends inside a string');
    this.#at += length;
    const bytes = this.#bytes;
    const isCoded = (bytes[first] as number) & HUFFMAN_CODED;
    return isCoded ? decodeHuffman(bytes, start, this.#at) : bytes.toString('latin1', start, this.#at);
  }

  /** Reads an HPACK integer. It starts in the bits of `mask`, and continues in later bytes if those are all ones. */
  #integer(mask: number): number {
    let value = this.#byte() & mask;
    if (value < mask) return value;
    for (let shift = 0; shift < 28; shift += 7) {
      const byte = this.#byte();
      value += (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    throw malformed('has an integer that is too large');
  }

  #byte(): number {
    if (this.#at === this.#end) throw malformed('ends inside a field');
    return this.#bytes[this.#at++] as number;
  }
}

function malformed(problem: string): ConnectionError {
  return new ConnectionError(Http2ErrorCode.COMPRESSION_ERROR, `a header block ${problem}`);
}
