import { type ClientHttp2Session, connect, constants, type IncomingHttpHeaders } from 'node:http2';
import { connect as connectSocket } from 'node:net';
import { runPaced } from '../../lib/async/pacing.ts';
import { createStoppingError } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { encodeHeaders } from '../http2/hpack-encoder.ts';
import type { RequestHeaders } from '../http2/request-headers.ts';
import type { ResponseStream } from '../http2/stream.ts';
import { MAX_SESSION_MEMORY_MB } from './options.ts';
import type { Peer } from './peer.ts';
import { rejectCall } from './server-stream.ts';
import { encodeStatusTrailers } from './status.ts';

/*
 * A server may run as several processes. A secondary process serves some methods itself, and relays all other calls
 * to the primary process over a Unix socket, called the relay socket.
 */

/** This header names the original client. It is trusted only on the relay socket, which is private to the server. */
const PEER_HEADER = 'kiln-relayed-peer';
/** A relayed call's headers have already passed the server's limit, so the relay must not impose a lower one. */
const SETTINGS = { maxHeaderListSize: 16 * MiB };
const STOPPING = createStoppingError();
const CLIENT_DISCONNECTED = new Error('the client disconnected');

/** Returns the original client of a call that arrived on the relay socket. */
export function readRelayedPeer(headers: RequestHeaders): Peer {
  const field = headers.field(PEER_HEADER);
  if (!field) throw new Error(`a relayed call has no ${PEER_HEADER} header`);
  return field.parse(decodePeer);
}

function decodePeer(text: string): Peer {
  return JSON.parse(decodeURIComponent(text));
}

/**
 * Forwards the calls of one client connection to another process of the same server, without decoding them. It opens
 * its own connection to that process on first use. Call `close` when the client's connection ends.
 */
export class CallRelay {
  readonly #path: string;
  readonly #peer: string;
  #upstream: ClientHttp2Session | undefined;

  constructor(path: string, peer: Peer) {
    this.#path = path;
    this.#peer = encodeURIComponent(JSON.stringify(peer));
  }

  /** Proxies one call in both directions, with back-pressure. Throws if `node:http2` rejects the headers. */
  forward(stream: ResponseStream, headers: RequestHeaders): undefined {
    // Aborting a request's signal makes `node:http2` reset the stream with CANCEL, as the original client did.
    const cancellation = new AbortController();
    const upstreamCall = this.#getConnection().request(
      { ...headers.toObject(), [PEER_HEADER]: this.#peer },
      { endStream: false, signal: cancellation.signal },
    );
    stream.listener = {
      onData: (bytes, start, end) =>
        // The bytes are copied because they are valid only during this callback.
        upstreamCall.write(Buffer.from(bytes.subarray(start, end)), () => stream.consume(end - start)),
      onEnd: () => upstreamCall.end(),
      onDrain: () => upstreamCall.resume(),
      onClose: (wasCancelled) => {
        if (upstreamCall.closed) upstreamCall.destroy();
        else if (wasCancelled) runPaced(() => cancellation.abort(CLIENT_DISCONNECTED));
        // Destroying without an error would end the request normally, and a partial request would look complete.
        else runPaced(() => upstreamCall.destroy(CLIENT_DISCONNECTED));
      },
    };

    let hasResponded = false;
    let trailers: Buffer | undefined;
    // If the upstream call ends without trailers, the other process has gone away.
    const finish = (): void => {
      if (hasResponded) stream.end(trailers ?? encodeStatusTrailers(STOPPING));
      else rejectCall(stream, STOPPING);
    };
    upstreamCall.on('response', (response, flags) => {
      hasResponded = true;
      if (flags & constants.NGHTTP2_FLAG_END_STREAM) stream.end(encodeReceived(response));
      else stream.respond(encodeReceived(response));
    });
    upstreamCall.on('data', (chunk: Buffer) => {
      if (!stream.write(chunk)) upstreamCall.pause();
    });
    upstreamCall.on('trailers', (received) => {
      trailers = encodeReceived(received);
    });
    for (const event of ['end', 'error', 'close']) upstreamCall.on(event, finish);
  }

  close(): void {
    // This waits behind the ends of the connection's calls, so that their cancellations are passed on.
    runPaced(() => this.#upstream?.destroy());
  }

  #getConnection(): ClientHttp2Session {
    if (this.#upstream && !this.#upstream.closed && !this.#upstream.destroyed) return this.#upstream;
    // The URL only supplies the scheme and a default authority. The connection goes to the Unix socket.
    // The connection's errors are ignored here because each of its calls fails too, and `forward` handles that.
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
