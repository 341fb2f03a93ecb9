import type { FloodGuard } from './flood-guard.ts';
import type { FrameHandler, FramePayload } from './frame-reader.ts';
import type { FrameSender } from './frame-sender.ts';
import {
  CONNECTION_STREAM_ID,
  ConnectionError,
  DEFAULT_WINDOW,
  encodeUint32s,
  FrameFlag,
  FrameType,
  Http2ErrorCode,
  MAX_WINDOW,
  protocolError,
} from './frames.ts';
import type { HeaderField } from './header-field.ts';
import { HpackDecoder } from './hpack-decoder.ts';
import { encodeHeaders } from './hpack-encoder.ts';
import {
  CONNECTION_WINDOW,
  LINGER_INTERVALS,
  MAX_HALF_CLOSED_STREAMS,
  MAX_HEADER_LIST_SIZE,
  MAX_STREAMS,
} from './limits.ts';
import { ReceiveWindow } from './receive-window.ts';
import { areValidTrailers, checkRequestHeaders, RequestHeaders } from './request-headers.ts';
import { checkWindow, decodeSettings, SERVER_SETTINGS } from './settings.ts';
import { Http2Stream, type ResponseStream, type StreamOwner } from './stream.ts';
import { StreamTable } from './stream-table.ts';

/** Receives the events that a session reports to its connection. */
export interface SessionListener {
  onRequest(stream: ResponseStream, headers: RequestHeaders): void;
  onPingAck(data: Buffer): void;
  /** Reports a stream that failed because of an error by the client. Some harmless errors are not reported. */
  onStreamError(code: Http2ErrorCode, problem: string): void;
}

const HEADERS_TOO_LARGE = encodeHeaders([[':status', '431']]);
/**
 * A DATA frame with at most this many bytes counts towards the limit on useless frames, unless it ends an open stream.
 */
const TINY_DATA = 4;
const REMEMBERED_RESETS = 1024;

/** The protocol state of one connection: its streams, its windows and its HPACK table. It does no I/O. */
export class Http2Session implements FrameHandler, StreamOwner {
  /** Once this is set, new streams are reset with REFUSED_STREAM, which tells the client that it is safe to retry. */
  isRefusingStreams = false;
  /** The id of the last stream that was given to the application. */
  lastAcceptedId = 0;
  readonly #listener: SessionListener;
  readonly #sender: FrameSender;
  readonly #floodGuard: FloodGuard;
  readonly #decoder = new HpackDecoder();
  readonly #receiveWindow = new ReceiveWindow(CONNECTION_WINDOW);
  readonly #streams = new StreamTable();
  /**
   * The streams whose response is complete, but whose request is not. They are not reset immediately, because some
   * clients lose a response if a reset follows it.
   */
  readonly #halfClosed = new Set<Http2Stream>();
  /** The streams that the server reset recently. Frames for them may still be in flight, and are ignored. */
  readonly #resetIds = new Set<number>();
  /** The highest stream id that the client has used, even if that stream was refused. */
  #lastId = 0;
  #initialSendWindow = DEFAULT_WINDOW;

  constructor(listener: SessionListener, sender: FrameSender, floodGuard: FloodGuard) {
    this.#listener = listener;
    this.#sender = sender;
    this.#floodGuard = floodGuard;
    sender.sendControl(FrameType.SETTINGS, CONNECTION_STREAM_ID, SERVER_SETTINGS);
    sender.sendControl(
      FrameType.WINDOW_UPDATE,
      CONNECTION_STREAM_ID,
      encodeUint32s(CONNECTION_WINDOW - DEFAULT_WINDOW),
    );
  }

  /** Whether every request has had all of its response. */
  get isIdle(): boolean {
    return this.#streams.size === this.#halfClosed.size;
  }

