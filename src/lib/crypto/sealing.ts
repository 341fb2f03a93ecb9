import { createCipheriv, createDecipheriv, createHmac, hash, hkdfSync, randomBytes } from 'node:crypto';

/* What is sealed is a nonce, the data under AES-256-GCM, and its tag. */

const CIPHER = 'aes-256-gcm';
const [KEY, NONCE, TAG] = [32, 12, 16];

export function seal(key: Uint8Array, data: Uint8Array | string, nonce: Uint8Array = randomBytes(NONCE)): Buffer {
  const cipher = createCipheriv(CIPHER, key, nonce);
  return Buffer.concat([nonce, cipher.update(data), cipher.final(), cipher.getAuthTag()]);
}

/** Throws unless it was sealed with this key, and is whole. */
export function unseal(key: Uint8Array, sealed: Uint8Array): Buffer {
  const decipher = createDecipheriv(CIPHER, key, sealed.subarray(0, NONCE), { authTagLength: TAG });
  decipher.setAuthTag(sealed.subarray(-TAG));
  return Buffer.concat([decipher.update(sealed.subarray(NONCE, -TAG)), decipher.final()]);
}

/** Equal data gives equal bytes, so a store still keeps it once. Only that equality shows. */
export function sealAlike(key: Uint8Array, data: Uint8Array): Buffer {
  return seal(key, data, createHmac('sha256', deriveKey(key, 'nonce')).update(data).digest().subarray(0, NONCE));
}

/** A key for one purpose, which tells nothing of the others. */
export function deriveKey(key: Uint8Array, purpose: string): Buffer {
  return Buffer.from(hkdfSync('sha256', key, '', hash('sha256', purpose), KEY));
}
