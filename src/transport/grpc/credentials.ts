import * as grpc from '@grpc/grpc-js';
import { Code, KilnError } from '../../lib/errors.ts';
import { readTextFile } from '../../lib/fs/text-file.ts';
import type { CredentialFiles } from '../../lib/net/credential-files.ts';
import type { ClientTls, ClientTlsFiles } from '../../lib/net/tls.ts';
import { MINUTE } from '../../lib/units.ts';

/** How a client authenticates itself and verifies its server. Keys and certificates are paths. */
export interface ClientCredentials extends ClientTlsFiles {
  /** An API key or a token. */
  readonly token?: string;
  /** A file that holds a token. It is reread every `tokenRefreshMs`, so the token can be replaced before it expires. */
  readonly tokenFile?: string;
  readonly tokenRefreshMs?: number;
  /** Gives each call its token, in place of the fields above. Credentials that have it cannot go to another process. */
  readonly fetchToken?: () => Promise<string>;
}

/** Whether the credentials imply TLS. `extraServerCert` does not: it only adds trust if the address asks for TLS. */
export function hasTls({ serverCert, clientKey, clientCert }: ClientCredentials): boolean {
  return Boolean(serverCert || clientKey || clientCert);
}

export function createTlsCredentials({ ca, key, cert }: ClientTls): grpc.ChannelCredentials {
  return grpc.credentials.createSsl(ca, key, cert);
}

/**
 * Returns a function that gives the current token. Throws immediately if the token is malformed or cannot be read. With
 * `files`, a token's file is also read again as soon as it changes.
 */
export function createTokenSource(
  { token, tokenFile, tokenRefreshMs = MINUTE }: ClientCredentials,
  files?: CredentialFiles,
): () => string | undefined {
  if (tokenFile === undefined) {
    const checked = token && checkToken(token.trim(), 'the API key');
    return () => checked;
  }
  const read = (): string => checkToken(readTextFile(tokenFile).trim(), `the token in ${tokenFile}`);
  const watched = files?.watch({ name: 'the token', paths: [tokenFile], read });
  let current = watched?.current ?? read();
  watched?.onChange((changed) => {
    current = changed;
  });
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
