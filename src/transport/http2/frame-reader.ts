import { MiB } from '../../lib/units.ts';
import {
  CONNECTION_STREAM_ID,
  ConnectionError,
  FRAME_HEADER_SIZE,
  FrameFlag,
  FrameType,
  Http2ErrorCode,
  MAX_FRAME_SIZE,
  MAX_STREAM_ID,
  MAX_WINDOW,
  PREFACE,
  protocolError,
} from './frames.ts';
import { MAX_HEADER_BLOCK_FRAMES, MAX_HEADER_BLOCK_SIZE } from './limits.ts';

/** A DATA frame or a whole header block, without padding. The reader reuses both the object and its bytes. */
export class FramePayload {
  streamId = 0;
  endsStream = false;
  /** Between frames this holds `PREFACE`, which is only a placeholder. */
  bytes: Buffer = PREFACE;
  /** The payload is the range of `bytes` from `start` up to `end`. */
  start = 0;
  end = 0;
}

/** Receives each frame that is syntactically valid. Any of these methods may throw a `ConnectionError`. */
export interface FrameHandler {
  /** `frameLength` includes the padding, which counts towards flow control. Returns the stream's `isDataCostly`. */
  onData(data: FramePayload, frameLength: number): boolean;
  /** Returns the size of the decoded headers, which counts towards the turn's work. */
  onHeaders(block: FramePayload): number;
  onReset(streamId: number, code: number): void;
  onSettings(settings: Buffer): void;
  onPing(data: Buffer, isAck: boolean): void;
  onWindowUpdate(streamId: number, increment: number): void;
  /** Is called for a frame that needs no action: PRIORITY, GOAWAY, a SETTINGS ack or an unknown type. */
  onIgnored(): void;
}

/**
 * A connection may do this much work in one turn of the event loop, so that it cannot starve the others. Work is
 * measured in bytes of DATA. One turn allows about 250 requests, 450 resets, 4,000 small frames or 2 MiB of data.
 */
const WORK_PER_TURN = 2 * MiB;
const WORK_PER_FRAME = 512;
const WORK_PER_REQUEST = 4096;
const WORK_PER_RESET = 4096;
const WORK_PER_HEADER_BYTE = 12;
/** With this added, a turn allows about 256 KiB of costly data. */
const EXTRA_WORK_PER_COSTLY_BYTE = 7;
const PRIORITY_SIZE = 5;

/** Splits a client's bytes into frames, checks their syntax, and reassembles header blocks. */
export class FrameReader {
  readonly #handler: FrameHandler;
  readonly #payload = new FramePayload();
  #prefaceRead = 0;
  #hasSettings = false;
  #work = 0;
  /** This buffer collects a frame that spans chunks. All other frames are read in place. */
  #partial: Buffer | undefined;
  #partialLength = 0;
  /** The fragments of a header block that waits for a CONTINUATION frame. */
  #fragments: Buffer[] | undefined;

  constructor(handler: FrameHandler) {
    this.#handler = handler;
  }

  /** Whether the client's preface, which ends with a SETTINGS frame, has arrived. */
  get hasPreface(): boolean {
    return this.#hasSettings;
  }

  /** Resets the work budget, after other connections have had their turn. */
  startTurn(): void {
    this.#work = 0;
  }

  /** Returns the number of bytes that it consumed, which is less than the whole chunk if the work budget ran out. */
  read(chunk: Buffer): number {
    let at = this.#prefaceRead < PREFACE.length ? this.#readPreface(chunk) : 0;
    while (at < chunk.length && this.#work < WORK_PER_TURN) {
      const isHeaderHere = this.#partialLength === 0 && at + FRAME_HEADER_SIZE <= chunk.length;
      // If even the frame's header is incomplete, any end beyond the chunk will do.
      const end = isHeaderHere ? at + frameSize(chunk, at) : chunk.length + 1;
      if (end > chunk.length) at = this.#collect(chunk, at);
      else {
        this.#readFrame(chunk, at, end);
        at = end;
      }
    }
    // An idle connection must not keep the socket's last buffer alive, so a constant buffer takes its place.
    this.#payload.bytes = PREFACE;
    return at;
  }

