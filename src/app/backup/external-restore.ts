import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { sql } from 'kysely';
import { Teardown } from '../../lib/async/teardown.ts';
import { type DatabaseLocation, openDatabase } from '../../lib/db/location.ts';
import { SqliteHandle } from '../../lib/db/sqlite-driver.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { createLogger } from '../../lib/telemetry/log.ts';
import { SECOND } from '../../lib/units.ts';
import { isPostgresUrl, normalizePostgresUrl, parseSqlitePath } from '../config/schema/connections.ts';
import { getSqlSettings, locateDatabase } from '../server/components/connections.ts';
import { withComponents } from '../server/maintenance.ts';
import { findDataDir, listConfiguredDatabases, listSqliteNames, type ServerPlace } from './place.ts';
import { type PrecautionOptions, type Precautions, takePrecautions } from './precautions.ts';
import { assertNotOpen } from './restore-lock.ts';
import { assertTablesNotNewer, inspectDatabase, inspectSqlite, type StoredDatabase } from './tables.ts';

export interface ExternalRestoreOptions extends Pick<PrecautionOptions, 'keepsQueue'> {
  /** The URL of the PostgreSQL database that the restored one takes the place of, if it can still be read. */
  readonly replacedUrl?: string;
}

/** PostgreSQL may list the connections of a server that has just stopped for a moment longer. */
const DISCONNECT_WAIT = 3 * SECOND;
const DISCONNECT_POLL_MS = 100;

/** Takes a restore's precautions in databases that another tool has restored, such as pg_restore or a disk's snapshot. */
export async function secureExternalRestore(place: ServerPlace, options: ExternalRestoreOptions): Promise<Precautions> {
  await using teardown = new Teardown();
  const restored: StoredDatabase[] = [];
  for (const path of listSqlitePaths(place)) {
    assertNotOpen(path);
    restored.push(await inspectSqlite(teardown.use(new SqliteHandle(path))));
  }
  const postgres = await openPostgresDatabases(place, options.replacedUrl, teardown);
  restored.push(...postgres.restored);
  if (restored.every(({ versions }) => versions.size === 0))
    throw new KilnError(Code.FAILED_PRECONDITION, "found none of Kiln's tables; restore the databases first");
  for (const database of restored) assertTablesNotNewer(database);
  return await takePrecautions(restored, postgres.replaced, { ...options, source: 'a backup made by another tool' });
}

function listSqlitePaths(place: ServerPlace): string[] {
  const directory = findDataDir(place);
  const inDataDir = directory ? listSqliteNames({ directory, configuredNames: [], isDataDir: true }) : [];
  const configured = listConfiguredDatabases(place).flatMap(({ url }) => parseSqlitePath(url) ?? []);
  return [...new Set([...configured, ...inDataDir.map((name) => join(directory as string, name))])].filter(existsSync);
}

async function openPostgresDatabases(
  place: ServerPlace,
  replacedUrl: string | undefined,
  teardown: Teardown,
): Promise<Record<'restored' | 'replaced', StoredDatabase[]>> {
  const log = createLogger('warn');
  const owners = listConfiguredDatabases(place).filter(({ url }) => url.startsWith('postgresql:'));
  const settings = [...new Map(owners.map(({ url, config }) => [url, getSqlSettings(config)])).values()];
  if (replacedUrl && !(settings[0] && isPostgresUrl(replacedUrl)))
    throw invalidArgument('--replaced', 'it takes a postgresql:// URL, and needs a --config that uses PostgreSQL');
  const locate = (config: object): Promise<DatabaseLocation> =>
    withComponents({ limits: undefined }, { log }, (registry) => locateDatabase(registry, config));
  // Each database is checked through a connection that then closes, because two URLs may lead to the same one.
  const locations = new Map<string, DatabaseLocation>();
  for (const config of settings) {
    const location = await locate(config);
    locations.set(await identifyUnusedDatabase(location), location);
  }
  const open = async (location: DatabaseLocation): Promise<StoredDatabase> =>
    inspectDatabase(teardown.use(await openDatabase(location, log)).query);
  const replaced: StoredDatabase[] = [];
  if (replacedUrl) {
    const location = await locate({ ...settings[0], connectionString: normalizePostgresUrl(replacedUrl) });
    if (locations.has(await identifyUnusedDatabase(location)))
      throw invalidArgument('--replaced', "it is the config's own database; give the one from before the restore");
    replaced.push(await open(location));
  }
  return { restored: await Promise.all([...locations.values()].map(open)), replaced };
}

/** Returns text that tells a database from every other. Throws if a server is connected to it. */
async function identifyUnusedDatabase(location: DatabaseLocation): Promise<string> {
  await using database = await openDatabase(location, createLogger('warn'));
  const inspect = sql<{ name: string; started: string; others: number }>`
    select current_database() as name, pg_postmaster_start_time()::text as started, count(*) as others
    from pg_stat_activity
    where datname = current_database() and application_name = 'kiln' and pid <> pg_backend_pid()`;
  for (const deadline = Date.now() + DISCONNECT_WAIT; ; await setTimeout(DISCONNECT_POLL_MS)) {
    const [row] = (await inspect.execute(database.query)).rows;
    if (row?.others === 0) return `${row.name} ${row.started}`;
    if (Date.now() < deadline) continue;
    throw new KilnError(Code.FAILED_PRECONDITION, `the database ${row?.name} is in use; stop every replica first`);
  }
}
