import { connect } from 'node:net';

/*
 * gRPC on a bare socket, for a load generator that must cost less than the servers it shares two cores with. It sends
 * plain headers and reads none, so an answer is judged by its messages alone.
 */

const [DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE] = [0, 1, 3, 4, 6, 7, 8];
const [END_STREAM, ACK, END_HEADERS] = [1, 1, 4];
const [INITIAL_WINDOW_SIZE, MAX_FRAME_SIZE] = [4, 5];
const FIRST_WINDOW = 65_535;
const OWN_WINDOW = 2 ** 30;
/** Every socket reads into this, so whoever keeps bytes copies them. */
const INBOX = Buffer.alloc(2 ** 19);

export class WireClient {
  #socket;
  #streams = new Map();
  #nextId = 1;
  #unread = Buffer.alloc(0);
  #sending = new Set();
  #peer = { window: FIRST_WINDOW, streamWindow: FIRST_WINDOW, frameSize: 16_384 };
  #unreturned = 0;
  #isCorked = false;

  /** `address` is `HOST:PORT`. A small `window` makes a slow reader, since none of it is ever given back. */
  constructor(address, { window = OWN_WINDOW } = {}) {
    const { hostname: host, port } = new URL(`http://${address}`);
    const callback = (length) => void this.#read(INBOX.subarray(0, length));
    this.#socket = connect({ host, port, noDelay: true, onread: { buffer: INBOX, callback } });
    this.#socket
      .on('error', (error) => this.#failAll(error))
      .on('close', () => this.#failAll(new Error('the connection closed')));
    this.#socket.write('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
    this.#frame(SETTINGS, 0, 0, Buffer.concat([Buffer.of(0, INITIAL_WINDOW_SIZE), uint32(window)]));
    this.#frame(WINDOW_UPDATE, 0, 0, uint32(OWN_WINDOW));
  }

  /** Sends `parts`, which are framed messages. `onData` is lent the answer's bytes as they come. */
  call(headers, parts, onData) {
    return new Promise((resolve, reject) => {
      const stream = { id: this.#nextId, parts: [...parts], window: this.#peer.streamWindow, onData, resolve, reject };
      this.#nextId += 2;
      this.#streams.set(stream.id, stream);
      this.#frame(HEADERS, END_HEADERS, stream.id, headers);
      this.#sending.add(stream);
      this.#send();
    });
  }

  /** Resolves to the last message of the answer, or to nothing if the server refused. */
  async ask(headers, parts) {
    const pieces = [];
    await this.call(headers, parts, (data) => pieces.push(Buffer.from(data)));
    return [...messagesIn(pieces.length === 1 ? pieces[0] : Buffer.concat(pieces))].at(-1);
  }

  close() {
    this.#socket.destroy();
  }

  #send() {
    const peer = this.#peer;
    for (const stream of this.#sending) {
      while (stream.parts.length > 0) {
        const [part] = stream.parts;
        const length = Math.min(part.length, peer.frameSize, peer.window, stream.window);
        if (length <= 0) break;
        if (length === part.length) stream.parts.shift();
        else stream.parts[0] = part.subarray(length);
        peer.window -= length;
        stream.window -= length;
        this.#frame(DATA, stream.parts.length === 0 ? END_STREAM : 0, stream.id, part.subarray(0, length));
      }
      if (stream.parts.length === 0) this.#sending.delete(stream);
    }
  }

  #frame(type, flags, id, payload) {
    const head = Buffer.allocUnsafe(9);
    head.writeUInt32BE(((payload.length << 8) | type) >>> 0);
    head[4] = flags;
    head.writeUInt32BE(id, 5);
    if (!this.#isCorked) {
      this.#isCorked = true;
      this.#socket.cork();
      setImmediate(() => {
        this.#isCorked = false;
        this.#socket.uncork();
      });
    }
    this.#socket.write(head);
    this.#socket.write(payload);
  }

  #read(more) {
    let data = more;
    while (this.#unread.length > 0 && data.length > 0) {
      const wanted = this.#unread.length < 9 ? 9 : 9 + this.#unread.readUIntBE(0, 3);
      const taken = data.subarray(0, wanted - this.#unread.length);
      data = data.subarray(taken.length);
      this.#unread = this.#takeFrames(Buffer.concat([this.#unread, taken]));
    }
    if (data.length > 0) this.#unread = Buffer.from(this.#takeFrames(data));
  }

  /** Returns what is left. */
  #takeFrames(data) {
    let at = 0;
    for (let end; at + 9 <= data.length; at = end) {
      end = at + 9 + data.readUIntBE(at, 3);
      if (end > data.length) break;
      this.#take(data[at + 3], data[at + 4], data.readUInt32BE(at + 5), data.subarray(at + 9, end));
    }
    return data.subarray(at);
  }

  #take(type, flags, id, payload) {
    const stream = this.#streams.get(id);
    if (type === DATA) {
      this.#unreturned += payload.length;
      if (this.#unreturned > OWN_WINDOW / 2) {
        this.#frame(WINDOW_UPDATE, 0, 0, uint32(this.#unreturned));
        this.#unreturned = 0;
      }
      stream?.onData(payload);
    } else if (type === WINDOW_UPDATE) {
      if (id === 0 || stream) (stream ?? this.#peer).window += payload.readUInt32BE();
      this.#send();
    } else if (type === SETTINGS && !(flags & ACK)) this.#applySettings(payload);
    else if (type === PING && !(flags & ACK)) this.#frame(PING, ACK, 0, Buffer.from(payload));
    else if (type === GOAWAY) this.#failAll(new Error('the server ended the connection'));
    if (!stream || !(type === RST_STREAM || (type <= HEADERS && flags & END_STREAM))) return;
    this.#streams.delete(id);
    if (this.#sending.delete(stream) && type !== RST_STREAM) this.#frame(RST_STREAM, 0, id, uint32(0));
    stream.resolve();
  }

  #applySettings(payload) {
    for (let at = 0; at < payload.length; at += 6) {
      const [name, value] = [payload.readUInt16BE(at), payload.readUInt32BE(at + 2)];
      if (name === MAX_FRAME_SIZE) this.#peer.frameSize = value;
      if (name !== INITIAL_WINDOW_SIZE) continue;
      for (const stream of this.#streams.values()) stream.window += value - this.#peer.streamWindow;
      this.#peer.streamWindow = value;
    }
    this.#frame(SETTINGS, ACK, 0, Buffer.alloc(0));
    this.#send();
  }

  #failAll(error) {
    for (const { reject } of this.#streams.values()) reject(error);
    this.#streams.clear();
  }
}

/** The header block of a method's calls. */
export function headersFor({ parent, name }, more) {
  const fields = {
    ...{ ':method': 'POST', ':scheme': 'http', ':path': `/${parent.typeName}/${name}`, ':authority': 'localhost' },
    ...{ 'content-type': 'application/grpc', te: 'trailers', ...more },
  };
  const literal = (text) => [...(text.length < 127 ? [text.length] : [127, text.length - 127]), ...Buffer.from(text)];
  return Buffer.from(Object.entries(fields).flatMap(([name, value]) => [0, ...literal(name), ...literal(value)]));
}

export function* messagesIn(bytes) {
  for (let at = 0; at < bytes.length; at += 5 + bytes.readUInt32BE(at + 1))
    yield bytes.subarray(at + 5, at + 5 + bytes.readUInt32BE(at + 1));
}

function uint32(value) {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value);
  return bytes;
}
