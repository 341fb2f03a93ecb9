import { existsSync, readdirSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import { Code, KilnError } from '../../lib/errors.ts';
import { findAuditLogDatabase } from '../config/audit-log-database.ts';
import type { ConfigFile } from '../config/config-file.ts';
import { defaultDataDir } from '../config/paths.ts';
import { parseSqlitePath } from '../config/schema/connections.ts';
import { getSqlSettings } from '../server/components/connections.ts';
import { listTableOwners, type TableOwner } from '../server/components/schemas.ts';

/** Says which server a command is for: by its config file, its data directory, or both. */
export interface ServerPlace {
  readonly file?: ConfigFile;
  readonly dataDir?: string;
}

/** The SQLite databases of a server. They are in one directory, so that a restore can replace them as one step. */
export interface SqlitePlace {
  readonly directory: string;
  /** The names that a config gives to its databases. Every `*.sqlite` in a data directory counts too. */
  readonly configuredNames: readonly string[];
  readonly isDataDir: boolean;
}

/** These components hold only the cache. */
const CACHE_OWNERS = ['!sql-storage', '!sql-index'];

export function findDataDir({ file, dataDir }: ServerPlace): string | undefined {
  const found = dataDir ?? file?.dataDir ?? (!file || file.worker || file.runner ? defaultDataDir() : undefined);
  return found && resolve(found);
}

/** Lists the parts of a config that have tables, with the URL of each one's database. It is empty for a temporary one. */
export function listConfiguredDatabases(place: ServerPlace): (TableOwner & { url: string })[] {
  const { file } = place;
  if (!file) return [];
  const auditLogDatabase = findAuditLogDatabase(file, findDataDir(place));
  const owners = listTableOwners(file.components, { ...file, auditLogDatabase });
  return owners.map((owner) => ({ ...owner, url: getSqlSettings(owner.config).connectionString ?? '' }));
}

export function usesPostgres(place: ServerPlace): boolean {
  return listConfiguredDatabases(place).some(({ url }) => url.startsWith('postgresql:'));
}

/** Throws if the server has no SQLite database, or has them in several directories. */
export function findSqlitePlace(place: ServerPlace): SqlitePlace {
  const dataDir = findDataDir(place);
  const owners = listConfiguredDatabases(place).filter(({ name }) => !CACHE_OWNERS.includes(name));
  const paths = owners.flatMap(({ url }) => parseSqlitePath(url) ?? []);
  const builds = place.file?.builds;
  const usesDataDir = !place.file || (builds && !builds.sql && !builds.connectionString);
  const directories = [...new Set([...paths.map(dirname), ...(usesDataDir && dataDir ? [dataDir] : [])])];
  const [directory] = directories;
  if (directory && directories.length === 1)
    return { directory, configuredNames: paths.map((path) => basename(path)), isDataDir: directory === dataDir };
  let problem = 'the config has only temporary databases, so there is nothing to back up or restore';
  if (directory) {
    problem = `the config has SQLite databases in ${directories.join(' and ')}; move them to one directory`;
  } else if (usesPostgres(place)) {
    problem =
      'the config keeps its data in PostgreSQL; back that up with pg_dump, and after pg_restore run ' +
      '"kiln restore --external --config CONFIG"';
  }
  throw new KilnError(Code.FAILED_PRECONDITION, problem);
}

/** Lists the names of the databases that exist. */
export function listSqliteNames({ directory, configuredNames, isDataDir }: SqlitePlace): string[] {
  const names = existsSync(directory) ? readdirSync(directory).sort() : [];
  return names.filter((name) => configuredNames.includes(name) || (isDataDir && name.endsWith('.sqlite')));
}
