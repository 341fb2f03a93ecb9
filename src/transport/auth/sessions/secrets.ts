import { hash, randomBytes } from 'node:crypto';
import { decrypt, deriveKey, encrypt } from '../../../lib/crypto/encryption.ts';
import type { SessionKind } from './tables.ts';

/*
 * The secrets of sessions. Each has the form `kiln_PURPOSE_SESSION_HEX`, and each yields the key of its sign-in. The
 * database alone yields no such key, so a copy of it gives away no refresh token and no API key.
 */

/** A `web` or a `login` secret lasts as long as its session. An `access` token and a `ticket` are short-lived. */
export type SecretPurpose = 'web' | 'login' | 'access' | 'ticket';

const SECRET_PATTERN = /^kiln_(web|login|access|ticket)_([0-9a-f]{24})_((?:[0-9a-f]{2}){24,100})$/;
const EXPIRY_BYTES = 6;

export function isSessionSecret(text: string): boolean {
  return /^kiln_(?:web|login|access|ticket)_/.test(text);
}

export interface ParsedSecret {
  readonly text: string;
  readonly purpose: SecretPurpose;
  readonly sessionId: string;
  readonly body: Buffer;
}

export function parseSessionSecret(text: string): ParsedSecret | undefined {
  const [, purpose, sessionId, body] = SECRET_PATTERN.exec(text) ?? [];
  if (!sessionId || !body) return undefined;
  return { text, purpose: purpose as SecretPurpose, sessionId, body: Buffer.from(body, 'hex') };
}

export function createSessionId(): string {
  return randomBytes(12).toString('hex');
}

/** Creates a session's secret, and the two columns that stand for it in the database. */
export function createSessionSecret(
  kind: SessionKind,
  sessionId: string,
  signInKey: Uint8Array,
): { secret: string; secret_hash: string; wrapped_key: Buffer } {
  const secret = `kiln_${kind === 'browser' ? 'web' : 'login'}_${sessionId}_${randomBytes(24).toString('hex')}`;
  return { secret, secret_hash: hash('sha256', secret), wrapped_key: encrypt(deriveWrappingKey(secret), signInKey) };
}

export function unwrapSignInKey(secret: string, wrappedKey: Uint8Array): Buffer {
  return decrypt(deriveWrappingKey(secret), wrappedKey);
}

function deriveWrappingKey(secret: string): Buffer {
  return deriveKey(Buffer.from(secret), 'sign-in key');
}

/** What an access token or a ticket carries. Neither is stored, so issuing one writes nothing. */
export interface TokenContents {
  readonly expiresAt: number;
  readonly signInKey: Uint8Array;
}

export function encodeSessionToken(
  serverKey: Uint8Array,
  { purpose, sessionId }: Pick<ParsedSecret, 'purpose' | 'sessionId'>,
  { expiresAt, signInKey }: TokenContents,
): string {
  const expiry = Buffer.alloc(EXPIRY_BYTES);
  expiry.writeUIntBE(Math.floor(expiresAt), 0, EXPIRY_BYTES);
  const body = encrypt(deriveKey(serverKey, `${purpose} ${sessionId}`), Buffer.concat([expiry, signInKey]));
  return `kiln_${purpose}_${sessionId}_${body.toString('hex')}`;
}

/** Returns undefined unless this server issued the token, for that purpose and that session. */
export function decodeSessionToken(
  serverKey: Uint8Array,
  { purpose, sessionId, body }: ParsedSecret,
): TokenContents | undefined {
  try {
    const contents = decrypt(deriveKey(serverKey, `${purpose} ${sessionId}`), body);
    return { expiresAt: contents.readUIntBE(0, EXPIRY_BYTES), signInKey: contents.subarray(EXPIRY_BYTES) };
  } catch {
    return undefined;
  }
}
