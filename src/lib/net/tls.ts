import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { Code, errorMessage, hasErrno, KilnError } from '../errors.ts';

/** The paths of a server's PEM files. With `clientCa`, a client must present a certificate signed by one of its CAs. */
export interface ServerTlsFiles {
  readonly key: string;
  readonly cert: string;
  readonly clientCa?: string;
}

export interface KeyPair {
  readonly key: Buffer;
  readonly cert: Buffer;
}

export interface ServerTls extends KeyPair {
  /** The contents of `clientCa`. */
  readonly ca?: Buffer;
}

export function readServerTls({ key, cert, clientCa }: ServerTlsFiles): ServerTls {
  return { ...readKeyPair(key, cert), ca: clientCa === undefined ? undefined : readCertificates(clientCa) };
}

/* Each file is validated here, because OpenSSL's errors do not name the file, and it accepts some mistakes silently. */

export function readKeyPair(keyPath: string, certPath: string): KeyPair {
  const cert = readCertificates(certPath);
  const key = readPem(keyPath, 'a PEM private key with no passphrase', createPrivateKey);
  if (new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) return { key, cert };
  throw new KilnError(Code.INVALID_ARGUMENT, `the key ${keyPath} does not match the certificate ${certPath}`);
}

export function readCertificates(path: string): Buffer {
  return readPem(path, 'a PEM certificate', (pem) => new X509Certificate(pem.toString()));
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
