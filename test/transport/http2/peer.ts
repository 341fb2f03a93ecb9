import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { encodeUint32s, FrameFlag, FrameType, PREFACE, SettingId } from '../../../src/transport/http2/frames.ts';
import { HpackDecoder } from '../../../src/transport/http2/hpack-decoder.ts';
import { encodeHeaders } from '../../../src/transport/http2/hpack-encoder.ts';
import { Http2Server } from '../../../src/transport/http2/server.ts';
import { ManualClock } from '../../support/clock.ts';
import { thisTest } from '../../support/scope.ts';
import { recordingLog } from '../../support/server.ts';

export const OK = encodeHeaders([[':status', '200']]);
const NO_BYTES = Buffer.alloc(0);

export function frame(type, flags, streamId, payload = NO_BYTES) {
  const header = Buffer.alloc(9);
  header.writeUIntBE(payload.length, 0, 3);
  header[3] = type;
  header[4] = flags;
  header.writeUInt32BE(streamId, 5);
  return Buffer.concat([header, payload]);
}

export const requestBlock = (path, more = []) =>
  encodeHeaders([[':method', 'POST'], [':scheme', 'http'], [':path', path], ...more]);

/** A HEADERS frame that leaves the request open. */
export const open = (id, path, more) => frame(FrameType.HEADERS, FrameFlag.END_HEADERS, id, requestBlock(path, more));
/** A whole request with no body. */
export const request = (id, path, more) =>
  frame(FrameType.HEADERS, FrameFlag.END_HEADERS | FrameFlag.END_STREAM, id, requestBlock(path, more));
export const data = (id, bytes, flags = 0) => frame(FrameType.DATA, flags, id, Buffer.from(bytes));
export const reset = (id) => frame(FrameType.RST_STREAM, 0, id, encodeUint32s(8));
export const windowUpdate = (id, increment) => frame(FrameType.WINDOW_UPDATE, 0, id, encodeUint32s(increment));
export const setting = (name, value) =>
  frame(FrameType.SETTINGS, 0, 0, Buffer.concat([Buffer.of(0, name), encodeUint32s(value)]));
export const initialWindow = (size) => setting(SettingId.INITIAL_WINDOW_SIZE, size);
export const GREETING = Buffer.concat([PREFACE, frame(FrameType.SETTINGS, 0, 0)]);

/** A header block of any size, as a HEADERS frame and CONTINUATION frames. */
export function continued(id, block, size = 16_384) {
  const frames = [];
  for (let at = 0; at < block.length; at += size) {
    const flags = (at === 0 ? FrameFlag.END_STREAM : 0) | (at + size >= block.length ? FrameFlag.END_HEADERS : 0);
    frames.push(frame(at === 0 ? FrameType.HEADERS : FrameType.CONTINUATION, flags, id, block.subarray(at, at + size)));
  }
  return frames;
}

export const repeat = (count, make) => Buffer.concat(Array.from({ length: count }, (_, index) => make(index)));

/** `/bytes/N` answers with N bytes, `/echo` returns its body, and `/hold` neither reads nor answers. */
export function application(stream, headers) {
  const [, action, size] = headers.get(':path').split('/');
  if (action === 'hold') return;
  stream.respond(OK);
  if (action !== 'echo') {
    stream.write(Buffer.alloc(Number(size) || 0, 'kiln'));
    stream.end();
    return;
  }
  stream.listener = {
    onData: (bytes, start, end) => stream.write(Buffer.from(bytes.subarray(start, end))) && stream.consume(),
    onEnd: () => stream.end(),
    onDrain: () => stream.consume(),
    onClose() {},
  };
}

