import { Builds } from '../../../builds/builds.ts';
import { Purges } from '../../../builds/purges/purges.ts';
import {
  createDirectoryJournal,
  createRedisJournal,
  createSqlJournal,
  type RequestJournal,
} from '../../../builds/requests/journals.ts';
import { BUILDS_SCHEMA, type BuildsDb, type BuildTables } from '../../../builds/tables.ts';
import { parseSqlitePath } from '../../config/schema/connections.ts';
import { deref } from '../../config/schema/tags.ts';
import type { BuildsConfig } from '../../config/server-config.ts';
import type { InstanceComponents } from '../../web/deps.ts';
import { openMonitoredRedis } from '../backends/failed-calls.ts';
import { locateDatabase, openBuildsThread, openMigratedDatabase } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';

/**
 * Opens the purges, which are an administrator's rules that hide poisoned results. They are kept in the builds
 * database, and every action cache consults them.
 */
export function openPurges(registry: ComponentRegistry, config: BuildsConfig): Promise<Purges> {
  return registry.getOrCreate(config, 'purges', async () => {
    const db = await openMigratedDatabase<BuildTables>(registry, config, BUILDS_SCHEMA);
    const url = getBuildsDatabaseUrl(config);
    // Adding a purge is refused if the database is temporary, because a restart would forget it.
    const isDurable = url.startsWith('postgresql:') || Boolean(parseSqlitePath(url));
    const { limits, teardown } = registry.context;
    const options = { isDurable, maxHeld: limits.loadedPurges, scansSharedCaches: registry.runsMaintenance };
    return teardown.use(await Purges.open({ ...registry.context, db }, options));
  });
}

export async function openBuilds(
  registry: ComponentRegistry,
  config: BuildsConfig,
  getInstance: (instance: string) => InstanceComponents,
): Promise<Builds> {
  const db = await openMigratedDatabase<BuildTables>(registry, config, BUILDS_SCHEMA);
  const deps = { ...registry.context, db, journal: await openJournal(registry, config, db) };
  const builds = new Builds(deps, {
    thread: await openBuildsThread(registry, config),
    location: await locateDatabase(registry, config),
    getBlobStore: (instance) => getInstance(instance).blobs,
    runsMaintenance: registry.runsMaintenance,
  });
  return registry.context.teardown.use(builds);
}

/**
 * Opens the journal, which records the cache requests of builds while they run. It is in Redis, in files beside a
 * SQLite database, or in a table.
 */
async function openJournal(registry: ComponentRegistry, config: BuildsConfig, db: BuildsDb): Promise<RequestJournal> {
  if (config.redis) return createRedisJournal(await openMonitoredRedis(registry, config));
  const path = parseSqlitePath(getBuildsDatabaseUrl(config));
  return path ? createDirectoryJournal(`${path}-requests`) : createSqlJournal(db);
}

/** Returns an empty string if the builds are in a temporary database. */
export function getBuildsDatabaseUrl({ sql, connectionString }: BuildsConfig): string {
  return (sql ? deref(sql).connectionString : connectionString) ?? '';
}
