import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import { type Pack, pack } from 'tar-stream';
import { MiB } from '../../lib/units.ts';
import { type BackupFile, type BackupManifest, MANIFEST_NAME } from './manifest.ts';

/** Takes the next bytes of a backup. It rejects if they could not be written. */
export type BackupSink = (chunk: Uint8Array) => Promise<void>;

export async function describeBackupFile(directory: string, name: string, signal: AbortSignal): Promise<BackupFile> {
  const hash = createHash('sha256');
  let size = 0;
  for await (const chunk of createReadStream(join(directory, name), { highWaterMark: MiB, signal })) {
    hash.update(chunk);
    size += chunk.length;
  }
  return { name, size, sha256: hash.digest('hex') };
}

/** Writes a gzipped tar of the manifest and of its files, which are in `directory`. Returns the archive's size. */
export async function writeBackupArchive(
  manifest: BackupManifest,
  directory: string,
  { sink, signal }: { sink: BackupSink; signal: AbortSignal },
): Promise<number> {
  const tar = pack();
  // Higher levels take several times as long, on the server's own processors.
  const gzip = createGzip({ level: 1, chunkSize: MiB });
  // Any failure before `gzip` destroys it, and so reaches the loop below.
  pipeline(tar, gzip, { signal }).catch(() => {});
  addEntries(tar, manifest, directory).catch((error) => tar.destroy(error));
  let size = 0;
  for await (const chunk of gzip) {
    await sink(chunk);
    size += chunk.length;
  }
  return size;
}

async function addEntries(tar: Pack, manifest: BackupManifest, directory: string): Promise<void> {
  const header = { mode: 0o600, mtime: new Date(manifest.createdAt) };
  const text = Buffer.from(`${JSON.stringify(manifest, undefined, 2)}\n`);
  await pipeline([text], tar.entry({ ...header, name: MANIFEST_NAME, size: text.length }));
  for (const { name, size } of manifest.files) {
    const entry = tar.entry({ ...header, name, size });
    await pipeline(createReadStream(join(directory, name), { highWaterMark: MiB }), entry);
  }
  tar.finalize();
}
