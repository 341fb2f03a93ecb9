import { Keyring, type RootKeySource } from '../../../ci/workflows/keyring.ts';
import { RepoRegistry } from '../../../ci/workflows/repos.ts';
import { WORKFLOWS_SCHEMA, type WorkflowsDb, type WorkflowTables } from '../../../ci/workflows/tables.ts';
import { roleGrants } from '../../../transport/auth/roles.ts';
import { defaultSecretKeyPath } from '../../config/schema/connections.ts';
import type { BuildsConfig, ServerConfig } from '../../config/server-config.ts';
import { getBuildsDatabaseUrl } from './builds.ts';
import { openMigratedDatabase } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';

/** Opens the registry of the git repositories whose events trigger CI workflows, with their encrypted secrets. */
export async function openRepos(
  registry: ComponentRegistry,
  config: BuildsConfig,
): Promise<{ db: WorkflowsDb; repos: RepoRegistry }> {
  const db = await openMigratedDatabase<WorkflowTables>(registry, config, WORKFLOWS_SCHEMA);
  return { db, repos: new RepoRegistry(db, new Keyring(chooseKeySource(config)), registry.context.clock) };
}

/** Whether a call with no credential can gain rights from its source address, or from identity headers that it sets. */
export function trustsAddressOrHeaders({ authorization }: ServerConfig): boolean {
  return authorization?.method === 'headers' || Boolean(authorization?.allowLocalhostRequests);
}

/** Whether a caller with no credential could write to an instance. */
export function allowsAnonymousWrites(config: ServerConfig, instance: string): boolean {
  const { authorization: section } = config;
  if (!section || section.method === 'none' || trustsAddressOrHeaders(config)) return true;
  // `allow-unauthorized-instances` is the older name of `allow-unauthenticated-instances`.
  const openInstances = [...section.allowUnauthenticatedInstances, ...section.allowUnauthorizedInstances];
  return roleGrants(section.anonymousRole ?? 'none', 'write') || openInstances.includes(instance);
}

/**
 * Chooses where the key that encrypts secrets comes from. With PostgreSQL there is none unless the config names one,
 * because replicas that each generated their own key could not read each other's secrets. With SQLite, the server
 * creates and manages a key file beside the database. A temporary database gets a key that is only in memory.
 */
function chooseKeySource(config: BuildsConfig): RootKeySource {
  if (config.secretKey) return { path: config.secretKey, isManaged: false };
  const url = getBuildsDatabaseUrl(config);
  const path = defaultSecretKeyPath(url);
  if (path) return { path, isManaged: true };
  return url.startsWith('postgresql:') ? undefined : 'memory';
}
