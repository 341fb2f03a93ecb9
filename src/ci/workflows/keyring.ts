import { randomBytes, randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { link, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { decrypt, deriveKey, encrypt } from '../../lib/crypto/encryption.ts';
import { Code, hasErrno, KilnError } from '../../lib/errors.ts';
import { syncDirectory } from '../../lib/fs/files.ts';
import { readTextFile } from '../../lib/fs/text-file.ts';

/**
 * The source of the root key, from which the keys that encrypt CI secrets are derived. The root key is never stored in
 * the database.
 */
export type RootKeySource =
  /** A key file. If `isManaged` is set, Kiln manages the file, and creates it when it first encrypts something. */
  | { readonly path: string; readonly isManaged: boolean }
  /** A random key, for a database that lasts only as long as the process. */
  | 'memory'
  /** There is no key, so encrypting and decrypting fail. */
  | undefined;

const MIN_KEY_LENGTH = 32;

/**
 * Encrypts text with a key that is derived for one purpose, such as one secret of one repository. Ciphertext cannot be
 * decrypted under another purpose, so purpose strings must never change.
 */
export class Keyring {
  readonly #source: RootKeySource;
  #rootKey: Buffer | undefined;

  /** A key file that the user supplies is read here, so that the server fails at startup if the file is missing. */
  constructor(source: RootKeySource) {
    this.#source = source;
    if (source === 'memory') this.#rootKey = randomBytes(MIN_KEY_LENGTH);
    else if (source && !source.isManaged) this.#rootKey = readKeyFile(source.path);
  }

  deriveKey(purpose: string): Buffer {
    if (typeof this.#source === 'object') this.#rootKey ??= readKeyFile(this.#source.path);
    if (this.#rootKey) return deriveKey(this.#rootKey, purpose);
    const fix = 'set builds.secret-key to a file of 32 or more random characters, the same on every replica';
    throw new KilnError(Code.FAILED_PRECONDITION, `this server has no key to encrypt secrets with; ${fix}`);
  }

  async encrypt(purpose: string, text: string): Promise<Uint8Array> {
    const source = this.#source;
    if (!this.#rootKey && typeof source === 'object' && !existsSync(source.path)) await createKeyFile(source.path);
    return encrypt(this.deriveKey(purpose), text);
  }

  decrypt(purpose: string, ciphertext: Uint8Array): string {
    const key = this.deriveKey(purpose);
    try {
      return decrypt(key, ciphertext).toString();
    } catch {
      const fix = 'restore the original key file, or remove the repository and add it again';
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        `the stored secrets were encrypted with a different key than this server's; ${fix}`,
      );
    }
  }
}

function readKeyFile(path: string): Buffer {
  const text = readTextFile(path).trim();
  if (text.length >= MIN_KEY_LENGTH) return Buffer.from(text);
  throw new KilnError(Code.FAILED_PRECONDITION, `the key in ${path} has fewer than ${MIN_KEY_LENGTH} characters`);
}

/**
 * Creates a random key file that is complete and synced before anything is encrypted with it. `link` fails if the file
 * exists, so if two calls race, the first key wins.
 */
async function createKeyFile(path: string): Promise<void> {
  const tempPath = `${path}.${randomUUID()}`;
  try {
    await writeFile(tempPath, `${randomBytes(MIN_KEY_LENGTH).toString('hex')}\n`, { mode: 0o600, flush: true });
    await link(tempPath, path);
  } catch (error) {
    if (!hasErrno(error, 'EEXIST')) throw error;
  } finally {
    await rm(tempPath, { force: true });
  }
  await syncDirectory(dirname(path));
}
