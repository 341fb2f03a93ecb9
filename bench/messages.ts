// Encodes and reads gRPC messages for the generator. Frequent calls use the small encoder and reader here, because the
// generated codecs would cost the generator more than the whole call costs the server.
import { create, type DescMessage, type MessageInitShape, toBinary } from '@bufbuild/protobuf';

export const LENGTH_PREFIX_SIZE = 5;

/** Encodes a method's request with the generated codec, and puts gRPC's length prefix before it. */
export function frameRequest<Input extends DescMessage>(
  { input }: { input: Input },
  request: MessageInitShape<Input>,
): Buffer {
  return frame(Buffer.from(toBinary(input, create(input, request))));
}

/** Puts the length prefix before a message, which is bytes or a Latin-1 string from the encoders below. */
export function frame(message: Uint8Array | string): Buffer {
  const bytes = Buffer.allocUnsafe(LENGTH_PREFIX_SIZE + message.length);
  bytes[0] = 0;
  bytes.writeUInt32BE(message.length, 1);
  if (typeof message === 'string') bytes.latin1Write(message, LENGTH_PREFIX_SIZE);
  else bytes.set(message, LENGTH_PREFIX_SIZE);
  return bytes;
}

/** Returns the messages in a response's body, without their length prefixes. */
export function splitMessages(body: Buffer): Buffer[] {
  const messages: Buffer[] = [];
  for (let start = 0, end: number; start < body.length; start = end) {
    end = start + LENGTH_PREFIX_SIZE + body.readUInt32BE(start + 1);
    messages.push(body.subarray(start + LENGTH_PREFIX_SIZE, end));
  }
  return messages;
}

function encodeVarint(value: number): string {
  if (value < 0x80) return String.fromCharCode(value);
  return String.fromCharCode(0x80 | (value & 0x7f)) + encodeVarint(value >>> 7);
}

/** Encodes a field that holds a string, bytes or a message. Both `content` and the result are Latin-1 strings. */
export function bytesField(number: number, content: string): string {
  return encodeVarint((number << 3) | 2) + encodeVarint(content.length) + content;
}

export function integerField(number: number, value: number): string {
  return encodeVarint(number << 3) + encodeVarint(value);
}

export function digestField(number: number, hash: string, size: number): string {
  return bytesField(number, bytesField(1, hash) + integerField(2, size));
}

/** Walks the fields of a message whose fields are all varints or length-delimited. */
export class FieldReader {
  /** The current field's number. */
  number = 0;
  /** The current field's value if it is a varint, and otherwise its length. */
  value = 0;
  readonly #bytes: Buffer;
  #start = 0;
  #offset: number;
  readonly #end: number;

  /** By default the reader takes `bytes` as the body of a response with one message. */
  constructor(bytes: Buffer, start = LENGTH_PREFIX_SIZE, end = bytes.length) {
    this.#bytes = bytes;
    this.#offset = start;
    this.#end = end;
  }

  /** Moves to the next field, and returns whether there is one. */
  next(): boolean {
    if (this.#offset >= this.#end) return false;
    const tag = this.#readVarint();
    this.number = tag >>> 3;
    this.value = this.#readVarint();
    this.#start = this.#offset;
    if ((tag & 7) === 2) this.#offset += this.value;
    return true;
  }

  /** Moves to the next field that has this number, and returns whether there is one. */
  find(number: number): boolean {
    while (this.next()) if (this.number === number) return true;
    return false;
  }

  /** Returns a reader for the message in the current field. */
  message(): FieldReader {
    return new FieldReader(this.#bytes, this.#start, this.#offset);
  }

  bytes(): Buffer {
    return this.#bytes.subarray(this.#start, this.#offset);
  }

  /** Returns the hash in the current field, which must be a `Digest`. */
  hash(): string {
    const digest = this.message();
    return digest.find(1) ? this.#bytes.latin1Slice(digest.#start, digest.#offset) : '';
  }

  #readVarint(): number {
    let value = 0;
    for (let scale = 1; ; scale *= 0x80) {
      const byte = this.#bytes[this.#offset++] as number;
      value += (byte & 0x7f) * scale;
      if (!(byte & 0x80)) return value;
    }
  }
}
