import { gunzipSync, inflateSync } from 'node:zlib';
import { copyBytes } from '../../lib/bytes.ts';
import { Code, errorMessage, hasErrno, KilnError, quote } from '../../lib/errors.ts';
import { KiB, MiB } from '../../lib/units.ts';

/* gRPC's message framing. Each message has a five-byte prefix: a compression flag, and a 32-bit big-endian length. */

export const PREFIX_SIZE = 5;
export const SUPPORTED_ENCODINGS = 'identity,deflate,gzip';

export function encodeMessagePrefix(length: number): Buffer {
  const prefix = Buffer.allocUnsafe(PREFIX_SIZE);
  prefix[0] = 0;
  prefix.writeUInt32BE(length, 1);
  return prefix;
}

/** Returns the size, with its prefix, of the message that starts at `at`. */
function framedSize(bytes: Buffer, at: number): number {
  return PREFIX_SIZE + bytes.readUInt32BE(at + 1);
}

/** The size limit on the messages that a method receives. */
export interface MessageLimit {
  readonly maxMessageSize: number;
  /** The limit's name for `--limit`. It is absent if the limit is fixed. */
  readonly limitName?: string;
}

const NO_BYTES = Buffer.alloc(0);
/** Short messages share blocks of up to this size, so that a backlog of them does not need a buffer for each. */
const SHARED_BLOCK_SIZE = 4 * KiB;
/**
 * A client could announce a huge message and never send it. Memory is therefore allocated ahead of the data only up to
 * this multiple of the bytes received so far. A message's first blocks are also at most `MAX_PREALLOCATION`.
 */
const PREALLOCATION_FACTOR = 16;
/** This size fits a message of gRPC's default limit of 4 MiB, with some slack. */
const MAX_PREALLOCATION = 4 * MiB + 64 * KiB;

/**
 * Returns the size of the next block for a huge message, of which `partial` bytes have arrived. Copying tens of megabytes
 * to a larger block would stall every other call, so the message gets its whole size as early as the factor allows.
 */
function getHugeBlockSize(partial: number, announced: number): number {
  const required = Math.ceil(announced / PREALLOCATION_FACTOR);
  return partial < required ? required : announced;
}

/**
 * Splits a call's incoming bytes into messages. It copies the bytes into a block that fits the message, and never
 * reuses a block, so a handler can keep a message's bytes for as long as it likes.
 */
export class MessageReader {
  readonly #maxSize: number;
  readonly #limitName: string | undefined;
  readonly #encoding: string | undefined;
  /** Complete messages from earlier blocks that have not been taken yet. */
  #backlog: Buffer[] | undefined;
  /**
   * The block that is being filled. Complete messages lie between `#taken` and `#whole`, and a partial message lies
   * between `#whole` and `#filled`.
   */
  #block: Buffer = NO_BYTES;
  #taken = 0;
  #whole = 0;
  #filled = 0;
  #received = 0;
  /** The announced length of a message that exceeds the limit. Once this is set, further input is discarded. */
  #oversize: number | undefined;

  /** `encoding` is the call's `grpc-encoding` header. */
  constructor({ maxMessageSize, limitName }: MessageLimit, encoding: string | undefined) {
    this.#maxSize = maxMessageSize;
    this.#limitName = limitName;
    this.#encoding = encoding;
  }

  /** The memory that is allocated for a partly received message, or 0 if there is none. */
  get partialSize(): number {
    return this.#filled > this.#whole ? this.#block.length - this.#whole : 0;
  }

  /** Whether receiving is slow. A huge message's block is new memory, which costs a page fault for every 4 KiB. */
  get isReceivingHugeMessage(): boolean {
    return this.partialSize > MAX_PREALLOCATION;
  }

  /** Whether more input is needed before `take` can return a message or throw. */
  get wantsMore(): boolean {
    return this.#taken === this.#whole && !this.#backlog?.length && this.#oversize === undefined;
  }

