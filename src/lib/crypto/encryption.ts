import { createCipheriv, createDecipheriv, createHmac, hash, hkdfSync, randomBytes } from 'node:crypto';

/* What is sealed is a nonce, the data under AES-256-GCM, and its tag. */

const CIPHER = 'aes-256-gcm';
const [KEY_BYTES, NONCE_BYTES, TAG_BYTES] = [32, 12, 16];

export function encrypt(
  key: Uint8Array,
  data: Uint8Array | string,
  nonce: Uint8Array = randomBytes(NONCE_BYTES),
): Buffer {
  const cipher = createCipheriv(CIPHER, key, nonce);
  return Buffer.concat([nonce, cipher.update(data), cipher.final(), cipher.getAuthTag()]);
}

/** Throws unless it was sealed with this key, and is whole. */
export function decrypt(key: Uint8Array, encrypted: Uint8Array): Buffer {
  const decipher = createDecipheriv(CIPHER, key, encrypted.subarray(0, NONCE_BYTES), { authTagLength: TAG_BYTES });
  decipher.setAuthTag(encrypted.subarray(-TAG_BYTES));
  return Buffer.concat([decipher.update(encrypted.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]);
}

/** Equal data gives equal bytes, so a store still keeps it once. Only that equality shows. */
export function encryptDeterministically(key: Uint8Array, data: Uint8Array): Buffer {
  return encrypt(
    key,
    data,
    createHmac('sha256', deriveKey(key, 'nonce')).update(data).digest().subarray(0, NONCE_BYTES),
  );
}

/** A key for one purpose, which tells nothing of the others. */
export function deriveKey(key: Uint8Array, purpose: string): Buffer {
  return Buffer.from(hkdfSync('sha256', key, '', hash('sha256', purpose), KEY_BYTES));
}
