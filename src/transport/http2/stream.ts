import { KiB } from '../../lib/units.ts';
import type { FrameWriter } from './frame-writer.ts';
import { FrameFlag, FrameType, Http2ErrorCode, MAX_FRAME_SIZE } from './frames.ts';
import { STREAM_WINDOW } from './limits.ts';
import { ReceiveWindow } from './receive-window.ts';

/** The callbacks through which the application receives a stream's events. */
export interface StreamListener {
  /** The bytes are valid only during this call. They use up the flow-control window until `consume` is called. */
  onData(bytes: Buffer, start: number, end: number): void;
  /** Is called when the client has sent all of its request. */
  onEnd(): void;
  /** Is called when there is room to write again, after `write` returned false. */
  onDrain(): void;
  /**
   * Is called once and last: the whole response has been sent, the stream was reset, or the connection is gone.
   * `wasCancelled` is true only if the client reset the stream with the code CANCEL.
   */
  onClose(wasCancelled: boolean): void;
}

/** The application's handle on a stream. Writes are ignored once the response has ended or the stream is closed. */
export interface ResponseStream {
  /** Without a listener, the request's body is discarded. */
  listener: StreamListener | undefined;
  /** The application sets this while bytes take it unusually long to receive, so that it gets fewer in each turn. */
  isDataCostly: boolean;
  /** Returns `length` received bytes to the flow-control window. By default it returns all of them. */
  consume(length?: number): void;
  /** Starts the response with an encoded header block. */
  respond(headers: Uint8Array): void;
  /** Queues bytes, which must not be modified afterwards. Returns false if the caller should wait for `onDrain`. */
  write(bytes: Uint8Array): boolean;
  /** Ends the response after the queued bytes. If `respond` was not called, `trailers` are the whole response. */
  end(trailers?: Uint8Array): void;
}

/** The part of its session that a stream uses. */
export interface StreamOwner {
  /** Is called when the stream may have frames to send. */
  schedule(stream: Http2Stream): void;
  /** Gives received bytes back to the connection's window, and sends the stream's own increment unless it is 0. */
  releaseWindow(stream: Http2Stream, length: number, increment: number): void;
  /** Is called when the last frame of the stream's response has been written. */
  onResponseSent(stream: Http2Stream): void;
}

/** `write` returns false once this many bytes are queued. */
const HIGH_WATER_MARK = 64 * KiB;
const ENDS_STREAM = true;
const KEEPS_STREAM_OPEN = false;

enum ResponseState {
  OPEN,
  /** The application has ended the response, but some of it is still unsent. */
  ENDING,
  /** The response has been sent, or never will be. */
  DONE,
}

/** One request and its response: the flow control of both, and the part of the response that is not yet sent. */
export class Http2Stream implements ResponseStream {
  readonly id: number;
  listener: StreamListener | undefined;
  isDataCostly = false;
  /** How many bytes of DATA the client will accept. A change of its settings can make this negative. */
  sendWindow: number;
  /** Whether the stream is waiting for its turn in `FrameSender`, which decides what the connection sends next. */
  isScheduled = false;
  hasRequestEnded = false;
  /** The stream's position in its `StreamTable`. */
  tableIndex = 0;
  readonly #owner: StreamOwner;
  readonly #receiveWindow = new ReceiveWindow(STREAM_WINDOW);
  /** What is left of the request's `content-length`, if it has one. */
  #bodyLeft: number | undefined;
  #unconsumed = 0;
  #response = ResponseState.OPEN;
  #headers: Uint8Array | undefined;
  #trailers: Uint8Array | undefined;
  #chunks: Uint8Array[] = [];
  /** How much of the first chunk has been sent. */
  #offset = 0;
  #queued = 0;
  #intervalsSinceResponse = 0;

  constructor(owner: StreamOwner, id: number, sendWindow: number, contentLength: number | undefined) {
    this.#owner = owner;
    this.id = id;
    this.sendWindow = sendWindow;
    this.#bodyLeft = contentLength;
  }

