import {
  type ClientHttp2Session,
  connect,
  constants,
  type IncomingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from 'node:http2';
import { connect as connectSocket } from 'node:net';
import { MiB } from '../core/units.ts';
import type { Peer } from './peer.ts';

/** It is believed only on the socket for relays, which nothing but the server's own processes can open. */
const PEER_HEADER = 'kiln-relayed-peer';
const SETTINGS = { maxHeaderListSize: 16 * MiB };

export function relayedPeer(headers: IncomingHttpHeaders): Peer {
  return JSON.parse(decodeURIComponent(String(headers[PEER_HEADER])));
}

/** Passes calls of one connection on to another process, unread, over a connection that ends when theirs does. */
export class Relay {
  readonly #path: string;
  readonly #peer: string;
  #upstream: ClientHttp2Session | undefined;

  constructor(path: string, session: ServerHttp2Session, peer: Peer) {
    this.#path = path;
    this.#peer = encodeURIComponent(JSON.stringify(peer));
    session.once('close', () => this.#upstream?.destroy());
  }

  pass(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): undefined {
    const onward = this.#connection().request({ ...headers, [PEER_HEADER]: this.#peer });
    let trailers: IncomingHttpHeaders = { 'grpc-status': '14', 'grpc-message': 'the server is stopping' };
    const respond = (given: IncomingHttpHeaders, endStream: boolean): void => {
      if (!stream.closed && !stream.destroyed && !stream.headersSent)
        stream.respond(given, { endStream, waitForTrailers: !endStream });
    };
    onward.on('error', () => {});
    onward.on('response', (given, flags) => respond(given, (flags & constants.NGHTTP2_FLAG_END_STREAM) !== 0));
    onward.on('trailers', (given) => (trailers = given));
    onward.on('close', () => {
      respond({ 'content-type': 'application/grpc', ...trailers }, true);
      stream.resume().end();
    });
    stream.on('wantTrailers', () => stream.destroyed || stream.sendTrailers(trailers));
    // A stream that is reset ends too, which must not pass for the end of a request.
    stream.on('end', () => stream.closed || onward.end());
    stream.on('close', () => onward.destroy(new Error('the caller left')));
    stream.pipe(onward, { end: false }).pipe(stream);
  }

  #connection(): ClientHttp2Session {
    if (this.#upstream && !this.#upstream.closed && !this.#upstream.destroyed) return this.#upstream;
    const options = { createConnection: () => connectSocket(this.#path), maxSessionMemory: 4096, settings: SETTINGS };
    this.#upstream = connect('http://localhost', options).on('error', () => {});
    return this.#upstream;
  }
}
