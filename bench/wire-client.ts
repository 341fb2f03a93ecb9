// A gRPC client on a bare socket. The load generator shares the machine with the server, so it must cost less CPU than
// the server does. The settings, flow control and headers are those of grpc-java, which Bazel uses.
import { readFileSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { type ClientFrameHandler, ClientFrameReader, ClientFrameWriter, encodeUint32, Flag, Frame } from './frames.ts';
import { type CallStatus, HeaderEncoder, type RequestHeader, StatusDecoder } from './hpack.ts';

const Setting = { TABLE_SIZE: 1, ENABLE_PUSH: 2, MAX_STREAMS: 3, WINDOW: 4, MAX_FRAME_SIZE: 5, MAX_HEADER_LIST: 6 };
const PROTOCOL_WINDOW = 65_535;
export const INITIAL_WINDOW = 2 ** 20;
const MAX_WINDOW = 8 * 2 ** 20;
const PING_INTERVAL_MS = 100;
const SILENCE_LIMIT_MS = 120_000;
const CANCEL = 8;
const EMPTY = Buffer.alloc(0);
/** Every socket reads into this buffer, so bytes that are kept must be copied. */
const READ_BUFFER = Buffer.alloc(2 ** 19);

export interface WireClientOptions {
  /** Turns TLS on, and gives the path of the certificate to trust. */
  readonly tls?: string;
  /** Applies Huffman coding to request headers. */
  readonly huffman?: boolean;
  /** Makes the client receive one flow-control window of data, and never send WINDOW_UPDATE for it. */
  readonly stalls?: boolean;
}

export interface WireResponse extends CallStatus {
  body: Buffer;
}

/** Receives a response's bytes as they arrive. They are valid only during the call. */
export type DataListener = (data: Buffer) => void;

interface Stream {
  readonly id: number;
  /** The request, which has been sent up to `partOffset` in the part at `partIndex`. */
  readonly parts: readonly Buffer[];
  partIndex: number;
  partOffset: number;
  /** How many more bytes the server allows this stream to send. */
  window: number;
  /** The bytes received since this stream's last WINDOW_UPDATE. */
  unacknowledged: number;
  readonly onData: DataListener | undefined;
  readonly response: WireResponse;
  bodyLength: number;
  readonly resolve: (response: WireResponse) => void;
  readonly reject: (error: Error) => void;
}

/** One HTTP/2 connection. It does not reconnect: once it has failed, every call rejects. */
export class WireClient {
  readonly #socket: Socket;
  readonly #writer: ClientFrameWriter;
  readonly #encoder: HeaderEncoder;
  readonly #decoder = new StatusDecoder();
  /** The open streams by id. A `Map` with this much turnover keeps ended streams alive into V8's old generation. */
  #streams: Record<number, Stream> = Object.create(null);
  /** The streams that wait for flow control to send the rest of their requests. */
  readonly #blocked = new Set<Stream>();
  #nextId = 3;
  #failure: Error | undefined;
  readonly #server = { window: PROTOCOL_WINDOW, streamWindow: PROTOCOL_WINDOW, frameSize: 16_384 };
  readonly #stalls: boolean;
  #window = INITIAL_WINDOW;
  #unacknowledged = 0;
  #ping = { isPending: false, sentAt: 0, bytesSince: 0 };

  /** Connects to `address`, which is `HOST:PORT`. */
  constructor(address: string, { tls, huffman = false, stalls = false }: WireClientOptions = {}) {
    const { hostname, port } = new URL(`http://${address}`);
    const reader = new ClientFrameReader(this.#onFrame);
    const onRead = (length: number) => {
      reader.read(READ_BUFFER.subarray(0, length));
      return true;
    };
    const options = { host: hostname, port: Number(port), onread: { buffer: READ_BUFFER, callback: onRead } };
    this.#socket = tls ? connectTls({ ...options, ca: readFileSync(tls), ALPNProtocols: ['h2'] }) : connect(options);
    this.#socket
      .setNoDelay()
      .setTimeout(SILENCE_LIMIT_MS)
      .on('timeout', () => {
        if (this.#openStreams().length > 0) this.#fail(new Error(`${address} is not answering`));
      })
      .on('error', (error) => this.#fail(error))
      .on('close', () => this.#fail(new Error(`the connection to ${address} closed`)));
    this.#writer = new ClientFrameWriter(this.#socket);
    this.#encoder = new HeaderEncoder({ huffman });
    this.#stalls = stalls;

    this.#socket.write('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
    this.#sendSettings([
      [Setting.ENABLE_PUSH, 0],
      [Setting.MAX_STREAMS, 0],
      [Setting.WINDOW, INITIAL_WINDOW],
      [Setting.MAX_HEADER_LIST, 8192],
    ]);
    this.#writer.write(Frame.WINDOW_UPDATE, 0, 0, encodeUint32(INITIAL_WINDOW - PROTOCOL_WINDOW));
  }

  /**
   * Sends `parts`, which together are length-prefixed messages, and resolves to the response whatever its status. If
   * `onData` is given, it receives the response's bytes, and `body` is empty.
   */
  call(fields: readonly RequestHeader[], parts: readonly Buffer[], onData?: DataListener): Promise<WireResponse> {
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(this.#failure);
      const stream: Stream = {
        id: this.#nextId,
        parts,
        partIndex: 0,
        partOffset: 0,
        window: this.#server.streamWindow,
        unacknowledged: 0,
        onData,
        response: { status: -1, statusMessage: 'the stream ended with no status', body: EMPTY },
        bodyLength: 0,
        resolve,
        reject,
      };
      this.#nextId += 2;
      this.#streams[stream.id] = stream;
      this.#writer.write(Frame.HEADERS, Flag.END_HEADERS, stream.id, this.#encoder.encode(fields));
      if (!this.#sendData(stream)) this.#blocked.add(stream);
    });
  }

  /** Cancels every call in progress, as Bazel does when it is interrupted. Their promises never settle. */
  cancelCalls(): void {
    for (const { id } of this.#openStreams()) this.#writer.write(Frame.RST_STREAM, 0, id, encodeUint32(CANCEL));
    this.#streams = Object.create(null);
    this.#blocked.clear();
  }

  close(): void {
    this.#socket.destroy();
  }

  /** Sends as much of a request as flow control allows, and returns whether that was all of it. */
  #sendData(stream: Stream): boolean {
    const server = this.#server;
    while (stream.partIndex < stream.parts.length) {
      const part = stream.parts[stream.partIndex] as Buffer;
      const length = Math.min(part.length - stream.partOffset, server.frameSize, server.window, stream.window);
      if (length <= 0) return false;
      const payload = length === part.length ? part : part.subarray(stream.partOffset, stream.partOffset + length);
      server.window -= length;
      stream.window -= length;
      stream.partOffset += length;
      if (stream.partOffset === part.length) {
        stream.partIndex++;
        stream.partOffset = 0;
      }
      const flags = stream.partIndex === stream.parts.length ? Flag.END_STREAM : 0;
      this.#writer.write(Frame.DATA, flags, stream.id, payload);
    }
    return true;
  }

  #openStreams(): Stream[] {
    return Object.values(this.#streams);
  }

  #resumeBlocked(): void {
    for (const stream of this.#blocked) if (this.#sendData(stream)) this.#blocked.delete(stream);
  }

  readonly #onFrame: ClientFrameHandler = (type, flags, id, payload) => {
    const stream = this.#streams[id];
    switch (type) {
      case Frame.DATA:
        if (flags & Flag.PADDED) return this.#fail(new Error('the generator cannot read padded frames'));
        if (stream?.onData) stream.onData(payload);
        else if (stream) appendToBody(stream, payload);
        if (!this.#stalls) this.#acknowledge(stream, payload.length);
        if (stream && flags & Flag.END_STREAM) this.#finish(stream);
        return;
      case Frame.HEADERS:
        if ((flags & ~Flag.END_STREAM) !== Flag.END_HEADERS)
          return this.#fail(new Error(`the generator cannot read a HEADERS frame with the flags ${flags}`));
        this.#decoder.decode(payload, stream?.response ?? {});
        if (stream && flags & Flag.END_STREAM) this.#finish(stream);
        return;
      case Frame.RST_STREAM:
        if (!stream) return;
        stream.response.statusMessage = `the stream was reset with code ${payload.readUInt32BE()}`;
        this.#blocked.delete(stream);
        return this.#finish(stream);
      case Frame.WINDOW_UPDATE:
        if (id === 0) this.#server.window += payload.readUInt32BE();
        else if (stream) stream.window += payload.readUInt32BE();
        return this.#resumeBlocked();
      case Frame.SETTINGS:
        return flags & Flag.ACK ? undefined : this.#applySettings(payload);
      case Frame.PING:
        return flags & Flag.ACK ? this.#growWindow() : this.#writer.write(Frame.PING, Flag.ACK, 0, payload);
      case Frame.GOAWAY:
        return this.#fail(new Error(`the server sent GOAWAY ${payload.readUInt32BE(4)} ${payload.subarray(8)}`));
    }
  };

  #finish(stream: Stream): void {
    const { id, response, bodyLength } = stream;
    delete this.#streams[id];
    if (this.#blocked.delete(stream)) this.#writer.write(Frame.RST_STREAM, 0, id, encodeUint32(CANCEL));
    if (bodyLength < response.body.length) response.body = response.body.subarray(0, bodyLength);
    stream.resolve(response);
  }

  /** Sends WINDOW_UPDATE once half of a window is used, and pings to learn how much data arrives in a round trip. */
  #acknowledge(stream: Stream | undefined, length: number): void {
    this.#unacknowledged += length;
    if (this.#unacknowledged >= this.#window / 2) {
      this.#writer.write(Frame.WINDOW_UPDATE, 0, 0, encodeUint32(this.#unacknowledged));
      this.#unacknowledged = 0;
    }
    if (stream) stream.unacknowledged += length;
    if (stream && stream.unacknowledged >= this.#window / 2) {
      this.#writer.write(Frame.WINDOW_UPDATE, 0, stream.id, encodeUint32(stream.unacknowledged));
      stream.unacknowledged = 0;
    }
    if (!this.#ping.isPending && Date.now() - this.#ping.sentAt >= PING_INTERVAL_MS) {
      this.#ping = { isPending: true, sentAt: Date.now(), bytesSince: 0 };
      this.#writer.write(Frame.PING, 0, 0, Buffer.alloc(8));
    }
    this.#ping.bytesSince += length;
  }

  /** Raises the windows to twice what arrived during the last ping. */
  #growWindow(): void {
    this.#ping.isPending = false;
    const window = Math.min(2 * this.#ping.bytesSince, MAX_WINDOW);
    if (window <= this.#window) return;
    this.#writer.write(Frame.WINDOW_UPDATE, 0, 0, encodeUint32(window - this.#window));
    this.#sendSettings([[Setting.WINDOW, window]]);
    this.#window = window;
  }

  #sendSettings(settings: readonly [id: number, value: number][]): void {
    const parts = settings.flatMap(([id, value]) => [Buffer.of(0, id), encodeUint32(value)]);
    this.#writer.write(Frame.SETTINGS, 0, 0, Buffer.concat(parts));
  }

  #applySettings(payload: Buffer): void {
    for (let offset = 0; offset < payload.length; offset += 6) {
      const setting = payload.readUInt16BE(offset);
      const value = payload.readUInt32BE(offset + 2);
      if (setting === Setting.TABLE_SIZE) this.#encoder.limitTable(value);
      if (setting === Setting.MAX_FRAME_SIZE) this.#server.frameSize = value;
      if (setting !== Setting.WINDOW) continue;
      for (const stream of this.#openStreams()) stream.window += value - this.#server.streamWindow;
      this.#server.streamWindow = value;
    }
    this.#writer.write(Frame.SETTINGS, Flag.ACK, 0, EMPTY);
    this.#resumeBlocked();
  }

  #fail(error: Error): void {
    this.#failure ??= error;
    for (const { reject } of this.#openStreams()) reject(error);
    this.#streams = Object.create(null);
    this.#socket.destroy();
  }
}

/** Most responses are one message, so the first message's length prefix gives the size of the buffer. */
function appendToBody(stream: Stream, payload: Buffer): void {
  const { response, bodyLength } = stream;
  const needed = bodyLength + payload.length;
  if (needed > response.body.length) {
    const guess = bodyLength === 0 && payload.length >= 5 ? 5 + payload.readUInt32BE(1) : 2 * bodyLength;
    const body = Buffer.allocUnsafe(Math.max(needed, guess));
    if (bodyLength > 0) response.body.copy(body, 0, 0, bodyLength);
    response.body = body;
  }
  response.body.set(payload, bodyLength);
  stream.bodyLength = needed;
}
