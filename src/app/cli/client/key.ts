import { durationFromMs, type Timestamp, timestampDate, timestampMs } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../../lib/errors.ts';
import { Access, type Key, KeySchema } from '../../../protocol/proto/access.ts';
import type { Scope } from '../../../protocol/scope.ts';
import type { ApiKeys } from '../../../transport/auth/api-keys.ts';
import type { AuditLog } from '../../../transport/auth/audit-log/audit-log.ts';
import { describeCommandUser } from '../../../transport/auth/audit-log/entry.ts';
import { describeKeyForAudit, toKeyMessage } from '../../../transport/auth/key-messages.ts';
import type { Role } from '../../../transport/auth/roles.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { defaultDataDir } from '../../config/paths.ts';
import { loadConfigArgument } from '../config-argument.ts';
import { formatTable, printNotice, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';
import { formatKeyAdvice } from './key-lines.ts';
import { findDataDirDatabase, isRemote, type ServerPlaceFlags } from './server-place.ts';

/** Creates an API key and prints its secret. `expiresIn` is in milliseconds, and without it the key never expires. */
export async function createKey(
  name: string,
  { role, expiresIn, scope }: { role: Role; expiresIn?: number; scope?: Scope },
  flags: ServerPlaceFlags,
): Promise<void> {
  const lifetime = expiresIn === undefined ? undefined : durationFromMs(expiresIn);
  const { key, secret } = await withKeyStore<{ key?: Key; secret: string }>(flags, {
    async remotely(remote) {
      const created = await remote.call(Access.method.createKey, { name, role, lifetime, scope });
      if (scope && created.key?.scope !== scope) await revokeUnscopedKey(remote, name);
      return created;
    },
    locally(keys, auditLog) {
      const user = describeCommandUser();
      return auditLog.perform(
        user,
        { action: 'key.create', target: name, detail: `role ${role}` },
        async () => {
          const { key, secret } = await keys.create(name, role, {
            lifetimeMs: expiresIn,
            scope,
            createdBy: user.actor,
          });
          return { key: toKeyMessage(key), secret };
        },
        ({ key }) => describeKeyForAudit(key),
      );
    },
    createsDataDir: true,
  });
  printResult(flags, { ...(key && (toProtoJson(KeySchema, key) as object)), secret }, secret);
  if (flags.json) return;
  // Every line is valid in a bazelrc, so that all of it can be pasted.
  const lines = [
    `# Created the key ${name} with the role ${role}${scope ? ` in the scope ${scope}` : ''}. It cannot be shown again.`,
    ...(isRemote(flags) || flags.config
      ? []
      : ['# The server requires keys only if it is started with --auth or --oidc-issuer.']),
    ...(await formatKeyAdvice({ ...flags, isRemote: isRemote(flags) }, role, secret)),
  ];
  printNotice(lines.join('\n'));
}

/** A server that knows no scopes ignores the field, and creates a key that could write shared results. */
async function revokeUnscopedKey(remote: RemoteInstance, name: string): Promise<never> {
  await remote.call(Access.method.revokeKey, { idOrName: name });
  throw new KilnError(
    Code.FAILED_PRECONDITION,
    'the server is too old to give a key a scope, so the new key was revoked; upgrade the server',
  );
}

function readKeys(flags: ServerPlaceFlags): Promise<Key[]> {
  return withKeyStore(flags, {
    remotely: async (remote) => (await remote.call(Access.method.listKeys, {})).keys,
    locally: async (keys) => (await keys.list()).map(toKeyMessage),
  });
}

export async function listKeys(flags: ServerPlaceFlags): Promise<void> {
  const keys = await readKeys(flags);
  const rows = keys.map((key) => [
    key.id,
    key.name,
    key.role,
    formatDay(key.createdAt),
    formatKeyState(key),
    key.scope,
    key.createdBy,
    formatDay(key.lastUsedAt),
  ]);
  const json = keys.map((key) => toProtoJson(KeySchema, key));
  printResult(
    flags,
    json,
    formatTable([['ID', 'NAME', 'ROLE', 'CREATED', 'STATE', 'SCOPE', 'CREATED BY', 'LAST USED'], ...rows]),
  );
}

export async function revokeKey(idOrName: string, flags: ServerPlaceFlags): Promise<void> {
  const key = await withKeyStore(flags, {
    remotely: (remote) => remote.call(Access.method.revokeKey, { idOrName }),
    locally: (keys, auditLog) =>
      auditLog.perform(
        describeCommandUser(),
        { action: 'key.revoke', target: idOrName },
        async () => toKeyMessage(await keys.revoke(idOrName)),
        describeKeyForAudit,
      ),
  });
  printResult(flags, toProtoJson(KeySchema, key), `Revoked the key ${key.name}.`);
  if (key.role === 'admin') await warnOfKeysMadeBy(key, flags);
}

/** The keys that an admin's key created outlive it. A caller who has revoked their own key can no longer list them. */
async function warnOfKeysMadeBy({ name }: Key, flags: ServerPlaceFlags): Promise<void> {
  const keys = await readKeys(flags).catch(() => []);
  const made = keys.filter((key) => key.createdBy === `key:${name}` && formatKeyState(key).startsWith('active'));
  if (made.length > 0)
    printNotice(`It created these keys, which still work: ${made.map((key) => key.name).join(', ')}`);
}

/** The two implementations of one key command: through a server's API, and directly on its database. */
interface KeyHandlers<T> {
  remotely(remote: RemoteInstance): Promise<T>;
  locally(keys: ApiKeys, auditLog: AuditLog): Promise<T>;
  /** Whether to create the data directory if it does not exist. */
  readonly createsDataDir?: boolean;
}

async function withKeyStore<T>(flags: ServerPlaceFlags, handlers: KeyHandlers<T>): Promise<T> {
  // Creating and revoking a key are not idempotent, so the call is not retried.
  if (isRemote(flags)) return withRemote(flags, handlers.remotely, { retries: 0 });
  const [{ withComponents }, { openApiKeys }, { openCommandAuditLog }, { createLogger }] = await Promise.all([
    import('../../server/maintenance.ts'),
    import('../../server/components/access.ts'),
    import('../../server/components/audit-log.ts'),
    import('../../../lib/telemetry/log.ts'),
  ]);
  const database = flags.config
    ? await findConfigDatabase(flags.config)
    : findDataDirDatabase(flags.dataDir ?? defaultDataDir(), handlers.createsDataDir);
  // Only the database is opened, with the default limits. It is closed when the handler returns.
  return withComponents({ limits: undefined }, { log: createLogger('warn') }, async (registry) =>
    handlers.locally(await openApiKeys(registry, database), await openCommandAuditLog(registry, database)),
  );
}

/** Returns the config's `authorization.api-keys` section, which says where the keys' database is. */
async function findConfigDatabase(path: string): Promise<object> {
  const database = (await loadConfigArgument(path)).authorization?.apiKeys;
  if (database) return database;
  throw new KilnError(
    Code.FAILED_PRECONDITION,
    `${path} has no authorization.api-keys; add that section to say which database stores the keys`,
  );
}

function formatKeyState({ revokedAt, expiresAt }: Key): string {
  if (revokedAt) return `revoked ${formatDay(revokedAt)}`;
  if (!expiresAt) return 'active';
  return `${timestampMs(expiresAt) <= Date.now() ? 'expired' : 'active until'} ${formatDay(expiresAt)}`;
}

function formatDay(timestamp: Timestamp | undefined): string {
  return timestamp ? timestampDate(timestamp).toISOString().slice(0, 10) : '';
}
