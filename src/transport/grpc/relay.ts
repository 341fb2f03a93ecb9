import { type ClientHttp2Session, connect, constants, type IncomingHttpHeaders } from 'node:http2';
import { connect as connectSocket } from 'node:net';
import { Code, KilnError } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { encodeHeaders } from '../http2/hpack-encoder.ts';
import type { RequestHeaders } from '../http2/request-headers.ts';
import type { ResponseStream } from '../http2/stream.ts';
import { MAX_SESSION_MEMORY_MB } from './options.ts';
import type { Peer } from './peer.ts';
import { rejectCall } from './server-stream.ts';
import { encodeStatusTrailers } from './status.ts';

/** It is believed only on the socket for relays, which nothing but the server's own processes can open. */
const PEER_HEADER = 'kiln-relayed-peer';
const SETTINGS = { maxHeaderListSize: 16 * MiB };
const STOPPING = new KilnError(Code.UNAVAILABLE, 'the server is stopping');
const CLIENT_DISCONNECTED = new Error('the caller left');

export function readRelayedPeer(headers: RequestHeaders): Peer {
  const field = headers.field(PEER_HEADER);
  if (!field) throw new Error(`a relayed call has no ${PEER_HEADER} header`);
  return field.parse(decodePeer);
}

function decodePeer(text: string): Peer {
  return JSON.parse(decodeURIComponent(text));
}

/** Passes calls of one connection on to another process, unread, over a connection that ends when theirs does. */
export class CallRelay {
  readonly #path: string;
  readonly #peer: string;
  #upstream: ClientHttp2Session | undefined;

  constructor(path: string, peer: Peer) {
    this.#path = path;
    this.#peer = encodeURIComponent(JSON.stringify(peer));
  }

  forward(stream: ResponseStream, headers: RequestHeaders): undefined {
    const upstreamCall = this.#getConnection().request(
      { ...headers.toObject(), [PEER_HEADER]: this.#peer },
      { endStream: false },
    );
    stream.listener = {
      onData: (bytes, start, end) =>
        upstreamCall.write(Buffer.from(bytes.subarray(start, end)), () => stream.consume(end - start)),
      onEnd: () => upstreamCall.end(),
      onDrain: () => upstreamCall.resume(),
      // Closing without an error would end the request first, and a part of it would pass for the whole.
      onClose: () => upstreamCall.destroy(upstreamCall.closed ? undefined : CLIENT_DISCONNECTED),
    };

    let hasResponded = false;
    let trailers: Buffer | undefined;
    const finish = (): void => {
      if (hasResponded) stream.end(trailers ?? encodeStatusTrailers(STOPPING));
      else rejectCall(stream, STOPPING);
    };
    upstreamCall.on('response', (response, flags) => {
      hasResponded = true;
      if (flags & constants.NGHTTP2_FLAG_END_STREAM) stream.end(encodeReceived(response));
      else stream.respond(encodeReceived(response));
    });
    upstreamCall.on('data', (chunk: Buffer) => stream.write(chunk) || upstreamCall.pause());
    upstreamCall.on('trailers', (received) => {
      trailers = encodeReceived(received);
    });
    for (const event of ['end', 'error', 'close']) upstreamCall.on(event, finish);
  }

  close(): void {
    this.#upstream?.destroy();
  }

  #getConnection(): ClientHttp2Session {
    if (this.#upstream && !this.#upstream.closed && !this.#upstream.destroyed) return this.#upstream;
    this.#upstream = connect('http://localhost', {
      createConnection: () => connectSocket(this.#path),
      maxSessionMemory: MAX_SESSION_MEMORY_MB,
      settings: SETTINGS,
    }).on('error', () => {});
    return this.#upstream;
  }
}

function encodeReceived(headers: IncomingHttpHeaders): Buffer {
  return encodeHeaders(Object.entries(headers).map(([name, value]) => [name, String(value)]));
}
