// gRPC messages for the generator. Calls that are made by the thousand use the small encoder and reader here, because
// the generated codecs would cost more than the server's whole answer.
import { create, toBinary } from '@bufbuild/protobuf';

export const PREFIX_SIZE = 5;

/** Encodes a method's request with the generated codec, and puts gRPC's length prefix before it. */
export function frameRequest({ input }, request) {
  return frame(Buffer.from(toBinary(input, create(input, request))));
}

/** Puts the length prefix before a message, which is bytes or a Latin-1 string from the encoders below. */
export function frame(message) {
  const bytes = Buffer.allocUnsafe(PREFIX_SIZE + message.length);
  bytes[0] = 0;
  bytes.writeUInt32BE(message.length, 1);
  if (typeof message === 'string') bytes.latin1Write(message, PREFIX_SIZE);
  else bytes.set(message, PREFIX_SIZE);
  return bytes;
}

export function splitMessages(body) {
  const messages = [];
  for (let start = 0, end; start < body.length; start = end) {
    end = start + PREFIX_SIZE + body.readUInt32BE(start + 1);
    messages.push(body.subarray(start + PREFIX_SIZE, end));
  }
  return messages;
}

function encodeVarint(value) {
  if (value < 0x80) return String.fromCharCode(value);
  return String.fromCharCode(0x80 | (value & 0x7f)) + encodeVarint(value >>> 7);
}

/** Encodes a field that holds a string, bytes or a message. Both `content` and the result are Latin-1 strings. */
export function bytesField(number, content) {
  return encodeVarint((number << 3) | 2) + encodeVarint(content.length) + content;
}

export function integerField(number, value) {
  return encodeVarint(number << 3) + encodeVarint(value);
}

export function digestField(number, hash, size) {
  return bytesField(number, bytesField(1, hash) + integerField(2, size));
}

/** Walks the fields of a message whose fields are all varints or length-delimited. */
export class FieldReader {
  /** The present field's number. */
  number = 0;
  /** The present field's value if it is a varint, and otherwise its length. */
  value = 0;
  #bytes;
  #start = 0;
  #offset;
  #end;

  /** By default the reader takes `bytes` as the body of a response with one message. */
  constructor(bytes, start = PREFIX_SIZE, end = bytes.length) {
    this.#bytes = bytes;
    this.#offset = start;
    this.#end = end;
  }

  /** Moves to the next field, and returns whether there is one. */
  next() {
    if (this.#offset >= this.#end) return false;
    const tag = this.#readVarint();
    this.number = tag >>> 3;
    this.value = this.#readVarint();
    this.#start = this.#offset;
    if ((tag & 7) === 2) this.#offset += this.value;
    return true;
  }

  /** Moves to the next field that has this number, and returns whether there is one. */
  find(number) {
    while (this.next()) if (this.number === number) return true;
    return false;
  }

  message() {
    return new FieldReader(this.#bytes, this.#start, this.#offset);
  }

  bytes() {
    return this.#bytes.subarray(this.#start, this.#offset);
  }

  /** Returns the hash in the present field, which is a `Digest`. */
  hash() {
    const digest = this.message();
    return digest.find(1) ? this.#bytes.latin1Slice(digest.#start, digest.#offset) : '';
  }

  #readVarint() {
    let value = 0;
    for (let scale = 1; ; scale *= 0x80) {
      const byte = this.#bytes[this.#offset++];
      value += (byte & 0x7f) * scale;
      if (!(byte & 0x80)) return value;
    }
  }
}
