import type { ConfigFile } from './config-file.ts';
import { defaultDatabaseUrl } from './paths.ts';

/**
 * Returns the part of a config that names the audit log's database: that of the API keys, or else one that `builds`
 * names, or else the data directory's. A server with none of them keeps no audit log in a database.
 */
export function findAuditLogDatabase(
  { authorization, builds }: Partial<Pick<ConfigFile, 'authorization' | 'builds'>>,
  dataDir: string | undefined,
): object | undefined {
  if (authorization?.apiKeys) return authorization.apiKeys;
  if (builds?.sql || builds?.connectionString) return builds;
  return dataDir === undefined ? undefined : { connectionString: defaultDatabaseUrl(dataDir) };
}
