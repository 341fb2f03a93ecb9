import { Code, KilnError, quote } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';

/** The first entry of a backup, which lists the others. docs/backups.md describes the format. */
export interface BackupManifest {
  readonly format: number;
  /** The version of the Kiln that made the backup. */
  readonly kiln: string;
  /** When the backup began, in milliseconds since the Unix epoch. */
  readonly createdAt: number;
  /** Who owned the databases. */
  readonly owner: FileOwner;
  /** The names of the databases. Every other file belongs to one of them. */
  readonly databases: readonly string[];
  /** The archive's other entries, in order. A name is relative to the data directory. */
  readonly files: readonly BackupFile[];
}

export interface BackupFile {
  readonly name: string;
  readonly size: number;
  readonly sha256: string;
}

export interface FileOwner {
  readonly uid: number;
  readonly gid: number;
  /** A container's user often has no name. */
  readonly name?: string;
}

export const BACKUP_FORMAT = 1;
export const MANIFEST_NAME = 'kiln-backup.json';
/** The key that encrypts a builds database's secrets, and the journal of its running builds, have these suffixes. */
export const KEY_SUFFIX = '-key';
export const JOURNAL_SUFFIX = '-requests';
/** Matches a chunk's path in a journal. */
export const JOURNAL_CHUNK = /^[0-9a-f]{32}\/[0-9a-f-]{36}$/;

/** These names have another use in a data directory. */
const RESERVED_NAME =
  /^(store|worker|runner|kiln-(format|lock|restore).*|replaced-.*)$|-(wal|shm|journal|key|requests)$/;

export function isDatabaseName(name: string): boolean {
  return /^\w[\w.-]{0,99}$/.test(name) && !RESERVED_NAME.test(name);
}

/** Parses a manifest. It refuses a newer format, and any name that would put a file where Kiln has none. */
export function parseManifest(text: string): BackupManifest {
  const parsed: unknown = tryOrError(() => JSON.parse(text));
  const manifest = (parsed instanceof Error ? {} : Object(parsed)) as BackupManifest;
  const { format, kiln, createdAt, owner, databases, files } = manifest;
  if (isCount(format) && format > BACKUP_FORMAT) {
    const detail = `format ${format}; this one reads up to ${BACKUP_FORMAT}`;
    throw new KilnError(Code.FAILED_PRECONDITION, `a newer Kiln wrote it (${detail}), so upgrade Kiln`);
  }
  const isWellFormed =
    format === BACKUP_FORMAT &&
    typeof kiln === 'string' &&
    isCount(createdAt) &&
    !Number.isNaN(new Date(createdAt).getTime()) &&
    isCount(owner?.uid) &&
    isCount(owner.gid) &&
    ['string', 'undefined'].includes(typeof owner.name) &&
    Array.isArray(databases) &&
    Array.isArray(files) &&
    files.every((file) => typeof file?.name === 'string' && isCount(file.size) && typeof file.sha256 === 'string');
  if (!isWellFormed) throw damagedBackupError(`its ${MANIFEST_NAME} is malformed`);

  const names = new Set(files.map(({ name }) => name));
  if (names.size < files.length || new Set(databases).size < databases.length)
    throw damagedBackupError('it lists a file twice');
  if (databases.length === 0 || !databases.every((name) => names.has(name)))
    throw damagedBackupError('it lacks a database');
  for (const name of names) {
    if (databases.some((database) => isDatabaseName(database) && belongsTo(name, database))) continue;
    throw new KilnError(
      Code.INVALID_ARGUMENT,
      `it has a file with the unsafe name ${quote(name)}, which Kiln never writes`,
    );
  }
  return manifest;
}

export function damagedBackupError(problem: string): KilnError {
  return new KilnError(Code.DATA_LOSS, `it is damaged (${problem}); use another backup`);
}

function belongsTo(name: string, database: string): boolean {
  const journal = `${database}${JOURNAL_SUFFIX}/`;
  if (name.startsWith(journal)) return JOURNAL_CHUNK.test(name.slice(journal.length));
  return name === database || name === database + KEY_SUFFIX;
}

function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}
