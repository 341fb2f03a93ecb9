import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createSecureContext, rootCertificates } from 'node:tls';
import { Code, errorMessage, hasErrno, KilnError } from '../errors.ts';

/** The paths of a server's PEM files. With `clientCa`, a client must present a certificate signed by one of its CAs. */
export interface ServerTlsFiles {
  readonly key: string;
  readonly cert: string;
  readonly clientCa?: string;
}

/** The paths of a client's PEM files. */
export interface ClientTlsFiles {
  /** The CA certificate that signed the server's certificate. The default is Node's root certificates. */
  readonly serverCert?: string;
  /** A CA certificate to trust in addition to Node's root certificates. */
  readonly extraServerCert?: string;
  readonly clientKey?: string;
  readonly clientCert?: string;
}

export interface KeyPair {
  readonly key: Buffer;
  readonly cert: Buffer;
}

export interface ServerTls extends KeyPair {
  /** The contents of `clientCa`. */
  readonly ca?: Buffer;
}

export interface ClientTls extends Partial<KeyPair> {
  readonly ca?: Buffer;
}

export function readServerTls({ key, cert, clientCa }: ServerTlsFiles): ServerTls {
  return { ...readKeyPair(key, cert), ca: clientCa === undefined ? undefined : readCertificates(clientCa) };
}

/** Reads a client's files, and returns them as Node's TLS options. */
export function readClientTls({ serverCert, extraServerCert, clientKey, clientCert }: ClientTlsFiles): ClientTls {
  if (Boolean(clientKey) !== Boolean(clientCert)) {
    throw new KilnError(
      Code.INVALID_ARGUMENT,
      'a client key and a client certificate go together, but one is missing; give both',
    );
  }
  const pair = clientKey && clientCert ? readKeyPair(clientKey, clientCert) : undefined;
  if (serverCert) return { ...pair, ca: readCertificates(serverCert) };
  const extra = extraServerCert && [...rootCertificates, readCertificates(extraServerCert)].join('\n');
  return { ...pair, ca: extra ? Buffer.from(extra) : undefined };
}

/* Each file is validated here, because OpenSSL's errors do not name the file, and it accepts some mistakes silently. */

export function readKeyPair(keyPath: string, certPath: string): KeyPair {
  const cert = readCertificates(certPath);
  const key = readPem(keyPath, 'a PEM private key with no passphrase', createPrivateKey);
  if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) {
    throw new KilnError(Code.INVALID_ARGUMENT, `the key ${keyPath} does not match the certificate ${certPath}`);
  }
  try {
    createSecureContext({ key, cert });
  } catch (error) {
    throw new KilnError(Code.INVALID_ARGUMENT, `cannot use ${certPath}: OpenSSL refuses it: ${errorMessage(error)}`);
  }
  return { key, cert };
}

export function readCertificates(path: string): Buffer {
  return readPem(path, 'a PEM certificate, or a whole chain of them', parseCertificates);
}

/** Parses every certificate of a PEM file. Throws if there is none, or if one is damaged or cut short. */
export function parseCertificates(pem: Buffer): X509Certificate[] {
  const blocks = pem.toString().split(/(?=-----BEGIN )/);
  const certificates = blocks.filter((block) => /^-----BEGIN [A-Z\d ]*CERTIFICATE-----/.test(block));
  if (certificates.length === 0) throw new Error('there is no certificate');
  return certificates.map((block) => new X509Certificate(block));
}

function readPem(path: string, expected: string, parse: (pem: Buffer) => unknown): Buffer {
  try {
    const pem = readFileSync(path);
    parse(pem);
    return pem;
  } catch (error) {
    const readFailure = hasErrno(error, 'ENOENT') ? 'there is no such file' : errorMessage(error);
    // Only an error from reading the file has a `syscall`. Any other comes from `parse`.
    const reason = error instanceof Error && 'syscall' in error ? readFailure : `it is not ${expected}`;
    throw new KilnError(Code.INVALID_ARGUMENT, `cannot use ${path}: ${reason}`);
  }
}
