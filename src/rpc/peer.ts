import type { TLSSocket } from 'node:tls';
import { isLoopback } from '../core/hosts.ts';

/** What a connection shows of its other end. */
export interface Peer {
  /** Without its port; or `unix`. */
  readonly address: string;
  readonly isLocal: boolean;
  /** The common name of its certificate, under mutual TLS. */
  readonly certifiedName?: string;
}

export function peerOf(
  socket: Partial<Pick<TLSSocket, 'authorized' | 'getPeerCertificate' | 'remoteAddress'>>,
  isUnix: boolean,
): Peer {
  const certificate = socket.authorized ? socket.getPeerCertificate?.() : undefined;
  // A TCP connection that has just broken has no address.
  const address = isUnix ? 'unix' : (socket.remoteAddress ?? '');
  return { address, isLocal: isUnix || isLoopback(address), certifiedName: certificate?.subject?.CN?.toString() };
}
