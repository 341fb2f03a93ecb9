import { createHash } from 'node:crypto';
import { mkdir, open } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { type Extract, extract } from 'tar-stream';
import { concatChunks } from '../../lib/bytes.ts';
import { Code, errorMessage, hasErrno, KilnError, quote } from '../../lib/errors.ts';
import { syncDirectory, writeFully } from '../../lib/fs/files.ts';
import { MiB } from '../../lib/units.ts';
import { type BackupFile, type BackupManifest, damagedBackupError, MANIFEST_NAME, parseManifest } from './manifest.ts';

/** A backup whose manifest has been read and checked. */
export interface BackupArchive extends Disposable {
  readonly manifest: BackupManifest;
  /** Writes the files below an empty directory, and syncs them. It resolves only if the whole backup is intact. */
  extractTo(directory: string): Promise<void>;
}

type Entry = Extract extends AsyncIterable<infer Item> ? Item : never;

const MAX_MANIFEST_SIZE = 64 * MiB;
const GZIP_MAGIC = '\x1f\x8b';
const PG_DUMP_MAGIC = 'PGDMP';

export async function openBackupArchive(input: AsyncIterable<Uint8Array>): Promise<BackupArchive> {
  const tar = extract();
  const entries = tar[Symbol.asyncIterator]();
  // The gzip trailer is checked only at the end. A failure before then also reaches the reader of the entries.
  const ended = pipeline(checkMagic(input), createGunzip({ chunkSize: MiB }), tar);
  ended.catch(() => {});
  const explain = (error: unknown): never => {
    tar.destroy();
    throw explainFailure(error);
  };
  const nextEntry = async (): Promise<Entry | undefined> => (await entries.next()).value;
  const manifest = await nextEntry().then(readManifest).catch(explain);

  async function extractAll(directory: string): Promise<void> {
    for (const file of manifest.files) await extractFile(await nextEntry(), file, directory);
    const extra = await nextEntry();
    if (extra) throw damagedBackupError(`it has the file ${quote(extra.header.name)}, which it does not list`);
    await ended;
    const parents = manifest.files.flatMap(({ name }) => [dirname(name), dirname(dirname(name))]);
    for (const parent of new Set(parents)) await syncDirectory(join(directory, parent));
  }
  return {
    manifest,
    extractTo: (directory) => extractAll(directory).catch(explain),
    [Symbol.dispose]: () => void tar.destroy(),
  };
}

async function* checkMagic(input: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let head = '';
  for await (const chunk of input) {
    head += Buffer.from(chunk.subarray(0, PG_DUMP_MAGIC.length - head.length)).toString('latin1');
    if (head === PG_DUMP_MAGIC)
      throw notABackup('it is a dump of PostgreSQL; load it with pg_restore, and then run "kiln restore --external"');
    if (!GZIP_MAGIC.startsWith(head.slice(0, GZIP_MAGIC.length))) throw notABackup();
    yield chunk;
  }
  if (head === '') throw notABackup('it is empty');
}

async function readManifest(entry: Entry | undefined): Promise<BackupManifest> {
  if (entry?.header.name !== MANIFEST_NAME) throw notABackup();
  if ((entry.header.size ?? 0) > MAX_MANIFEST_SIZE) throw damagedBackupError(`its ${MANIFEST_NAME} is too large`);
  return parseManifest(Buffer.from(await concatChunks(entry as AsyncIterable<Uint8Array>)).toString());
}

/** The file's path comes from the manifest, whose names have been checked, and never from the entry. */
async function extractFile(entry: Entry | undefined, { name, size, sha256 }: BackupFile, root: string): Promise<void> {
  if (entry?.header.name !== name || entry.header.type !== 'file') throw damagedBackupError(`it lacks ${name}`);
  if (entry.header.size !== size) throw damagedBackupError(`${name} has the wrong size`);
  const path = join(root, name);
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await using file = await open(path, 'wx', 0o600);
  const hash = createHash('sha256');
  for await (const chunk of entry as AsyncIterable<Uint8Array>) {
    hash.update(chunk);
    await writeFully(file, chunk);
  }
  if (hash.digest('hex') !== sha256) throw damagedBackupError(`${name} does not match its checksum`);
  await file.sync();
}

/** An error that is neither Kiln's own nor a system call's comes from gzip or from tar. */
function explainFailure(error: unknown): KilnError {
  if (error instanceof KilnError || (error instanceof Error && 'syscall' in error)) return KilnError.from(error);
  if (!hasErrno(error, 'Z_BUF_ERROR')) return damagedBackupError(errorMessage(error));
  return new KilnError(Code.DATA_LOSS, 'it is truncated; copy it again, or use another backup');
}

function notABackup(problem = 'it is not a Kiln backup; give a file as "kiln backup" wrote it'): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, problem);
}