  add(bytes: Buffer, start = 0, end = bytes.length): void {
    this.#received += end - start;
    for (let at = start; at < end && this.#oversize === undefined; ) {
      if (this.#filled === this.#block.length) this.#startBlock(bytes, at, end);
      const length = Math.min(end - at, this.#block.length - this.#filled);
      copyBytes(bytes, at, at + length, this.#block, this.#filled);
      this.#filled += length;
      at += length;
      this.#findWholeMessages();
    }
  }

  clear(): void {
    this.#backlog = undefined;
    this.#block = NO_BYTES;
    this.#taken = 0;
    this.#whole = 0;
    this.#filled = 0;
  }

  /** Returns the next message if it is complete. Throws as soon as the next message is known to be too large. */
  take(): Buffer | undefined {
    const backlog = this.#backlog;
    if (backlog?.[0]) {
      const block = backlog[0];
      const end = framedSize(block, 0);
      if (end === block.length) backlog.shift();
      else backlog[0] = block.subarray(end);
      return this.#unframe(block, 0, end);
    }
    if (this.#taken < this.#whole) {
      const start = this.#taken;
      const block = this.#block;
      const end = start + framedSize(block, start);
      this.#taken = end;
      // The reader drops a finished block, because the handler may move a large message's buffer to another thread.
      if (end === block.length) this.clear();
      return this.#unframe(block, start, end);
    }
    if (this.#oversize !== undefined) throw this.#tooLarge(`${this.#oversize} bytes`);
    return undefined;
  }

  #findWholeMessages(): void {
    while (this.#filled - this.#whole >= PREFIX_SIZE) {
      const size = framedSize(this.#block, this.#whole);
      if (size - PREFIX_SIZE > this.#maxSize) this.#oversize = size - PREFIX_SIZE;
      if (this.#oversize !== undefined || this.#whole + size > this.#filled) return;
      this.#whole += size;
    }
  }

  /** Replaces the full block with one that is sized for the incoming message, and copies the partial message to it. */
  #startBlock(bytes: Buffer, at: number, end: number): void {
    const full = this.#block;
    const partial = this.#filled - this.#whole;
    // The size of the message is known only once its whole prefix has arrived, in the old block or in the new bytes.
    let announced = PREFIX_SIZE;
    if (partial >= PREFIX_SIZE) announced = framedSize(full, this.#whole);
    else if (partial === 0 && end - at >= PREFIX_SIZE) announced = framedSize(bytes, at);
    const allowed =
      partial >= MAX_PREALLOCATION
        ? getHugeBlockSize(partial, announced)
        : Math.min(PREALLOCATION_FACTOR * this.#received, MAX_PREALLOCATION);
    // A block fits its message as far as `allowed` permits, but is large enough for short messages to share it.
    const size = Math.max(Math.min(announced, allowed), Math.min(this.#received, SHARED_BLOCK_SIZE));

    if (this.#taken < this.#whole) {
      this.#backlog ??= [];
      this.#backlog.push(full.subarray(this.#taken, this.#whole));
    }
    this.#block = Buffer.allocUnsafe(size);
    copyBytes(full, this.#whole, this.#filled, this.#block, 0);
    this.#taken = 0;
    this.#whole = 0;
    this.#filled = partial;
  }

  #unframe(block: Buffer, start: number, end: number): Buffer {
    const message = block.subarray(start + PREFIX_SIZE, end);
    const isCompressed = block[start] !== 0;
    return isCompressed ? this.#decompress(message) : message;
  }

  #decompress(message: Buffer): Buffer {
    const encoding = this.#encoding ?? 'identity';
    if (encoding === 'identity') return message;
    if (encoding !== 'gzip' && encoding !== 'deflate') {
      throw new KilnError(
        Code.UNIMPLEMENTED,
        `the grpc-encoding ${quote(encoding)} is not one of ${SUPPORTED_ENCODINGS}`,
      );
    }
    try {
      return (encoding === 'gzip' ? gunzipSync : inflateSync)(message, { maxOutputLength: this.#maxSize });
    } catch (error) {
      if (hasErrno(error, 'ERR_BUFFER_TOO_LARGE')) throw this.#tooLarge('it expands too far when decompressed');
      throw new KilnError(Code.INVALID_ARGUMENT, `a message is not valid ${encoding}: ${errorMessage(error)}`);
    }
  }

  /** The error's text must contain `larger than max`. That is gRPC's own wording, and Kiln's workers match on it. */
  #tooLarge(size: string): KilnError {
    const hint = this.#limitName ? ` (raise it with --limit ${this.#limitName}=SIZE)` : ', and is fixed';
    return new KilnError(
      Code.RESOURCE_EXHAUSTED,
      `received a message larger than max (${size}); the limit is ${this.#maxSize} bytes${hint}`,
    );
  }
}
