import { rootCertificates } from 'node:tls';
import * as grpc from '@grpc/grpc-js';
import { Code, KilnError } from '../../lib/errors.ts';
import { readTextFile } from '../../lib/fs/text-file.ts';
import { readCertificates, readKeyPair } from '../../lib/net/tls.ts';
import { MINUTE } from '../../lib/units.ts';

/** How a client proves itself and checks its server. It is plain data, and names files by their paths. */
export interface ClientCredentials {
  /** The authority that signed the server's certificate. Without it, those that Node trusts. */
  readonly serverCert?: string;
  /** Trusted besides those that Node does. */
  readonly extraServerCert?: string;
  readonly clientKey?: string;
  readonly clientCert?: string;
  /** An API key or a token. */
  readonly token?: string;
  /** A file that holds one. It is read again now and then, so that it can be replaced before it expires. */
  readonly tokenFile?: string;
  readonly tokenRefreshMs?: number;
}

export function hasTls({ serverCert, clientKey, clientCert }: ClientCredentials): boolean {
  return Boolean(serverCert || clientKey || clientCert);
}

export function createTlsCredentials(credentials: ClientCredentials): grpc.ChannelCredentials {
  const { ca, key, cert } = readClientTls(credentials);
  return grpc.credentials.createSsl(ca, key, cert);
}

export function readClientTls(credentials: ClientCredentials): { ca?: Buffer; key?: Buffer; cert?: Buffer } {
  const { serverCert, extraServerCert, clientKey, clientCert } = credentials;
  if (!clientKey !== !clientCert)
    throw credentialsError("a client's key and its certificate go together; one is missing");
  const pair = clientKey && clientCert ? readKeyPair(clientKey, clientCert) : undefined;
  const extra = extraServerCert && [...rootCertificates, readCertificates(extraServerCert)].join('\n');
  return { ...pair, ca: serverCert ? readCertificates(serverCert) : extra ? Buffer.from(extra) : undefined };
}

/** Returns what gives the token for each call. */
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
  let [current, readAt] = [read(), Date.now()];
  return () => {
    if (Date.now() - readAt < tokenRefreshMs) return current;
    readAt = Date.now();
    try {
      current = read();
    } catch {
      // It may be in the middle of being replaced, and the one before may still be good.
    }
    return current;
  };
}

/** grpc-js would quote a bad one in its error. */
function checkToken(token: string, name: string): string {
  if (/^[!-~]+$/.test(token)) return token;
  throw credentialsError(`${name} is empty, or has a space or a character that a header cannot carry`);
}

function credentialsError(problem: string): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, problem);
}
