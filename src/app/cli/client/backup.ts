import { createReadStream, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { Code, errorMessage, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { formatSize, MiB } from '../../../lib/units.ts';
import { recordBackup } from '../../backup/audit-log.ts';
import { writeBackupFile } from '../../backup/backup-file.ts';
import { type CreatedBackup, createBackup } from '../../backup/create-backup.ts';
import { secureExternalRestore } from '../../backup/external-restore.ts';
import { findSqlitePlace, type ServerPlace, usesPostgres } from '../../backup/place.ts';
import { describePrecautions, describeRestore } from '../../backup/report.ts';
import { restoreBackup } from '../../backup/restore-backup.ts';
import type { BackupSink } from '../../backup/write-archive.ts';
import { loadConfigArgument } from '../config-argument.ts';
import { escapeControlChars, print, printNotice, printResult } from '../output.ts';
import { listenForStopSignals } from '../signals.ts';

interface BackupFlags {
  dataDir?: string;
  config?: string;
  json?: boolean;
}

interface RestoreFlags extends BackupFlags {
  keepQueue?: boolean;
  external?: boolean;
  replaced?: string;
}

export async function runBackup(file: string, flags: BackupFlags): Promise<void> {
  const isPiped = file === '-';
  if (isPiped && process.stdout.isTTY) throw invalidArgument('-', 'stdout is a terminal; redirect it, or name a file');
  const server = await loadPlace(flags);
  const place = findSqlitePlace(server);
  const target = isPiped ? 'stdout' : resolve(file);
  const stop = new AbortController();
  void listenForStopSignals().first.then(() => stop.abort());
  const write = (sink: BackupSink): Promise<CreatedBackup> => createBackup(place, sink, stop.signal);
  const writing = isPiped ? write(writeToStdout) : writeBackupFile(target, place, write);
  const { manifest, size, lacksSecretKey } = await writing.catch((error) => {
    const cause = stop.signal.aborted ? new KilnError(Code.CANCELLED, 'it was interrupted') : KilnError.from(error);
    throw cause.withContext(`cannot back up ${place.directory}`);
  });
  await recordBackup(place.directory, manifest.databases, target).catch((error) =>
    printNotice(`The audit log cannot record this backup: ${errorMessage(error)}`),
  );
  const { databases, createdAt } = manifest;
  const text = `Backed up ${databases.join(', ')} to ${target} (${formatSize(size)}). The cache is left out.`;
  (isPiped ? printNotice : print)(flags.json ? JSON.stringify({ file: target, size, createdAt, databases }) : text);
  if (lacksSecretKey)
    printNotice("The backup lacks the key of the repositories' secrets. Keep a copy of the file in builds.secret-key.");
  if (usesPostgres(server)) printNotice('The config keeps some of its data in PostgreSQL. Back that up with pg_dump.');
}

export async function runRestore(file: string | undefined, flags: RestoreFlags): Promise<void> {
  const { external, replaced: replacedUrl, keepQueue: keepsQueue } = flags;
  if (external && file !== undefined) throw invalidArgument('--external', 'it takes no file; leave out one of them');
  if (!external && replacedUrl) throw invalidArgument('--replaced', 'it needs --external');
  if (!external && file === undefined) throw invalidArgument('file', 'name the backup to restore, or - for stdin');
  const server = await loadPlace(flags);
  if (file === undefined) {
    const taken = await secureExternalRestore(server, { keepsQueue, replacedUrl });
    return printLines(flags, taken, ['The restored databases are ready for use.', ...describePrecautions(taken)]);
  }
  const place = findSqlitePlace(server);
  const source = file === '-' ? 'stdin' : resolve(file);
  const restored = await restoreBackup(readInput(file), place, { keepsQueue, source }).catch((error) => {
    throw KilnError.from(error).withContext(`cannot restore ${source}`);
  });
  const { manifest, ...outcome } = restored;
  const lines = [...describeRestore(restored, place.directory), ...describePrecautions(restored)];
  printLines(flags, { createdAt: manifest.createdAt, databases: manifest.databases, ...outcome }, lines);
}

async function loadPlace({ config, dataDir }: BackupFlags): Promise<ServerPlace> {
  return { file: config === undefined ? undefined : await loadConfigArgument(config), dataDir };
}

function readInput(file: string): AsyncIterable<Uint8Array> {
  if (file === '-') {
    if (process.stdin.isTTY) throw invalidArgument('-', 'stdin is a terminal; redirect it, or name a file');
    return process.stdin;
  }
  const stats = statSync(file, { throwIfNoEntry: false });
  if (!stats || stats.isDirectory()) throw new KilnError(Code.NOT_FOUND, `there is no file ${resolve(file)}`);
  return createReadStream(file, { highWaterMark: MiB });
}

/** Unlike a command's other output, a backup has failed if its reader goes away. */
const writeToStdout: BackupSink = (chunk) =>
  new Promise((resolve, reject) => process.stdout.write(chunk, (error) => (error ? reject(error) : resolve())));

function printLines(flags: BackupFlags, value: unknown, lines: readonly string[]): void {
  printResult(flags, value, lines.map(escapeControlChars).join('\n'));
}
