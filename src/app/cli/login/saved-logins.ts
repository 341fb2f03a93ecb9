import { hash, randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseServerAddress } from '../../../lib/net/address.ts';
import { loginsDir } from '../../config/paths.ts';
import { type Destination, isSameServer } from './addresses.ts';
import type { TlsFiles } from './http-client.ts';

/*
 * Each server has two files that only the user can read. `kiln login` alone writes the login, and credential helpers
 * write only the latest access token. Each write replaces a whole file by a rename, so any number of helpers can run at
 * once with no lock, and none can undo a login or a logout.
 */

/** A session on one server. Later releases read these files, so the field names must not change. */
export interface SavedLogin {
  /** The origin of the server's web UI. */
  readonly url: string;
  readonly grpcUrl: string;
  /** The session's secret. It is sent only to `url`, and only in exchange for access tokens. */
  readonly secret: string;
  readonly caller: string;
  readonly tls: TlsFiles;
}

/** The part of a login that is needed to call its server. */
export type LoginSession = Pick<SavedLogin, 'url' | 'secret' | 'tls'>;

/** The times are by this machine's clock. */
export interface SavedToken {
  readonly token: string;
  readonly issuedAt: number;
  readonly expiresAt: number;
}

/** Lists the user's logins. A file that cannot be used is left out, so that `kiln login` can replace it. */
export function listLogins(): SavedLogin[] {
  const names = existsSync(loginsDir()) ? readdirSync(loginsDir()) : [];
  return names.flatMap((name) => (name.endsWith('.json') && readLogin(join(loginsDir(), name))) || []);
}

export function findLogin(destination: Destination): SavedLogin | undefined {
  return listLogins().find((login) => isSameServer(login, destination));
}

export function saveLogin(login: SavedLogin): void {
  writePrivateFile(getPath(login, 'json'), login);
}

export function removeLogin(login: SavedLogin): void {
  for (const extension of ['json', 'token']) rmSync(getPath(login, extension), { force: true });
}

/** Returns the latest access token of this very session, which may have expired. */
export function readToken(login: SavedLogin): SavedToken | undefined {
  const saved = readJson(getPath(login, 'token')) as (SavedToken & { session: string }) | undefined;
  return saved?.session === hash('sha256', login.secret) ? saved : undefined;
}

export function saveToken(login: SavedLogin, token: SavedToken): void {
  try {
    writePrivateFile(getPath(login, 'token'), { ...token, session: hash('sha256', login.secret) });
  } catch {
    // The directory may be read-only, as when it is mounted into a container. Each helper then asks the server.
  }
}

function getPath({ url }: SavedLogin, extension: string): string {
  return join(loginsDir(), `${url.replace('://', '+').replace(/[^\w.+-]/g, '+')}.${extension}`);
}

function readLogin(path: string): SavedLogin | undefined {
  try {
    const login = readJson(path) as SavedLogin;
    parseServerAddress(login.grpcUrl);
    const isValid = new URL(login.url).origin === login.url && typeof login.secret === 'string';
    return isValid ? { ...login, tls: login.tls ?? {} } : undefined;
  } catch {
    return undefined;
  }
}

function readJson(path: string): unknown {
  try {
    return JSON.parse(readFileSync(path, 'utf8'));
  } catch {
    return undefined;
  }
}

function writePrivateFile(path: string, value: object): void {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  const temporary = `${path}.${randomBytes(6).toString('hex')}.tmp`;
  try {
    writeFileSync(temporary, `${JSON.stringify(value, undefined, 2)}\n`, { mode: 0o600, flag: 'wx' });
    renameSync(temporary, path);
  } finally {
    rmSync(temporary, { force: true });
  }
}
