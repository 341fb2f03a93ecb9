import { createHash } from 'node:crypto';
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { gunzipSync, gzipSync } from 'node:zlib';
import { extract, pack } from 'tar-stream';
import { createBackup } from '../../../src/app/backup/create-backup.ts';
import { findSqlitePlace } from '../../../src/app/backup/place.ts';
import { restoreBackup } from '../../../src/app/backup/restore-backup.ts';
import { SqliteHandle } from '../../../src/lib/db/sqlite-driver.ts';
import { kiln } from '../../support/processes.ts';

export const run = (...args) => kiln(args).exited;

/** Does in this process what `kiln backup` does, which saves the start of another. Returns the archive. */
export async function backUp(dataDir) {
  const chunks = [];
  const sink = async (chunk) => void chunks.push(chunk);
  await createBackup(findSqlitePlace({ dataDir }), sink, new AbortController().signal);
  return Buffer.concat(chunks);
}

export function restore(archive, dataDir, options) {
  return restoreBackup(Readable.from([archive]), findSqlitePlace({ dataDir }), { source: 'a test', ...options });
}

/** Deletes the databases and their key, and keeps the cache. */
export function loseDatabases(dataDir) {
  for (const name of readdirSync(dataDir).filter((name) => name.includes('.sqlite')))
    rmSync(join(dataDir, name), { recursive: true });
}

export function queryFile(path, text) {
  const database = new SqliteHandle(path);
  try {
    return database.prepare(text).all([]);
  } finally {
    database.close();
  }
}

/** Stores a result for a new action, and returns the action. */
export async function cacheResult(client) {
  const action = await client.action();
  await client.cache(action, { exitCode: 0 });
  return action;
}

export async function unpack(archive) {
  const entries = [];
  for await (const entry of Readable.from([gunzipSync(archive)]).pipe(extract()))
    entries.push({ name: entry.header.name, data: await buffer(entry) });
  const [first, ...files] = entries;
  return { manifest: JSON.parse(first.data), files };
}

/** Makes an archive of these files. Its manifest lists them truly, unless `manifest.listed` replaces the list. */
export async function repack({ manifest: { listed, ...manifest }, files }) {
  const describe = ({ name, data }) => ({
    name,
    size: data.length,
    sha256: createHash('sha256').update(data).digest('hex'),
  });
  const tar = pack();
  tar.entry({ name: 'kiln-backup.json' }, JSON.stringify({ ...manifest, files: listed ?? files.map(describe) }));
  for (const { data, ...header } of files) tar.entry(header, data);
  tar.finalize();
  return gzipSync(await buffer(tar), { level: 1 });
}
