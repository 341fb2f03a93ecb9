import type { TLSSocket } from 'node:tls';
import { isLoopback } from '../../lib/net/hosts.ts';
import type { RequestInfo } from '../admission/request-context.ts';
import type { RequestHeaders } from '../http2/request-headers.ts';

/** The client at the other end of a connection. */
export interface Peer {
  /** The IP address without the port, or `unix` for a Unix socket. */
  readonly address: string;
  readonly isLocal: boolean;
  /** The common name of the client's certificate, if it used mutual TLS. */
  readonly clientCertName?: string;
}

export function identifyPeer(
  socket: Partial<Pick<TLSSocket, 'authorized' | 'getPeerCertificate' | 'remoteAddress'>>,
  isUnix: boolean,
): Peer {
  const certificate = socket.authorized ? socket.getPeerCertificate?.() : undefined;
  // A TCP connection that has just broken has no address.
  const address = isUnix ? 'unix' : (socket.remoteAddress ?? '');
  return { address, isLocal: isUnix || isLoopback(address), clientCertName: certificate?.subject?.CN?.toString() };
}

/** Presents a gRPC call's headers and peer to admission control. */
export class GrpcRequestInfo implements RequestInfo {
  readonly #headers: RequestHeaders;
  readonly #peer: Peer;

  constructor(headers: RequestHeaders, peer: Peer) {
    this.#headers = headers;
    this.#peer = peer;
  }

  header(name: string): string | undefined {
    return this.#headers.get(name);
  }

  parseHeader<T>(name: string, parser: (value: string) => T): T | undefined {
    // A proxy may send `host` in place of `:authority`.
    const field = this.#headers.field(name) ?? (name === ':authority' ? this.#headers.field('host') : undefined);
    return field?.parse(parser);
  }

  peerAddress(): string {
    return this.#peer.address;
  }

  isLocal(): boolean {
    return this.#peer.isLocal;
  }

  clientCertName(): string | undefined {
    return this.#peer.clientCertName;
  }
}
