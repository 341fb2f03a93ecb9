import { gunzipSync, inflateSync } from 'node:zlib';
import { Code, hasErrno, KilnError, messageOf, quote } from '../core/errors.ts';

/* On the wire, a message is a byte that says whether it is compressed, four bytes of length, and the message. */

export const PREFIX_SIZE = 5;
export const ENCODINGS = 'identity,deflate,gzip';

export function prefixOf(length: number, room = 0): Buffer {
  const prefix = Buffer.allocUnsafe(PREFIX_SIZE + room);
  prefix[0] = 0;
  prefix.writeUInt32BE(length, 1);
  return prefix;
}

export interface MessageLimit {
  readonly maxMessageSize: number;
  /** The name by which it can be set, if it can. */
  readonly sizeLimit?: string;
}

/** Cuts a call's bytes into messages. It keeps only what has arrived, whatever length is announced. */
export class MessageReader {
  readonly #maxSize: number;
  readonly #limitName: string | undefined;
  readonly #encoding: string | undefined;
  readonly #chunks: Buffer[] = [];
  #length = 0;

  constructor({ maxMessageSize, sizeLimit }: MessageLimit, encoding: string | undefined) {
    this.#maxSize = maxMessageSize;
    this.#limitName = sizeLimit;
    this.#encoding = encoding;
  }

  /** The bytes that it holds. */
  get length(): number {
    return this.#length;
  }

  /** False once `take` would give a message, or throw. */
  get wantsMore(): boolean {
    if (this.#length < PREFIX_SIZE) return true;
    const size = this.#prefix().readUInt32BE(1);
    return size <= this.#maxSize && this.#length < PREFIX_SIZE + size;
  }

  add(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.#chunks.push(chunk);
    this.#length += chunk.length;
  }

  clear(): void {
    this.#chunks.length = 0;
    this.#length = 0;
  }

  /** The next message, if all of it is here. Throws as soon as one is known to be too large. */
  take(): Buffer | undefined {
    if (this.wantsMore) return undefined;
    const prefix = this.#prefix();
    const size = prefix.readUInt32BE(1);
    if (size > this.#maxSize) throw this.#tooLarge(`${size} bytes`);
    const message = this.#copyOut(PREFIX_SIZE + size).subarray(PREFIX_SIZE);
    return prefix[0] === 0 ? message : this.#expand(message);
  }

  #prefix(): Buffer {
    const first = this.#chunks[0] as Buffer;
    return first.length >= PREFIX_SIZE ? first : Buffer.concat(this.#chunks.slice(0, PREFIX_SIZE), PREFIX_SIZE);
  }

  /** A copy, since a chunk is a view of a socket's buffer, which a small message must not keep alive. */
  #copyOut(length: number): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    let [filled, used] = [0, 0];
    while (filled < length) {
      const chunk = this.#chunks[used] as Buffer;
      const copied = chunk.copy(bytes, filled);
      filled += copied;
      if (copied === chunk.length) used++;
      else this.#chunks[used] = chunk.subarray(copied);
    }
    this.#chunks.splice(0, used);
    this.#length -= length;
    return bytes;
  }

  #expand(message: Buffer): Buffer {
    const encoding = this.#encoding ?? 'identity';
    if (encoding === 'identity') return message;
    if (encoding !== 'gzip' && encoding !== 'deflate')
      throw new KilnError(Code.UNIMPLEMENTED, `the grpc-encoding ${quote(encoding)} is not one of ${ENCODINGS}`);
    try {
      return (encoding === 'gzip' ? gunzipSync : inflateSync)(message, { maxOutputLength: this.#maxSize });
    } catch (error) {
      if (hasErrno(error, 'ERR_BUFFER_TOO_LARGE')) throw this.#tooLarge('what it expands to');
      throw new KilnError(Code.INVALID_ARGUMENT, `a message is not valid ${encoding}: ${messageOf(error)}`);
    }
  }

  /** Workers know this refusal by the words `larger than max`, which are gRPC's own. */
  #tooLarge(size: string): KilnError {
    return new KilnError(
      Code.RESOURCE_EXHAUSTED,
      `received a message larger than max (${size}; the limit${this.#limitName ? ` ${this.#limitName}` : ''} is ${this.#maxSize})`,
    );
  }
}
