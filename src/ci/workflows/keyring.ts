import { randomBytes, randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { link, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { decrypt, deriveKey, encrypt } from '../../lib/crypto/encryption.ts';
import { Code, hasErrno, KilnError } from '../../lib/errors.ts';
import { syncDirectory } from '../../lib/fs/files.ts';
import { readTextFile } from '../../lib/fs/text-file.ts';

/** Where the one key is that all others come from. It is never in the database. */
export type RootKeySource =
  /** With `isOwn`, the file is made when it is first needed. */
  | { readonly path: string; readonly isOwn: boolean }
  /** For a database that ends with the process. */
  | 'memory'
  | undefined;

const MIN_KEY_LENGTH = 32;

/** Seals text for one purpose, such as one secret of one repository. It opens for no other. */
export class Keyring {
  readonly #source: RootKeySource;
  #rootKey: Buffer | undefined;

  /** A file that the operator names is read at once, so that a server does not start without it. */
  constructor(source: RootKeySource) {
    this.#source = source;
    if (source === 'memory') this.#rootKey = randomBytes(MIN_KEY_LENGTH);
    else if (source && !source.isOwn) this.#rootKey = readKeyFile(source.path);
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
      const fix = 'give it the key file that it had, or remove the repository and add it again';
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        `the server's key is not the one that its secrets were encrypted with; ${fix}`,
      );
    }
  }
}

function readKeyFile(path: string): Buffer {
  const text = readTextFile(path).trim();
  if (text.length >= MIN_KEY_LENGTH) return Buffer.from(text);
  throw new KilnError(Code.FAILED_PRECONDITION, `the key in ${path} has fewer than ${MIN_KEY_LENGTH} characters`);
}

/** It is whole and on disk before anything is sealed with it, and of two that are made at once the first stays. */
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