  #readPreface(chunk: Buffer): number {
    const expected = PREFACE.subarray(this.#prefaceRead, this.#prefaceRead + chunk.length);
    if (!expected.equals(chunk.subarray(0, expected.length))) {
      throw protocolError('the client does not speak HTTP/2 here; check its port, and whether it should use TLS');
    }
    this.#prefaceRead += expected.length;
    return expected.length;
  }

  /** Copies part of a frame into `#partial`, and reads the frame once it is complete. Returns the new offset. */
  #collect(chunk: Buffer, at: number): number {
    this.#partial ??= Buffer.allocUnsafe(FRAME_HEADER_SIZE + MAX_FRAME_SIZE);
    const partial = this.#partial;
    const wanted = this.#partialLength < FRAME_HEADER_SIZE ? FRAME_HEADER_SIZE : frameSize(partial, 0);
    const copied = chunk.copy(partial, this.#partialLength, at, at + wanted - this.#partialLength);
    this.#partialLength += copied;
    // `wanted` may cover only the header. The frame is then complete only if it has no payload.
    if (this.#partialLength === wanted && wanted === frameSize(partial, 0)) {
      this.#partialLength = 0;
      this.#readFrame(partial, 0, wanted);
    }
    return at + copied;
  }

  #readFrame(bytes: Buffer, at: number, end: number): void {
    // A frame's header has three bytes of length, one of type, one of flags, and a 31-bit stream id.
    const type: FrameType = bytes[at + 3] as number;
    const flags = bytes[at + 4] as number;
    const streamId = bytes.readInt32BE(at + 5) & MAX_STREAM_ID;
    const start = at + FRAME_HEADER_SIZE;
    this.#work += WORK_PER_FRAME + end - start;
    if (!this.#hasSettings && type !== FrameType.SETTINGS) throw protocolError('the first frame is not SETTINGS');
    this.#hasSettings = true;

    const payload = this.#payload;
    if (this.#fragments) {
      if (type !== FrameType.CONTINUATION || streamId !== payload.streamId) {
        throw protocolError('another frame interrupts a header block');
      }
      this.#addFragment(this.#fragments, bytes.subarray(start, end), flags);
    } else if (type === FrameType.DATA || type === FrameType.HEADERS) {
      requireStream(type, streamId);
      const isPadded = (flags & FrameFlag.PADDED) !== 0;
      payload.streamId = streamId;
      payload.endsStream = (flags & FrameFlag.END_STREAM) !== 0;
      payload.bytes = bytes;
      // A padded frame's first byte is the length of the padding at its end.
      payload.start = isPadded ? start + 1 : start;
      payload.end = isPadded && start < end ? end - (bytes[start] as number) : end;
      if (payload.start > payload.end) throw protocolError('a frame has more padding than payload');
      if (type === FrameType.HEADERS) this.#readHeaders(payload, flags);
      else if (this.#handler.onData(payload, end - start)) this.#work += EXTRA_WORK_PER_COSTLY_BYTE * (end - start);
    } else this.#readControl(type, flags, streamId, bytes.subarray(start, end));
  }

  #readHeaders(payload: FramePayload, flags: number): void {
    if (flags & FrameFlag.PRIORITY) {
      requireLength(FrameType.HEADERS, payload.end - payload.start >= PRIORITY_SIZE);
      checkPriority(payload.streamId, payload.bytes.readInt32BE(payload.start));
      payload.start += PRIORITY_SIZE;
    }
    if (flags & FrameFlag.END_HEADERS) this.#finishBlock(payload);
    // Fragments are copied, because the buffer that they are in is reused.
    else this.#fragments = [Buffer.from(payload.bytes.subarray(payload.start, payload.end))];
  }

