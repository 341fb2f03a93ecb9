import { rootCertificates } from 'node:tls';
import * as grpc from '@grpc/grpc-js';
import { Code, KilnError } from '../../lib/errors.ts';
import { readTextFile } from '../../lib/fs/text-file.ts';
import { readCertificates, readKeyPair } from '../../lib/net/tls.ts';
import { MINUTE } from '../../lib/units.ts';

/** How a client authenticates itself and verifies its server. This is plain data: keys and certificates are paths. */
export interface ClientCredentials {
  /** The CA certificate that signed the server's certificate. The default is Node's root certificates. */
  readonly serverCert?: string;
  /** A CA certificate to trust in addition to Node's root certificates. */
  readonly extraServerCert?: string;
  readonly clientKey?: string;
  readonly clientCert?: string;
  /** An API key or a token. */
  readonly token?: string;
  /** A file that holds a token. It is reread every `tokenRefreshMs`, so the token can be replaced before it expires. */
  readonly tokenFile?: string;
  readonly tokenRefreshMs?: number;
}

/** Whether the credentials imply TLS. `extraServerCert` does not: it only adds trust if the address asks for TLS. */
export function hasTls({ serverCert, clientKey, clientCert }: ClientCredentials): boolean {
  return Boolean(serverCert || clientKey || clientCert);
}

export function createTlsCredentials(credentials: ClientCredentials): grpc.ChannelCredentials {
  const { ca, key, cert } = readClientTls(credentials);
  return grpc.credentials.createSsl(ca, key, cert);
}

/** Reads the files that `credentials` names, and returns them as Node's TLS options. */
export function readClientTls(credentials: ClientCredentials): { ca?: Buffer; key?: Buffer; cert?: Buffer } {
  const { serverCert, extraServerCert, clientKey, clientCert } = credentials;
  if (Boolean(clientKey) !== Boolean(clientCert)) {
    throw credentialsError('a client key and a client certificate go together, but one is missing; give both');
  }
  const pair = clientKey && clientCert ? readKeyPair(clientKey, clientCert) : undefined;
  const extra = extraServerCert && [...rootCertificates, readCertificates(extraServerCert)].join('\n');
  if (serverCert) return { ...pair, ca: readCertificates(serverCert) };
  return { ...pair, ca: extra ? Buffer.from(extra) : undefined };
}

/** Returns a function that gives the current token. Throws immediately if the token is malformed or cannot be read. */
export function createTokenSource({
  token,
  tokenFile,
  tokenRefreshMs = MINUTE,
}: ClientCredentials): () => string | undefined {
  if (tokenFile === undefined) {
    const checked = token && checkToken(token.trim(), 'the API key');
    return () => checked;
  }
  const read = (): string => checkToken(readTextFile(tokenFile).trim(), `the token in ${tokenFile}`);
  let current = read();
  let readAt = Date.now();
  return () => {
    if (Date.now() - readAt < tokenRefreshMs) return current;
    readAt = Date.now();
    try {
      current = read();
    } catch {
      // The file may be in the middle of being replaced, so keep the previous token, which may still be valid.
    }
    return current;
  };
}

/** Rejects a token that is not a valid header value. grpc-js would reject it too, but would print it in the error. */
function checkToken(token: string, name: string): string {
  if (/^[!-~]+$/.test(token)) return token;
  throw credentialsError(`${name} is empty, or has a space or a character that is not allowed in a header`);
}

function credentialsError(problem: string): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, problem);
}
