import type { RedisAccess, RedisOptions } from '../../../lib/db/redis/options.ts';
import type { CredentialFiles } from '../../../lib/net/credential-files.ts';
import type { RedisSettings } from '../../config/schema/redis.ts';

/** Converts a config's keys to the options of a connection. Empty text, as from an empty variable, counts as unset. */
export function toRedisOptions(settings: RedisSettings, files: CredentialFiles): RedisOptions {
  const { host, port, sentinels, db, retries, credentials, sentinelCredentials, sentinelMasterName } = settings;
  const createTls = (given: RedisSettings['credentials']): RedisAccess['tls'] => ({
    files: files.watchClientTls({
      serverCert: given?.tlsServerCert,
      clientCert: given?.tlsClientCert,
      clientKey: given?.tlsClientKey,
    }),
    serverName: given?.tlsServerName || undefined,
  });
  const hasTls = settings.tls ?? credentials !== undefined;
  const sentinelHasTls = settings.sentinelTls ?? (hasTls || sentinelCredentials !== undefined);
  const createSentinelAccess = (): RedisAccess => ({
    username: settings.sentinelUsername || undefined,
    password: settings.sentinelPassword || undefined,
    tls: sentinelHasTls ? createTls(sentinelCredentials ?? credentials) : undefined,
  });
  return {
    addresses: sentinels ?? [{ host, port }],
    srvRecord: settings.dnsSrvRecord || undefined,
    access: {
      username: settings.username || undefined,
      password: settings.password || undefined,
      tls: hasTls ? createTls(credentials) : undefined,
    },
    sentinel: sentinelMasterName ? { masterName: sentinelMasterName, access: createSentinelAccess() } : undefined,
    db,
    retries,
  };
}
