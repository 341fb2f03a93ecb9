// Reads and writes HTTP/2 frames for the generator.

export const Frame = { DATA: 0, HEADERS: 1, RST_STREAM: 3, SETTINGS: 4, PING: 6, GOAWAY: 7, WINDOW_UPDATE: 8 };
export const Flag = { END_STREAM: 1, ACK: 1, END_HEADERS: 4, PADDED: 8 };

const HEADER_SIZE = 9;
const SLAB_SIZE = 256 * 1024;
const MAX_COPIED_PAYLOAD = 4096;

/** Gathers the frames of one turn of the event loop, and sends them in one write. */
export class FrameWriter {
  #socket;
  #chunks = [];
  #slab = Buffer.allocUnsafe(SLAB_SIZE);
  /** The slab's bytes from `#start` to `#end` are not yet in `#chunks`. */
  #start = 0;
  #end = 0;
  #isFlushDue = false;

  constructor(socket) {
    this.#socket = socket;
  }

  /** Copies the payload, unless it is a large piece of DATA. The caller must leave such a piece unchanged. */
  write(type, flags, streamId, payload) {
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
      this.#cut();
      this.#chunks.push(payload);
    }
    if (!this.#isFlushDue) setImmediate(this.#flush);
    this.#isFlushDue = true;
  }

  #reserve(length) {
    if (this.#end + length <= SLAB_SIZE) return;
    this.#cut();
    this.#slab = Buffer.allocUnsafe(SLAB_SIZE);
    this.#start = 0;
    this.#end = 0;
  }

  #cut() {
    if (this.#end > this.#start) this.#chunks.push(this.#slab.subarray(this.#start, this.#end));
    this.#start = this.#end;
  }

  #flush = () => {
    this.#isFlushDue = false;
    this.#cut();
    this.#socket.cork();
    for (const chunk of this.#chunks) this.#socket.write(chunk);
    this.#socket.uncork();
    this.#chunks = [];
  };
}

/** Cuts a socket's bytes into frames. It copies only a frame that spans two reads. */
export class FrameReader {
  #onFrame;
  #partial = Buffer.alloc(0);

  /** `onFrame(type, flags, streamId, payload)` must copy whatever it keeps of the payload. */
  constructor(onFrame) {
    this.#onFrame = onFrame;
  }

  read(bytes) {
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
  #readWholeFrames(bytes) {
    let start = 0;
    while (start + HEADER_SIZE <= bytes.length) {
      const end = start + HEADER_SIZE + bytes.readUIntBE(start, 3);
      if (end > bytes.length) break;
      const payload = bytes.subarray(start + HEADER_SIZE, end);
      this.#onFrame(bytes[start + 3], bytes[start + 4], bytes.readUInt32BE(start + 5), payload);
      start = end;
    }
    return bytes.subarray(start);
  }
}

export function uint32(value) {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value);
  return bytes;
}