  #addFragment(fragments: Buffer[], fragment: Buffer, flags: number): void {
    fragments.push(Buffer.from(fragment));
    const size = fragments.reduce((sum, { length }) => sum + length, 0);
    if (size > MAX_HEADER_BLOCK_SIZE || fragments.length > MAX_HEADER_BLOCK_FRAMES) {
      const limits = `${MAX_HEADER_BLOCK_SIZE} bytes or ${MAX_HEADER_BLOCK_FRAMES} frames`;
      throw new ConnectionError(
        Http2ErrorCode.ENHANCE_YOUR_CALM,
        `a header block has over ${limits}; this limit is fixed`,
      );
    }
    if ((flags & FrameFlag.END_HEADERS) === 0) return;
    this.#fragments = undefined;
    this.#finishBlock(Object.assign(this.#payload, { bytes: Buffer.concat(fragments), start: 0, end: size }));
  }

  #finishBlock(block: FramePayload): void {
    this.#work += WORK_PER_REQUEST + WORK_PER_HEADER_BYTE * (block.end - block.start);
    this.#work += this.#handler.onHeaders(block);
  }

  #readControl(type: FrameType, flags: number, streamId: number, payload: Buffer): void {
    const handler = this.#handler;
    const isAck = (flags & FrameFlag.ACK) !== 0;
    switch (type) {
      case FrameType.WINDOW_UPDATE:
        requireLength(type, payload.length === 4);
        handler.onWindowUpdate(streamId, payload.readInt32BE() & MAX_WINDOW);
        break;
      case FrameType.RST_STREAM:
        requireStream(type, streamId);
        requireLength(type, payload.length === 4);
        this.#work += WORK_PER_RESET;
        handler.onReset(streamId, payload.readUInt32BE());
        break;
      case FrameType.PING:
        requireConnection(type, streamId);
        requireLength(type, payload.length === 8);
        handler.onPing(payload, isAck);
        break;
      case FrameType.SETTINGS:
        requireConnection(type, streamId);
        requireLength(type, isAck ? payload.length === 0 : payload.length % 6 === 0);
        if (isAck) handler.onIgnored();
        else handler.onSettings(payload);
        break;
      case FrameType.PRIORITY:
        requireStream(type, streamId);
        requireLength(type, payload.length === PRIORITY_SIZE);
        checkPriority(streamId, payload.readInt32BE());
        handler.onIgnored();
        break;
      case FrameType.GOAWAY:
        requireConnection(type, streamId);
        requireLength(type, payload.length >= 8);
        handler.onIgnored();
        break;
      case FrameType.PUSH_PROMISE:
      case FrameType.CONTINUATION:
        throw protocolError(`a ${FrameType[type]} frame is not expected`);
      default:
        handler.onIgnored();
    }
  }
}

/** Returns the size, with its header, of the frame that starts at `at`. */
function frameSize(bytes: Buffer, at: number): number {
  const length = bytes.readInt32BE(at) >>> 8;
  if (length <= MAX_FRAME_SIZE) return FRAME_HEADER_SIZE + length;
  throw new ConnectionError(Http2ErrorCode.FRAME_SIZE_ERROR, `a frame has over ${MAX_FRAME_SIZE} bytes`);
}

function requireStream(type: FrameType, streamId: number): void {
  if (streamId === CONNECTION_STREAM_ID) throw wrongStream(type, streamId);
}

function requireConnection(type: FrameType, streamId: number): void {
  if (streamId !== CONNECTION_STREAM_ID) throw wrongStream(type, streamId);
}

function wrongStream(type: FrameType, streamId: number): ConnectionError {
  return protocolError(`a ${FrameType[type]} frame is on stream ${streamId}`);
}

function requireLength(type: FrameType, isRight: boolean): void {
  if (!isRight)
    throw new ConnectionError(Http2ErrorCode.FRAME_SIZE_ERROR, `a ${FrameType[type]} frame has a wrong length`);
}

/** `dependency` is the id of the stream that a priority depends on. Its top bit is the "exclusive" flag. */
function checkPriority(streamId: number, dependency: number): void {
  if ((dependency & MAX_STREAM_ID) === streamId) throw protocolError(`stream ${streamId} depends on itself`);
}
