import { existsSync, mkdirSync } from 'node:fs';
import { durationFromMs, type Timestamp, timestampDate, timestampMs } from '@bufbuild/protobuf/wkt';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { Access, type Key, KeySchema } from '../../../protocol/proto/access.ts';
import type { ApiKeys } from '../../../transport/auth/api-keys.ts';
import { toKeyMessage } from '../../../transport/auth/key-messages.ts';
import type { Role } from '../../../transport/auth/roles.ts';
import type { Remote } from '../../../transport/client/remote.ts';
import { databaseUrlIn, defaultDataDir } from '../../config/folders.ts';
import { loadConfig } from '../config-argument.ts';
import { formatTable, remark, report } from '../output.ts';
import type { ClientFlags } from '../remote-options.ts';
import { withRemote } from './connection.ts';
import { asJson } from './display.ts';

export interface KeyFlags extends ClientFlags {
  dataDir?: string;
  config?: string;
  /** Commander's word for where `remote` came from. */
  remoteSource: string | undefined;
}

export async function createKey(
  name: string,
  { role, expiresIn }: { role: Role; expiresIn?: number },
  flags: KeyFlags,
): Promise<void> {
  const lifetime = expiresIn === undefined ? undefined : durationFromMs(expiresIn);
  const { key, secret } = await manage<{ key?: Key; secret: string }>(flags, {
    remotely: (remote) => remote.call(Access.method.createKey, { name, role, lifetime }),
    locally: (keys) =>
      keys.create(name, role, expiresIn).then(({ key, secret }) => ({ key: toKeyMessage(key), secret })),
    creates: true,
  });
  report(flags, { ...(key && (asJson(KeySchema, key) as object)), secret }, secret);
  if (flags.json) return;
  remark(`That is the key ${name}, with the role ${role}. It cannot be shown again. Bazel sends it with:`);
  remark('  build --remote_header=x-buildbuddy-api-key=KEY');
  if (!isRemote(flags) && !flags.config) remark('A server asks for keys when it is started with --auth.');
}

export async function listKeys(flags: KeyFlags): Promise<void> {
  const keys = await manage(flags, {
    remotely: async (remote) => (await remote.call(Access.method.listKeys, {})).keys,
    locally: async (keys) => (await keys.list()).map(toKeyMessage),
  });
  const rows = keys.map((key) => [key.id, key.name, key.role, dayOf(key.createdAt), stateOf(key)]);
  const json = keys.map((key) => asJson(KeySchema, key));
  report(flags, json, formatTable([['ID', 'NAME', 'ROLE', 'MADE', 'STATE'], ...rows]));
}

export async function revokeKey(idOrName: string, flags: KeyFlags): Promise<void> {
  const key = await manage(flags, {
    remotely: (remote) => remote.call(Access.method.revokeKey, { idOrName }),
    locally: async (keys) => toKeyMessage(await keys.revoke(idOrName)),
  });
  report(flags, asJson(KeySchema, key), `The key ${key.name} is revoked.`);
}

/** A flag that names a database wins over a variable that names a server. */
function isRemote({ dataDir, config, remoteSource }: KeyFlags): boolean {
  if (!dataDir && !config) return remoteSource !== 'default';
  if (remoteSource === 'cli') throw invalidArgument('--remote', 'give it, or one of --data-dir and --config');
  return false;
}

async function manage<T>(
  flags: KeyFlags,
  ways: { remotely(remote: Remote): Promise<T>; locally(keys: ApiKeys): Promise<T>; creates?: boolean },
): Promise<T> {
  // Neither a new key nor a revocation can be asked for twice.
  if (isRemote(flags)) return withRemote(flags, ways.remotely, { retries: 0 });
  const [{ withParts }, { apiKeysOf }, { createLogger }] = await Promise.all([
    import('../../server/maintenance.ts'),
    import('../../server/components/access.ts'),
    import('../../../lib/telemetry/log.ts'),
  ]);
  const database = flags.config
    ? await databaseInConfig(flags.config)
    : databaseInFolder(flags.dataDir ?? defaultDataDir(), ways.creates);
  return withParts({ limits: undefined }, { log: createLogger('warn') }, async (shop) =>
    ways.locally(await apiKeysOf(shop, database)),
  );
}

async function databaseInConfig(path: string): Promise<object> {
  const database = (await loadConfig(path)).authorization?.apiKeys;
  if (database) return database;
  throw new KilnError(
    Code.FAILED_PRECONDITION,
    `${path} has no authorization.api-keys, which says where keys are kept`,
  );
}

function databaseInFolder(dataDir: string, creates = false): object {
  if (creates) mkdirSync(dataDir, { recursive: true, mode: 0o700 });
  if (existsSync(dataDir)) return { connectionString: databaseUrlIn(dataDir) };
  throw new KilnError(Code.NOT_FOUND, `there is no data folder ${dataDir}; name the server's with --data-dir`);
}

function stateOf({ revokedAt, expiresAt }: Key): string {
  if (revokedAt) return `revoked ${dayOf(revokedAt)}`;
  if (!expiresAt) return 'in force';
  return `${timestampMs(expiresAt) <= Date.now() ? 'expired' : 'in force until'} ${dayOf(expiresAt)}`;
}

function dayOf(timestamp: Timestamp | undefined): string {
  return timestamp ? timestampDate(timestamp).toISOString().slice(0, 10) : '';
}
