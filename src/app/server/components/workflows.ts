import { Keyring, type KeySource } from '../../../ci/workflows/keyring.ts';
import { Repos } from '../../../ci/workflows/repos.ts';
import { WORKFLOWS_SCHEMA, type WorkflowsDb, type WorkflowTables } from '../../../ci/workflows/tables.ts';
import { grants } from '../../../transport/auth/roles.ts';
import { secretKeyBeside } from '../../config/schema/connections.ts';
import type { BuildsConfig, ServerConfig } from '../../config/server-config.ts';
import { databaseUrlOf } from './builds.ts';
import { tablesOf } from './connections.ts';
import type { Workshop } from './workshop.ts';

export async function reposOf(shop: Workshop, config: BuildsConfig): Promise<{ db: WorkflowsDb; repos: Repos }> {
  const db = await tablesOf<WorkflowTables>(shop, config, WORKFLOWS_SCHEMA);
  return { db, repos: new Repos(db, new Keyring(keySourceOf(config)), shop.site.clock) };
}

/** Whether a call with no credential gains by where it comes from, or by what it says of itself. */
export function trustsByPlace({ authorization }: ServerConfig): boolean {
  return authorization?.method === 'headers' || Boolean(authorization?.allowLocalhostRequests);
}

export function isOpenToAll(config: ServerConfig, instance: string): boolean {
  const { authorization: given } = config;
  if (!given || given.method === 'none' || trustsByPlace(config)) return true;
  const open = [...given.allowUnauthenticatedInstances, ...given.allowUnauthorizedInstances];
  return grants(given.anonymousRole ?? 'none', 'write') || open.includes(instance);
}

/** Replicas that each made a key of their own could not read each other's secrets, so PostgreSQL gets none. */
function keySourceOf(config: BuildsConfig): KeySource {
  if (config.secretKey) return { path: config.secretKey, isOwn: false };
  const url = databaseUrlOf(config);
  const path = secretKeyBeside(url);
  return path ? { path, isOwn: true } : url.startsWith('postgresql:') ? undefined : 'memory';
}
