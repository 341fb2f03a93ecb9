import { randomBytes, randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { link, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { deriveKey, seal, unseal } from '../../lib/crypto/sealing.ts';
import { Code, hasErrno, KilnError } from '../../lib/errors.ts';
import { syncFolder } from '../../lib/fs/files.ts';
import { readTextFile } from '../../lib/fs/text-file.ts';

/** Where the one key is that all others come from. It is never in the database. */
export type KeySource =
  /** With `isOwn`, the file is made when it is first needed. */
  | { readonly path: string; readonly isOwn: boolean }
  /** For a database that ends with the process. */
  | 'memory'
  | undefined;

const SHORTEST_KEY = 32;

/** Seals text for one purpose, such as one secret of one repository. It opens for no other. */
export class Keyring {
  readonly #source: KeySource;
  #root: Buffer | undefined;

  /** A file that the operator names is read at once, so that a server does not start without it. */
  constructor(source: KeySource) {
    this.#source = source;
    if (source === 'memory') this.#root = randomBytes(SHORTEST_KEY);
    else if (source && !source.isOwn) this.#root = readKey(source.path);
  }

  key(purpose: string): Buffer {
    if (typeof this.#source === 'object') this.#root ??= readKey(this.#source.path);
    if (this.#root) return deriveKey(this.#root, purpose);
    const mend = 'set builds.secret-key to a file of 32 or more random characters, the same on every replica';
    throw new KilnError(Code.FAILED_PRECONDITION, `this server has no key to encrypt secrets with; ${mend}`);
  }

  async seal(purpose: string, text: string): Promise<Uint8Array> {
    const source = this.#source;
    if (!this.#root && typeof source === 'object' && !existsSync(source.path)) await makeKey(source.path);
    return seal(this.key(purpose), text);
  }

  open(purpose: string, sealed: Uint8Array): string {
    const key = this.key(purpose);
    try {
      return unseal(key, sealed).toString();
    } catch {
      const mend = 'give it the key file that it had, or remove the repository and add it again';
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        `the server's key is not the one that its secrets were encrypted with; ${mend}`,
      );
    }
  }
}

function readKey(path: string): Buffer {
  const text = readTextFile(path).trim();
  if (text.length >= SHORTEST_KEY) return Buffer.from(text);
  throw new KilnError(Code.FAILED_PRECONDITION, `the key in ${path} has fewer than ${SHORTEST_KEY} characters`);
}

/** It is whole and on disk before anything is sealed with it, and of two that are made at once the first stays. */
async function makeKey(path: string): Promise<void> {
  const draft = `${path}.${randomUUID()}`;
  try {
    await writeFile(draft, `${randomBytes(SHORTEST_KEY).toString('hex')}\n`, { mode: 0o600, flush: true });
    await link(draft, path);
  } catch (error) {
    if (!hasErrno(error, 'EEXIST')) throw error;
  } finally {
    await rm(draft, { force: true });
  }
  await syncFolder(dirname(path));
}