  /**
   * Returns the size of the decoded headers. The frame reader counts it towards the work that one connection may do in
   * one turn of the event loop.
   */
  onHeaders({ streamId, endsStream, bytes, start, end }: FramePayload): number {
    const fields = this.#decoder.decode(bytes, start, end);
    // A client's streams have odd ids that only increase. Headers on any other stream can only be trailers.
    if (streamId % 2 === 1 && streamId > this.#lastId) this.#open(streamId, fields, endsStream);
    else this.#receiveTrailers(streamId, fields, endsStream);
    return this.#decoder.decodedSize;
  }

  onData({ streamId, endsStream, bytes, start, end }: FramePayload, frameLength: number): boolean {
    const stream = this.#find(streamId);
    if (!this.#receiveWindow.receive(frameLength)) {
      throw new ConnectionError(Http2ErrorCode.FLOW_CONTROL_ERROR, "the client sent more than the connection's window");
    }
    // Useful frames earn the client an allowance of overhead frames. `onOverhead` throws once that is used up.
    if (end - start > TINY_DATA) this.#floodGuard.onProgress();
    else if (!endsStream || !stream) this.#floodGuard.onOverhead('empty or tiny DATA frames');
    if (!stream) {
      this.#releaseConnectionWindow(frameLength);
      // Bazel occasionally sends DATA on a closed stream. That harms no call, so it is not reported.
      if (!this.#resetIds.has(streamId)) this.#reset(streamId, Http2ErrorCode.STREAM_CLOSED);
      return false;
    }
    const error = stream.receive(bytes, start, end, frameLength);
    if (error) this.#refuse(streamId, error, "DATA goes past a stream's end, window or content-length");
    else if (endsStream) this.#endRequest(stream);
    return stream.isDataCostly;
  }

  onReset(streamId: number, code: number): void {
    const stream = this.#find(streamId);
    this.#floodGuard.onReset();
    if (stream) this.#abort(stream, code === Http2ErrorCode.CANCEL);
  }

  onSettings(payload: Buffer): void {
    const { initialWindow = this.#initialSendWindow, tableSize } = decodeSettings(payload);
    const change = initialWindow - this.#initialSendWindow;
    // For the flood guard, a SETTINGS frame costs 1, plus 1 for every 64 steps of work. Each byte is a step, and so is
    // each stream whose window changes.
    const steps = payload.length + (change === 0 ? 0 : this.#streams.size);
    this.#floodGuard.onOverhead('SETTINGS frames', 1 + (steps >> 6));
    this.#initialSendWindow = initialWindow;
    // The server encodes headers without HPACK's dynamic table, so it ignores the size and only has to acknowledge it.
    if (tableSize !== undefined) this.#sender.writer.needsTableSizeUpdate = true;
    this.#sender.sendControl(FrameType.SETTINGS, CONNECTION_STREAM_ID, Buffer.alloc(0), FrameFlag.ACK);
    if (change === 0) return;
    for (const stream of this.#streams.values()) this.#setSendWindow(stream, checkWindow(stream.sendWindow + change));
  }

  onPing(data: Buffer, isAck: boolean): void {
    this.#floodGuard.onOverhead('PING frames');
    if (isAck) this.#listener.onPingAck(data);
    else this.#sender.sendControl(FrameType.PING, CONNECTION_STREAM_ID, Buffer.from(data), FrameFlag.ACK);
  }

  onWindowUpdate(streamId: number, increment: number): void {
    this.#floodGuard.onOverhead('WINDOW_UPDATE frames');
    if (streamId === CONNECTION_STREAM_ID) {
      if (increment === 0) throw protocolError('a WINDOW_UPDATE for the connection has an increment of 0');
      this.#sender.window = checkWindow(this.#sender.window + increment);
      return;
    }
    const stream = this.#find(streamId);
    if (!stream) return;
    const size = stream.sendWindow + increment;
    if (increment === 0) {
      this.#refuse(streamId, Http2ErrorCode.PROTOCOL_ERROR, 'a WINDOW_UPDATE for a stream has an increment of 0');
    } else if (size > MAX_WINDOW) {
      this.#refuse(streamId, Http2ErrorCode.FLOW_CONTROL_ERROR, "a stream's window is too large");
    } else this.#setSendWindow(stream, size);
  }

  onIgnored(): void {
    this.#floodGuard.onOverhead('PRIORITY or other ignored frames');
  }

  schedule(stream: Http2Stream): void {
    this.#sender.schedule(stream);
  }

  /**
   * Gives `length` received bytes back to the connection's window, and grows the stream's window by `increment`, which
   * may be 0.
   */
  releaseWindow(stream: Http2Stream, length: number, increment: number): void {
    if (increment > 0) this.#sender.sendControl(FrameType.WINDOW_UPDATE, stream.id, encodeUint32s(increment));
    this.#releaseConnectionWindow(length);
  }

  onResponseSent(stream: Http2Stream): void {
    if (stream.hasRequestEnded) this.#streams.delete(stream);
    else this.#halfClosed.add(stream);
    stream.finish();
    if (this.#halfClosed.size <= MAX_HALF_CLOSED_STREAMS) return;
    const [oldest] = this.#halfClosed;
    this.#reset((oldest as Http2Stream).id, Http2ErrorCode.NO_ERROR);
  }

  /**
   * Resets each stream whose client has taken too long to read the end of the response, or to end its request. Call it
   * once in each ping interval, because it measures time by counting its calls.
   */
  resetLingering(): void {
    for (const stream of this.#streams.values()) {
      if (stream.countIntervalSinceResponse() < LINGER_INTERVALS) continue;
      this.#reset(stream.id, this.#halfClosed.has(stream) ? Http2ErrorCode.NO_ERROR : Http2ErrorCode.CANCEL);
    }
  }

  /** Aborts at most `max` streams, or all of them, and returns whether none is left. */
  abortStreams(max?: number): boolean {
    for (const stream of this.#streams.values(max)) this.#abort(stream);
    return this.#streams.size === 0;
  }

  /** Opens a stream. `fields` is undefined if the headers were too large, in which case the response is 431. */
  #open(id: number, fields: HeaderField[] | undefined, endsStream: boolean): void {
    this.#lastId = id;
    const problem = fields && checkRequestHeaders(fields);
    if (this.isRefusingStreams) this.#reset(id, Http2ErrorCode.REFUSED_STREAM);
    else if (problem) this.#refuse(id, Http2ErrorCode.PROTOCOL_ERROR, problem);
    else if (this.#streams.size < MAX_STREAMS) this.#accept(id, fields && new RequestHeaders(fields), endsStream);
    else
      this.#refuse(id, Http2ErrorCode.REFUSED_STREAM, `the connection has ${MAX_STREAMS} streams open, a fixed limit`);
  }

  #accept(id: number, headers: RequestHeaders | undefined, endsStream: boolean): void {
    // `parse(Number)` returns `Number(value)`, which is cached on the header field.
    const stream = new Http2Stream(this, id, this.#initialSendWindow, headers?.field('content-length')?.parse(Number));
    this.#streams.add(stream);
    this.lastAcceptedId = id;
    this.#floodGuard.onProgress();
    if (headers) this.#listener.onRequest(stream, headers);
    else {
      const problem = `its headers are over ${MAX_HEADER_LIST_SIZE} bytes, a fixed limit`;
      this.#listener.onStreamError(Http2ErrorCode.REFUSED_STREAM, problem);
      // The response is a 431 and not a reset, but it counts as one, so that a client cannot repeat this without limit.
      this.#floodGuard.onReset();
      stream.end(HEADERS_TOO_LARGE);
    }
    if (endsStream) this.#endRequest(stream);
  }

  #receiveTrailers(streamId: number, fields: HeaderField[] | undefined, endsStream: boolean): void {
    this.#floodGuard.onOverhead('trailers');
    const stream = this.#find(streamId);
    if (!stream) {
      if (this.#resetIds.has(streamId)) return;
      throw new ConnectionError(
        Http2ErrorCode.STREAM_CLOSED,
        `a HEADERS frame is on stream ${streamId}, which is closed`,
      );
    }
    // If the request has already ended, `#endRequest` refuses it for ending twice.
    if (stream.hasRequestEnded || (endsStream && fields && areValidTrailers(fields))) this.#endRequest(stream);
    else this.#refuse(streamId, Http2ErrorCode.PROTOCOL_ERROR, "a request's trailers are malformed");
  }

  #endRequest(stream: Http2Stream): void {
    // `#halfClosed` is nearly always empty, so testing its size below saves a lookup for each request.
    const error = stream.receiveEnd();
    if (error) this.#refuse(stream.id, error, 'a request ends twice, or short of its content-length');
    else if (this.#halfClosed.size > 0 && this.#halfClosed.delete(stream)) this.#streams.delete(stream);
  }

  /** Returns undefined for a stream that is closed, and throws for one that was never opened. */
  #find(id: number): Http2Stream | undefined {
    if (id % 2 === 0 || id > this.#lastId) throw protocolError(`a frame is on stream ${id}, which is not open`);
    return this.#streams.get(id);
  }

  #setSendWindow(stream: Http2Stream, size: number): void {
    stream.sendWindow = size;
    if (stream.canSendData) this.#sender.schedule(stream);
  }

  #releaseConnectionWindow(length: number): void {
    const increment = this.#receiveWindow.consume(length);
    if (increment > 0)
      this.#sender.sendControl(FrameType.WINDOW_UPDATE, CONNECTION_STREAM_ID, encodeUint32s(increment));
  }

  #refuse(id: number, code: Http2ErrorCode, problem: string): void {
    this.#listener.onStreamError(code, problem);
    this.#reset(id, code);
  }

  #reset(id: number, code: Http2ErrorCode): void {
    const stream = this.#streams.get(id);
    if (stream) this.#abort(stream);
    this.#sender.sendControl(FrameType.RST_STREAM, id, encodeUint32s(code));
    this.#floodGuard.onReset();
    if (this.#resetIds.add(id).size <= REMEMBERED_RESETS) return;
    const [oldest] = this.#resetIds;
    this.#resetIds.delete(oldest as number);
  }

  #abort(stream: Http2Stream, wasCancelled = false): void {
    this.#streams.delete(stream);
    this.#halfClosed.delete(stream);
    this.#sender.cancel(stream);
    // Marking the request as ended keeps `finish` from sending a WINDOW_UPDATE for the dead stream.
    stream.hasRequestEnded = true;
    stream.finish(wasCancelled);
  }
}
