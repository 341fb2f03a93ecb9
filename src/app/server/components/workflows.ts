import { Keyring, type RootKeySource } from '../../../ci/workflows/keyring.ts';
import { RepoRegistry } from '../../../ci/workflows/repos.ts';
import { WORKFLOWS_SCHEMA, type WorkflowsDb, type WorkflowTables } from '../../../ci/workflows/tables.ts';
import { roleGrants } from '../../../transport/auth/roles.ts';
import { defaultSecretKeyPath } from '../../config/schema/connections.ts';
import type { BuildsConfig, ServerConfig } from '../../config/server-config.ts';
import { getBuildsDatabaseUrl } from './builds.ts';
import { openMigratedDatabase } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';

export async function openRepos(
  registry: ComponentRegistry,
  config: BuildsConfig,
): Promise<{ db: WorkflowsDb; repos: RepoRegistry }> {
  const db = await openMigratedDatabase<WorkflowTables>(registry, config, WORKFLOWS_SCHEMA);
  return { db, repos: new RepoRegistry(db, new Keyring(chooseKeySource(config)), registry.context.clock) };
}

/** Whether a call with no credential gains by where it comes from, or by what it says of itself. */
export function trustsWithoutCredentials({ authorization }: ServerConfig): boolean {
  return authorization?.method === 'headers' || Boolean(authorization?.allowLocalhostRequests);
}

export function isOpenToAll(config: ServerConfig, instance: string): boolean {
  const { authorization: section } = config;
  if (!section || section.method === 'none' || trustsWithoutCredentials(config)) return true;
  const openInstances = [...section.allowUnauthenticatedInstances, ...section.allowUnauthorizedInstances];
  return roleGrants(section.anonymousRole ?? 'none', 'write') || openInstances.includes(instance);
}

/** Replicas that each made a key of their own could not read each other's secrets, so PostgreSQL gets none. */
function chooseKeySource(config: BuildsConfig): RootKeySource {
  if (config.secretKey) return { path: config.secretKey, isOwn: false };
  const url = getBuildsDatabaseUrl(config);
  const path = defaultSecretKeyPath(url);
  return path ? { path, isOwn: true } : url.startsWith('postgresql:') ? undefined : 'memory';
}
