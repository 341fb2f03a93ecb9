// Reads and writes HTTP/2 frames for the generator.
import type { Socket } from 'node:net';

export const Frame = { DATA: 0, HEADERS: 1, RST_STREAM: 3, SETTINGS: 4, PING: 6, GOAWAY: 7, WINDOW_UPDATE: 8 };
export const Flag = { END_STREAM: 1, ACK: 1, END_HEADERS: 4, PADDED: 8 };

const HEADER_SIZE = 9;
const SLAB_SIZE = 256 * 1024;
const MAX_COPIED_PAYLOAD = 4096;

/** Collects the frames of one turn of the event loop, and sends them in one write. */
export class ClientFrameWriter {
  readonly #socket: Socket;
  #chunks: Buffer[] = [];
  #slab = Buffer.allocUnsafe(SLAB_SIZE);
  /** The slab's bytes from `#start` to `#end` are not yet in `#chunks`. */
  #start = 0;
  #end = 0;
  #isFlushDue = false;

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** Queues a frame. A large DATA payload is not copied, so the caller must not change it afterwards. */
  write(type: number, flags: number, streamId: number, payload: Buffer): void {
    const isCopied = type !== Frame.DATA || payload.length <= MAX_COPIED_PAYLOAD;
    this.#reserve(HEADER_SIZE + (isCopied ? payload.length : 0));
    this.#slab.writeUInt32BE(payload.length * 256 + type, this.#end);
    this.#slab[this.#end + 4] = flags;
    this.#slab.writeUInt32BE(streamId, this.#end + 5);
    this.#end += HEADER_SIZE;
    if (isCopied) {
      this.#slab.set(payload, this.#end);
      this.#end += payload.length;
    } else {
      this.#queueSlabBytes();
      this.#chunks.push(payload);
    }
    if (!this.#isFlushDue) setImmediate(this.#flush);
    this.#isFlushDue = true;
  }

  #reserve(length: number): void {
    if (this.#end + length <= SLAB_SIZE) return;
    this.#queueSlabBytes();
    this.#slab = Buffer.allocUnsafe(SLAB_SIZE);
    this.#start = 0;
    this.#end = 0;
  }

  #queueSlabBytes(): void {
    if (this.#end > this.#start) this.#chunks.push(this.#slab.subarray(this.#start, this.#end));
    this.#start = this.#end;
  }

  readonly #flush = (): void => {
    this.#isFlushDue = false;
    this.#queueSlabBytes();
    this.#socket.cork();
    for (const chunk of this.#chunks) this.#socket.write(chunk);
    this.#socket.uncork();
    this.#chunks = [];
  };
}

/** Receives one frame. The payload is valid only during the call, so the handler must copy what it keeps. */
export type ClientFrameHandler = (type: number, flags: number, streamId: number, payload: Buffer) => void;

/** Splits a socket's bytes into frames. It copies only a frame that spans two reads. */
export class ClientFrameReader {
  readonly #onFrame: ClientFrameHandler;
  #partial: Buffer = Buffer.alloc(0);

  constructor(onFrame: ClientFrameHandler) {
    this.#onFrame = onFrame;
  }

  read(bytes: Buffer): void {
    let rest = bytes;
    while (this.#partial.length > 0 && rest.length > 0) {
      const wanted = HEADER_SIZE + (this.#partial.length < HEADER_SIZE ? 0 : this.#partial.readUIntBE(0, 3));
      const taken = rest.subarray(0, wanted - this.#partial.length);
      rest = rest.subarray(taken.length);
      this.#partial = this.#readWholeFrames(Buffer.concat([this.#partial, taken]));
    }
    if (rest.length > 0) this.#partial = Buffer.from(this.#readWholeFrames(rest));
  }

  /** Returns the bytes after the last whole frame. */
  #readWholeFrames(bytes: Buffer): Buffer {
    let start = 0;
    while (start + HEADER_SIZE <= bytes.length) {
      const end = start + HEADER_SIZE + bytes.readUIntBE(start, 3);
      if (end > bytes.length) break;
      const payload = bytes.subarray(start + HEADER_SIZE, end);
      this.#onFrame(bytes[start + 3] as number, bytes[start + 4] as number, bytes.readUInt32BE(start + 5), payload);
      start = end;
    }
    return bytes.subarray(start);
  }
}

export function encodeUint32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value);
  return bytes;
}
