import { createCipheriv, createDecipheriv, createHmac, hash, hkdfSync, randomBytes } from 'node:crypto';

/* Authenticated encryption with AES-256-GCM. An encrypted value is the nonce, then the ciphertext, then the tag. */

const CIPHER = 'aes-256-gcm';
const KEY_BYTES = 32;
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

export function encrypt(
  key: Uint8Array,
  data: Uint8Array | string,
  nonce: Uint8Array = randomBytes(NONCE_BYTES),
): Buffer {
  const cipher = createCipheriv(CIPHER, key, nonce);
  return Buffer.concat([nonce, cipher.update(data), cipher.final(), cipher.getAuthTag()]);
}

/** Decrypts a value. Throws if it was encrypted with another key, or has been changed or truncated. */
export function decrypt(key: Uint8Array, encrypted: Uint8Array): Buffer {
  const decipher = createDecipheriv(CIPHER, key, encrypted.subarray(0, NONCE_BYTES), { authTagLength: TAG_BYTES });
  decipher.setAuthTag(encrypted.subarray(-TAG_BYTES));
  return Buffer.concat([decipher.update(encrypted.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]);
}

/**
 * Encrypts with a nonce that is derived from the data. Equal data then gives equal ciphertext, which a
 * content-addressed store can deduplicate. Compared with `encrypt`, it reveals only which values are equal.
 */
export function encryptDeterministically(key: Uint8Array, data: Uint8Array): Buffer {
  return encrypt(
    key,
    data,
    createHmac('sha256', deriveKey(key, 'nonce')).update(data).digest().subarray(0, NONCE_BYTES),
  );
}

/** Derives a key for one purpose. It reveals nothing about `key`, or about the keys derived for other purposes. */
export function deriveKey(key: Uint8Array, purpose: string): Buffer {
  const noSalt = '';
  // Node limits HKDF's `info` to 1024 bytes, and hashing lets `purpose` have any length.
  return Buffer.from(hkdfSync('sha256', key, noSalt, hash('sha256', purpose), KEY_BYTES));
}