  consume(length = this.#unconsumed): void {
    const consumed = Math.min(length, this.#unconsumed);
    if (consumed === 0) return;
    this.#unconsumed -= consumed;
    this.#owner.releaseWindow(this, consumed, this.hasRequestEnded ? 0 : this.#receiveWindow.consume(consumed));
  }

  respond(headers: Uint8Array): void {
    if (this.#response !== ResponseState.OPEN) return;
    this.#headers = headers;
    this.#owner.schedule(this);
  }

  write(bytes: Uint8Array): boolean {
    if (this.#response === ResponseState.OPEN && bytes.length > 0) {
      this.#chunks.push(bytes);
      this.#queued += bytes.length;
      this.#owner.schedule(this);
    }
    return this.#queued < HIGH_WATER_MARK;
  }

  end(trailers?: Uint8Array): void {
    if (this.#response !== ResponseState.OPEN) return;
    this.#response = ResponseState.ENDING;
    this.#trailers = trailers;
    this.consume();
    this.#owner.schedule(this);
  }

  /** Takes a DATA frame. Returns the code to reset the stream with, if the client broke a rule. */
  receive(bytes: Buffer, start: number, end: number, frameLength: number): Http2ErrorCode | undefined {
    this.#unconsumed += frameLength;
    if (this.hasRequestEnded) return Http2ErrorCode.STREAM_CLOSED;
    if (!this.#receiveWindow.receive(frameLength)) return Http2ErrorCode.FLOW_CONTROL_ERROR;
    if (this.#bodyLeft !== undefined) {
      this.#bodyLeft -= end - start;
      if (this.#bodyLeft < 0) return Http2ErrorCode.PROTOCOL_ERROR;
    }
    const listener = this.#response === ResponseState.OPEN ? this.listener : undefined;
    // Padding is consumed immediately, and so is data that no listener will read.
    this.consume(listener ? frameLength - (end - start) : frameLength);
    if (start < end) listener?.onData(bytes, start, end);
    return undefined;
  }

  /** Takes the end of the request. Returns the code to reset the stream with, if the client broke a rule. */
  receiveEnd(): Http2ErrorCode | undefined {
    if (this.hasRequestEnded) return Http2ErrorCode.STREAM_CLOSED;
    if (this.#bodyLeft) return Http2ErrorCode.PROTOCOL_ERROR;
    this.hasRequestEnded = true;
    this.listener?.onEnd();
    return undefined;
  }

  /** Whether the stream has queued data that its own send window allows it to send. */
  get canSendData(): boolean {
    return this.#queued > 0 && this.sendWindow > 0;
  }

  /** Writes the headers, at most one DATA frame, and the trailers if they are next. Returns the length of the DATA. */
  writeFrames(writer: FrameWriter, connectionWindow: number): number {
    if (this.#headers) writer.headers(this.id, this.#headers, KEEPS_STREAM_OPEN);
    this.#headers = undefined;
    const before = this.#queued;
    const length = Math.max(0, Math.min(before, MAX_FRAME_SIZE, this.sendWindow, connectionWindow));
    const isLast = this.#response === ResponseState.ENDING && length === before;
    const endsWithData = isLast && !this.#trailers;
    if (length > 0 || endsWithData) this.#writeData(writer, length, endsWithData);
    if (isLast) {
      if (this.#trailers) writer.headers(this.id, this.#trailers, ENDS_STREAM);
      this.#owner.onResponseSent(this);
    } else if (before >= HIGH_WATER_MARK && this.#queued < HIGH_WATER_MARK) this.listener?.onDrain();
    return length;
  }

  /**
   * Counts one more ping interval since the application ended the response, and returns the count, or 0 if the response
   * is open. The session calls this once per interval, and resets a stream whose client takes too long to finish it.
   */
  countIntervalSinceResponse(): number {
    return this.#response === ResponseState.OPEN ? 0 : ++this.#intervalsSinceResponse;
  }

  /** Discards unsent data, releases the flow-control window, and calls the listener's `onClose` at most once. */
  finish(wasCancelled = false): void {
    const { listener } = this;
    this.listener = undefined;
    this.#response = ResponseState.DONE;
    this.#headers = undefined;
    this.#trailers = undefined;
    // With nothing queued the array is already empty, so no new one is allocated.
    if (this.#queued > 0) this.#chunks = [];
    this.#queued = 0;
    this.consume();
    listener?.onClose(wasCancelled);
  }

  #writeData(writer: FrameWriter, length: number, endsStream: boolean): void {
    writer.begin(FrameType.DATA, endsStream ? FrameFlag.END_STREAM : FrameFlag.NONE, this.id, length);
    let sent = 0;
    for (let left = length; left > 0; ) {
      const chunk = this.#chunks[sent] as Uint8Array;
      const end = Math.min(chunk.length, this.#offset + left);
      writer.append(chunk, this.#offset, end);
      left -= end - this.#offset;
      this.#offset = end === chunk.length ? 0 : end;
      if (end === chunk.length) sent++;
    }
    if (sent > 0) this.#chunks = sent === this.#chunks.length ? [] : this.#chunks.slice(sent);
    this.#queued -= length;
    this.sendWindow -= length;
  }
}
