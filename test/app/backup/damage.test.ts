import { existsSync, promises, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { beforeAll, expect, test } from 'vitest';
import { settleAbandonedSwap } from '../../../src/lib/db/file-swap.ts';
import { copySqlite } from '../../../src/lib/db/sqlite-copy.ts';
import { SqliteHandle } from '../../../src/lib/db/sqlite-driver.ts';
import { KiB } from '../../../src/lib/units.ts';
import { apiRequest } from '../../support/builds.ts';
import { snapshotOf } from '../../support/disk.ts';
import { guardedServer } from '../../support/keys.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { kiln } from '../../support/processes.ts';
import { allPurges } from '../../support/purges.ts';
import { memoryDir, suiteScope, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { backUp, queryFile, repack, restore, unpack } from './helpers.ts';

const scope = suiteScope();
const DATABASES = ['builds.sqlite', 'kiln.sqlite', 'logs.sqlite'];
let archive;
let key;

beforeAll(async () => {
  const server = await guardedServer({ scope });
  key = server.keys.read;
  await server.drain();
  archive = await backUp(server.dataDir);
});

/** A data directory in which each database has a table that the backup's lacks. */
async function usedDirectory() {
  const dataDir = memoryDir();
  await restore(archive, dataDir);
  for (const name of DATABASES) queryFile(join(dataDir, name), 'create table later (value)');
  return dataDir;
}

const isLater = (path) => queryFile(path, "select 1 from sqlite_schema where name = 'later'").length > 0;

async function edited(edit) {
  const contents = await unpack(archive);
  edit(contents);
  return repack(contents);
}

const withFile = (name) => () => edited(({ files }) => files.push({ name, data: Buffer.from('x') }));
const flipped = (bytes, at) => Buffer.from(bytes).fill(~bytes[at], at, at + 1);

function makeNewer({ files }) {
  const path = join(memoryDir(), 'database');
  writeFileSync(path, files[0].data);
  queryFile(path, "update kiln_schema set version = 1000 where part = 'builds' returning part");
  files[0].data = readFileSync(path);
}

test.each([
  ['an empty file', () => Buffer.alloc(0), 'it is empty'],
  ['text', () => Buffer.from('hello'), 'it is not a Kiln backup'],
  ['gzipped text', () => gzipSync('hello'.repeat(200)), /it is (not a Kiln backup|damaged)/],
  ["PostgreSQL's dump", () => Buffer.from('PGDMP\x01\x0e'), 'load it with pg_restore'],
  ['its first half', () => archive.subarray(0, archive.length / 2), 'it is truncated'],
  ['all but its last byte', () => archive.subarray(0, -1), 'it is truncated'],
  ['a changed byte', () => flipped(archive, archive.length >> 1), /it is (damaged|truncated)/],
  ['a changed trailer', () => flipped(archive, archive.length - 6), 'it is damaged'],
  ['a changed database', () => gzipSync(flipped(gunzipSync(archive), 20 * KiB)), 'does not match its checksum'],
  ['a newer format', () => edited(({ manifest }) => (manifest.format = 2)), 'a newer Kiln wrote it (format 2'],
  ['newer tables', () => edited(makeNewer), 'a newer Kiln wrote it (its builds tables are at version 1000'],
  ['a malformed manifest', () => edited(({ manifest }) => (manifest.owner = null)), 'is malformed'],
  ['a parent directory', withFile('../escaped'), 'unsafe name "../escaped"'],
  ['an absolute path', withFile('/escaped'), 'unsafe name'],
  ['a way out of the journal', withFile('builds.sqlite-requests/../../escaped'), 'unsafe name'],
  ['a write-ahead log', withFile('builds.sqlite-wal'), 'unsafe name'],
  ['a file twice', withFile('kiln.sqlite'), 'lists a file twice'],
  [
    "the store's name",
    () =>
      edited(({ manifest, files }) => {
        manifest.databases[0] = files[0].name = 'store';
      }),
    'unsafe name "store"',
  ],
  [
    'a symbolic link',
    () => edited(({ files }) => Object.assign(files[1], { type: 'symlink', linkname: 'x', data: Buffer.alloc(0) })),
    'it lacks kiln.sqlite',
  ],
  [
    'a missing file',
    () =>
      edited(({ manifest, files }) => {
        manifest.listed = manifest.files;
        files.pop();
      }),
    'it lacks logs.sqlite',
  ],
  [
    'a size beyond the disk',
    () =>
      edited(({ manifest }) => {
        manifest.listed = manifest.files.map((file) => ({ ...file, size: 2 ** 50 }));
      }),
    'free some space',
  ],
])('a restore refuses %s, and changes nothing', async (_, make, message) => {
  const dataDir = await usedDirectory();
  const before = snapshotOf(dataDir);
  const empty = memoryDir();
  for (const path of [dataDir, empty, join(empty, 'new')])
    await expect(restore(await make(), path)).rejects.toThrow(message);
  expect(snapshotOf(dataDir)).toEqual(before);
  expect(readdirSync(empty)).toEqual([]);
});

test('a restore refuses a directory of another kind, and a database that is open', async () => {
  const dataDir = await usedDirectory();
  const database = new SqliteHandle(join(dataDir, 'kiln.sqlite'));
  thisTest.defer(() => database.close());
  database.exec('pragma journal_mode = wal; select * from later');
  await expect(restore(archive, dataDir)).rejects.toThrow('kiln.sqlite is in use by another process');
  writeFileSync(join(dataDir, 'kiln-format'), 'store 2\n');
  await expect(restore(archive, dataDir)).rejects.toThrow('its kiln-format file says "store 2"');
});

test('a restore keeps the files that it replaces, even damaged ones', async () => {
  const dataDir = await usedDirectory();
  writeFileSync(join(dataDir, 'builds.sqlite'), 'damaged '.repeat(100));
  const { replacedDir, purges } = await restore(archive, dataDir);
  expect(purges.hasPurgedAll).toBe(true);
  expect(readFileSync(join(replacedDir, 'builds.sqlite'), 'utf8')).toBe('damaged '.repeat(100));
  expect([replacedDir, dataDir].map((path) => isLater(join(path, 'kiln.sqlite')))).toEqual([true, false]);
});

test('a restore that is killed while it reads leaves the old data, and the next start tidies up', async () => {
  const dataDir = await usedDirectory();
  const { child, exited } = kiln(['restore', '--data-dir', dataDir, '-']);
  child.stdin.write(archive.subarray(0, -10));
  await expect.poll(() => existsSync(join(dataDir, 'kiln-restore/incoming/builds.sqlite'))).toBe(true);
  child.kill('SIGKILL');
  await exited;
  await (await testServer({ dataDir })).drain();
  expect(existsSync(join(dataDir, 'kiln-restore'))).toBe(false);
  expect(DATABASES.map((name) => isLater(join(dataDir, name)))).toEqual([true, true, true]);
});

/** Restores, and stops at the rename with this number as a kill would. Returns false if there are fewer renames. */
async function restoreUntilRename(dataDir, number) {
  const { rename } = promises;
  let count = 0;
  promises.rename = (from, to) =>
    from.startsWith(dataDir) && count++ === number ? Promise.reject(new Error('killed')) : rename(from, to);
  syncBuiltinESMExports();
  try {
    await restore(archive, dataDir);
    return false;
  } catch (error) {
    expect(error.message).toBe('killed');
    return true;
  } finally {
    promises.rename = rename;
    syncBuiltinESMExports();
  }
}

test('a restore that is killed at any rename gives all of the old data, or all of the new', async () => {
  let number = 0;
  for (
    let dataDir = await usedDirectory();
    await restoreUntilRename(dataDir, number);
    dataDir = await usedDirectory()
  ) {
    const isCommitted = number++ > 0;
    if (isCommitted) await expect(backUp(dataDir)).rejects.toThrow('a restore into it has not finished');
    if (number === 3) {
      const server = await testServer({ dataDir, auth: true });
      expect(server.logged).toContain(`finished an interrupted restore into ${dataDir}`);
      expect((await apiRequest(server, '/builds', { key })).status).toBe(200);
      await server.drain();
    } else {
      expect(await settleAbandonedSwap(dataDir)).toBe(isCommitted);
    }
    const replaced = readdirSync(dataDir).find((name) => name.startsWith('replaced-'));
    for (const name of DATABASES) {
      expect(isLater(join(dataDir, name))).toBe(!isCommitted);
      if (isCommitted) expect(isLater(join(dataDir, replaced, name))).toBe(true);
    }
    expect(readFileSync(join(dataDir, 'kiln-format'), 'utf8')).toBe('data folder 1\n');
  }
  expect(number).toBeGreaterThan(2 * DATABASES.length);
});

test('a killed restore is also finished in a directory that only the URLs of a config name', async () => {
  const directory = await usedDirectory();
  // The old builds.sqlite has been moved aside, and the new one is not in place yet.
  for (let number = 2; existsSync(join(directory, 'builds.sqlite')); number++)
    expect(await restoreUntilRename(directory, number)).toBe(true);
  const builds = `builds: {connection-string: "sqlite:///${directory}/builds.sqlite"}`;
  const server = await testServer({ config: configWith(casOver('!lru-storage {size: 1M}')) + builds });
  expect(server.logged).toContain(`finished an interrupted restore into ${directory}`);
  expect(await allPurges(server.client)).toMatchObject([{ kind: 'all' }]);
});

test("a copy is given up when the database's write-ahead log grows too much", async () => {
  const directory = memoryDir();
  const path = join(directory, 'busy.sqlite');
  const database = new SqliteHandle(path);
  thisTest.defer(() => database.close());
  // The exclusive lock keeps the copy waiting, so that it cannot finish first.
  database.exec('pragma locking_mode = exclusive; pragma journal_mode = wal; create table rows (data)');
  const copying = copySqlite(path, join(directory, 'copy'), new AbortController().signal, 100 * KiB);
  database.exec('insert into rows values (zeroblob(200000))');
  await expect(copying).rejects.toThrow('its write-ahead log grew by over 100 KiB');
});
