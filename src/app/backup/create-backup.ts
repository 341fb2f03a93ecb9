import { existsSync } from 'node:fs';
import { copyFile, mkdir, readdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { WORKFLOWS_SCHEMA } from '../../ci/workflows/tables.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { isSwapUnfinished } from '../../lib/db/file-swap.ts';
import { readDirectoryVersion } from '../../lib/db/owned-directory.ts';
import { clearAbandonedScratch, openScratchDirectory } from '../../lib/db/scratch.ts';
import { copySqlite, measureSqlite } from '../../lib/db/sqlite-copy.ts';
import { SqliteHandle } from '../../lib/db/sqlite-driver.ts';
import { Code, hasErrno, KilnError, quote } from '../../lib/errors.ts';
import { VERSION } from '../../lib/version.ts';
import { DATA_DIR_FORMAT } from '../config/paths.ts';
import { assertRoom } from './disk-room.ts';
import {
  BACKUP_FORMAT,
  type BackupManifest,
  isDatabaseName,
  JOURNAL_CHUNK,
  JOURNAL_SUFFIX,
  KEY_SUFFIX,
} from './manifest.ts';
import { readFileOwner } from './ownership.ts';
import { listSqliteNames, type SqlitePlace } from './place.ts';
import { inspectSqlite } from './tables.ts';
import { type BackupSink, describeBackupFile, writeBackupArchive } from './write-archive.ts';

export interface CreatedBackup {
  readonly manifest: BackupManifest;
  /** The size of the archive. */
  readonly size: number;
  /** Whether there are repositories whose key is not beside their database, as with `builds.secret-key`. */
  readonly lacksSecretKey: boolean;
}

/**
 * Backs up a server's SQLite databases, whether or not it is running. They are first copied to a temporary directory,
 * so that a slow `sink` does not keep their write-ahead logs from starting again.
 */
export async function createBackup(place: SqlitePlace, sink: BackupSink, signal: AbortSignal): Promise<CreatedBackup> {
  const { directory } = place;
  const databases = await listDatabasesToBackUp(place);
  await clearAbandonedScratch();
  await using scratch = await openScratchDirectory();
  const total = databases.reduce((sum, name) => sum + measureSqlite(join(directory, name)), 0);
  assertRoom(dirname(scratch.path), total, 'set TMPDIR to a directory with room for a copy of the databases');

  const createdAt = Date.now();
  const names: string[] = [];
  let lacksSecretKey = false;
  for (const name of databases) {
    // A chunk leaves the journal only once the database has it, so in this order none is in neither copy.
    const chunks = await copyJournal(directory, name + JOURNAL_SUFFIX, scratch.path);
    await copySqlite(join(directory, name), join(scratch.path, name), signal);
    // The key is created before the first row that it encrypts, so it is copied last.
    const key = name + KEY_SUFFIX;
    const hasKey = await copyIfPresent(join(directory, key), join(scratch.path, key));
    lacksSecretKey ||= !hasKey && (await hasRepositories(join(scratch.path, name)));
    names.push(name, ...(hasKey ? [key] : []), ...chunks);
  }
  const manifest: BackupManifest = {
    format: BACKUP_FORMAT,
    kiln: VERSION,
    createdAt,
    owner: await readFileOwner(join(directory, databases[0] as string)),
    databases,
    files: await mapSequentially(names, (name) => describeBackupFile(scratch.path, name, signal)),
  };
  return { manifest, size: await writeBackupArchive(manifest, scratch.path, { sink, signal }), lacksSecretKey };
}

async function listDatabasesToBackUp(place: SqlitePlace): Promise<string[]> {
  const { directory } = place;
  const refuse = (problem: string): KilnError => new KilnError(Code.FAILED_PRECONDITION, problem);
  if (!existsSync(directory)) throw refuse("there is no such directory; pass the server's with --data-dir");
  if (await isSwapUnfinished(directory))
    throw refuse('a restore into it has not finished; start its server, which finishes it');
  await readDirectoryVersion(directory, DATA_DIR_FORMAT);
  const names = listSqliteNames(place);
  if (names.length === 0) throw refuse("it has none of Kiln's databases; pass the server's --data-dir or --config");
  const odd = names.find((name) => !isDatabaseName(name));
  if (odd) throw refuse(`a backup cannot hold the name ${quote(odd)}; rename the file to one like NAME.sqlite`);
  return names;
}

/** Returns the names of the chunks that it has copied. */
async function copyJournal(from: string, journal: string, to: string): Promise<string[]> {
  const list = (path: string): Promise<string[]> =>
    readdir(join(from, path)).catch((error) => (hasErrno(error, 'ENOENT', 'ENOTDIR') ? [] : Promise.reject(error)));
  const copied: string[] = [];
  for (const build of await list(journal)) {
    for (const id of await list(join(journal, build))) {
      if (!JOURNAL_CHUNK.test(`${build}/${id}`)) continue;
      const name = `${journal}/${build}/${id}`;
      await mkdir(dirname(join(to, name)), { recursive: true });
      if (await copyIfPresent(join(from, name), join(to, name))) copied.push(name);
    }
  }
  return copied;
}

function copyIfPresent(from: string, to: string): Promise<boolean> {
  return copyFile(from, to).then(
    () => true,
    (error) => (hasErrno(error, 'ENOENT') ? false : Promise.reject(error)),
  );
}

async function hasRepositories(path: string): Promise<boolean> {
  using database = new SqliteHandle(path, { readOnly: true });
  const { query, versions } = await inspectSqlite(database);
  if (!versions.has(WORKFLOWS_SCHEMA.name)) return false;
  return (await query.selectFrom('kiln_repos').select('id').limit(1).execute()).length > 0;
}