/** Starts an HTTP/2 server on loopback. Its clock is manual, so no token bucket refills until a test advances it. */
export async function transportServer({ onRequest = application, tls, ...options } = {}) {
  const clock = new ManualClock();
  const { log, logged } = recordingLog();
  const server = new Http2Server({ log, clock, ...options });
  const requests = [];
  const sockets = [];
  const accept = server.createAcceptor(tls && { current: tls, onChange() {} }, (socket) => {
    sockets.push(socket);
    return {
      onRequest(stream, headers) {
        requests.push({ stream, headers });
        onRequest(stream, headers);
      },
      onClose() {},
    };
  });
  const listener = createServer({ pauseOnConnect: true }, accept);
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  thisTest.defer(() => {
    listener.close();
    return server.close(0, AbortSignal.abort());
  });
  const { port } = listener.address();
  return { server, port, clock, logged, requests, sockets, connect: (greeting) => new RawPeer(port, greeting) };
}

/** A client that sends exactly the bytes that it is given, and keeps each frame that it gets. */
export class RawPeer {
  frames = [];
  #unread = NO_BYTES;
  #pings = 0;
  #onChange = () => {};

  constructor(port, greeting = GREETING) {
    this.socket = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
    this.closed = new Promise((resolve) => this.socket.on('close', resolve));
    this.socket.on('data', (chunk) => this.#read(chunk)).on('close', () => this.#onChange());
    thisTest.defer(() => this.socket.destroy());
    this.send(greeting);
  }

  send(...frames) {
    this.socket.write(Buffer.concat(frames));
    return this;
  }

  /** Resolves to the first frame, past or future, that passes `test`. */
  async until(test) {
    for (let index = 0; ; index++) {
      while (index === this.frames.length) {
        if (this.socket.destroyed) throw new Error('the connection closed first');
        await new Promise((resolve) => (this.#onChange = resolve));
      }
      if (test(this.frames[index])) return this.frames[index];
    }
  }

  /** Resolves once the server has read all that was sent, and its first batch of responses has arrived. */
  async settle() {
    // The answer to a ping goes ahead of the rest of its batch, so it takes a second ping to see that batch.
    for (const _ of [1, 2]) {
      const payload = encodeUint32s(0, ++this.#pings);
      this.send(frame(FrameType.PING, 0, 0, payload));
      await this.until((each) => each.type === FrameType.PING && each.payload.equals(payload));
    }
  }

  ofType(type) {
    return this.frames.filter((each) => each.type === type);
  }

  /** The DATA that a stream has had so far. */
  received(id) {
    return Buffer.concat(this.ofType(FrameType.DATA).flatMap((each) => (each.id === id ? [each.payload] : [])));
  }

  async body(id) {
    await this.until((each) => each.id === id && each.endsStream);
    return this.received(id);
  }

  async headers(id) {
    const { payload } = await this.until((each) => each.id === id && each.type === FrameType.HEADERS);
    const fields = new HpackDecoder().decode(payload, 0, payload.length);
    return Object.fromEntries(fields.map(({ name, value }) => [name, value]));
  }

  async resetCode(id) {
    return (await this.until((each) => each.id === id && each.type === FrameType.RST_STREAM)).payload.readUInt32BE();
  }

  /** Resolves to the first GOAWAY, or the first after `skipped` others. */
  async goaway(skipped = 0) {
    let seen = 0;
    const { payload } = await this.until(({ type }) => type === FrameType.GOAWAY && seen++ === skipped);
    return { lastId: payload.readUInt32BE(), code: payload.readUInt32BE(4), text: payload.toString('utf8', 8) };
  }

  async answerPing() {
    const { payload } = await this.until(({ type, flags }) => type === FrameType.PING && flags === 0);
    this.send(frame(FrameType.PING, FrameFlag.ACK, 0, payload));
  }

  #read(chunk) {
    let bytes = Buffer.concat([this.#unread, chunk]);
    while (bytes.length >= 9 && bytes.length >= 9 + bytes.readUIntBE(0, 3)) {
      const end = 9 + bytes.readUIntBE(0, 3);
      const [type, flags] = bytes.subarray(3, 5);
      const endsStream = type <= FrameType.HEADERS && (flags & FrameFlag.END_STREAM) !== 0;
      this.frames.push({ type, flags, endsStream, id: bytes.readUInt32BE(5), payload: bytes.subarray(9, end) });
      bytes = bytes.subarray(end);
    }
    this.#unread = bytes;
    this.#onChange();
  }
}
