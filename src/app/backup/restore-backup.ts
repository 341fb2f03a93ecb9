import { lstatSync, statSync } from 'node:fs';
import { mkdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { BUILDS_SCHEMA } from '../../builds/tables.ts';
import { STORE_FORMAT } from '../../cache/storage/embedded/format.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import {
  commitSwap,
  getIncomingDirectory,
  prepareSwap,
  SWAP_DIRECTORY,
  type SwapPlan,
} from '../../lib/db/file-swap.ts';
import { readDirectoryVersion } from '../../lib/db/owned-directory.ts';
import { openSqliteReadOnly } from '../../lib/db/sqlite-connection.ts';
import { SqliteHandle } from '../../lib/db/sqlite-driver.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { syncDirectory } from '../../lib/fs/files.ts';
import { DATA_DIR_FORMAT } from '../config/paths.ts';
import { assertRoom } from './disk-room.ts';
import { type BackupManifest, damagedBackupError, type FileOwner, JOURNAL_SUFFIX, KEY_SUFFIX } from './manifest.ts';
import { chooseRestoredOwner, giveTo } from './ownership.ts';
import type { SqlitePlace } from './place.ts';
import { type PrecautionOptions, type Precautions, takePrecautions } from './precautions.ts';
import { openBackupArchive } from './read-archive.ts';
import { assertNotOpen, lockForRestore } from './restore-lock.ts';
import { assertTablesNotNewer, inspectSqlite, isNonEmptyFile, type StoredDatabase } from './tables.ts';

export interface RestoredBackup extends Precautions {
  readonly manifest: BackupManifest;
  /** The directory to which the replaced files were moved, if there were any. */
  readonly replacedDir?: string;
  /** Whether the embedded store was moved there too. */
  readonly hasMovedStore: boolean;
  /** Who owns the restored files, if root has restored them. */
  readonly owner?: FileOwner;
}

const STORE = 'store';

/** Puts a backup's databases in place of a stopped server's. It changes nothing unless the whole backup is intact. */
export async function restoreBackup(
  input: AsyncIterable<Uint8Array>,
  { directory, configuredNames }: SqlitePlace,
  options: PrecautionOptions,
): Promise<RestoredBackup> {
  using archive = await openBackupArchive(input);
  const { manifest } = archive;
  if (configuredNames.length > 0 && !configuredNames.some((name) => manifest.databases.includes(name))) {
    const problem = `it has ${manifest.databases.join(', ')}, and the config names none of them`;
    throw new KilnError(Code.FAILED_PRECONDITION, `${problem}; give the config of the server that was backed up`);
  }
  if (statSync(directory, { throwIfNoEntry: false })?.isDirectory() === false)
    throw new KilnError(Code.FAILED_PRECONDITION, `${directory} is not a directory; give one with --data-dir`);
  const owner = await chooseRestoredOwner(directory, manifest);
  await using lock = await lockForRestore(directory, owner);
  const size = manifest.files.reduce((sum, file) => sum + file.size, 0);
  assertRoom(directory, size, 'free some space, for the files that a restore replaces are kept');

  const swapDir = join(directory, SWAP_DIRECTORY);
  const incoming = getIncomingDirectory(directory);
  await using undo = new Teardown();
  undo.defer(() => rm(swapDir, { recursive: true, force: true }));
  await mkdir(incoming, { recursive: true, mode: 0o700 });
  // If this process is killed, the server's user must be able to remove what it leaves.
  giveTo(owner, swapDir, { recursive: true });
  await archive.extractTo(incoming);
  const dated = { ...options, backedUpAt: manifest.createdAt };
  const { precautions, buildsName } = await prepareDatabases(manifest.databases, { incoming, directory }, dated);
  for (const name of manifest.databases) assertNotOpen(join(directory, name));

  // A release that can open a store of an older format does not know the purge of all results.
  const storeVersion = await readDirectoryVersion(join(directory, STORE), STORE_FORMAT).catch(() => undefined);
  const hasMovedStore = precautions.purges?.hasPurgedAll === true && (storeVersion ?? Infinity) < STORE_FORMAT.version;
  const plan = planSwap(manifest, hasMovedStore ? buildsName : undefined);
  const replacedDir = join(directory, plan.replacedDir);
  const displaced = plan.entries.flatMap(({ displaces }) => displaces);
  const replacesFiles = displaced.some((name) => lstatSync(join(directory, name), { throwIfNoEntry: false }));
  if (replacesFiles) {
    await mkdir(replacedDir, { mode: 0o700 });
    giveTo(owner, replacedDir);
  }
  await prepareSwap(directory, plan, DATA_DIR_FORMAT);
  giveTo(owner, swapDir, { recursive: true });
  await syncDirectory(incoming);
  undo.move();
  lock.keep();
  await commitSwap(directory);
  return { ...precautions, manifest, replacedDir: replacesFiles ? replacedDir : undefined, hasMovedStore, owner };
}

/** Checks the extracted databases and takes the precautions in them, with what the ones in `directory` can tell. */
async function prepareDatabases(
  names: readonly string[],
  { incoming, directory }: { incoming: string; directory: string },
  options: PrecautionOptions,
): Promise<{ precautions: Precautions; buildsName: string | undefined }> {
  await using open = new Teardown();
  const restored: StoredDatabase[] = [];
  let buildsName: string | undefined;
  for (const name of names) {
    const database = await inspectSqlite(open.use(new SqliteHandle(join(incoming, name)))).catch((error) => {
      throw damagedBackupError(`${name}: ${errorMessage(error)}`);
    });
    assertTablesNotNewer(database);
    restored.push(database);
    if (database.versions.has(BUILDS_SCHEMA.name)) buildsName = name;
  }
  const replaced: StoredDatabase[] = [];
  for (const path of names.map((name) => join(directory, name)).filter(isNonEmptyFile)) {
    try {
      replaced.push(await inspectSqlite(open.use(openSqliteReadOnly(path))));
    } catch {
      // Damage is a common reason for a restore. The precautions then assume the worst.
    }
  }
  return { precautions: await takePrecautions(restored, replaced, options), buildsName };
}

/** The store makes way for the database `movesStoreWith`, if that is given. */
function planSwap({ databases, files }: BackupManifest, movesStoreWith: string | undefined): SwapPlan {
  const topNames = new Set(files.map(({ name }) => name.split('/')[0]));
  const entries = databases.flatMap((name) => {
    // An old write-ahead log would be replayed into the new file. The journal moves before the new one is put in place.
    const companions = ['', '-wal', '-shm', '-journal', JOURNAL_SUFFIX].map((suffix) => name + suffix);
    const others = [name + KEY_SUFFIX, name + JOURNAL_SUFFIX].filter((other) => topNames.has(other));
    return [
      { name, displaces: name === movesStoreWith ? [STORE, ...companions] : companions },
      ...others.map((other) => ({ name: other, displaces: [other] })),
    ];
  });
  return { replacedDir: `replaced-${new Date().toISOString().replaceAll(':', '')}`, entries };
}
