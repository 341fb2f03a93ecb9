import { X509Certificate } from 'node:crypto';
import type { DetailedPeerCertificate, TLSSocket } from 'node:tls';
import type { Reloadable } from '../fs/reloadable.ts';
import { parseCertificates, type ServerTls } from './tls.ts';

/*
 * TLS checks a client's certificate once, in the handshake. These functions let a server deal with the connections that
 * are still open when a reload takes a CA out of the set that it trusts.
 */

const MAX_CHAIN_LENGTH = 10;

/** Calls `listener` after each reload that has taken away a CA for clients. */
export function onAuthorityWithdrawn(tls: Reloadable<ServerTls>, listener: () => void): Disposable {
  const listFingerprints = ({ ca }: ServerTls): string[] =>
    ca ? parseCertificates(ca).map(({ fingerprint256 }) => fingerprint256) : [];
  let trusted = listFingerprints(tls.current);
  return tls.onChange((reloaded) => {
    const before = trusted;
    trusted = listFingerprints(reloaded);
    if (before.some((fingerprint) => !trusted.includes(fingerprint))) listener();
  });
}

/**
 * Whether the certificate that a client was admitted with leads to one of the CAs in `pem`. It checks only signatures,
 * so it cannot stand in for the handshake. A resumed session has lost its intermediate certificates, and may fail.
 */
export function isSignedByAuthority(socket: TLSSocket, pem: Buffer): boolean {
  const authorities = parseCertificates(pem);
  let link: DetailedPeerCertificate | undefined = socket.getPeerCertificate(true);
  let child: X509Certificate | undefined;
  for (let depth = 0; link?.raw && depth < MAX_CHAIN_LENGTH; depth++) {
    const certificate = new X509Certificate(link.raw);
    if (child && !(certificate.ca && child.verify(certificate.publicKey))) return false;
    if (authorities.some(({ publicKey }) => certificate.verify(publicKey))) return true;
    child = certificate;
    link = link.issuerCertificate;
  }
  return false;
}
