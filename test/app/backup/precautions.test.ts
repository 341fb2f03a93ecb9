import { cpSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { secureExternalRestore } from '../../../src/app/backup/external-restore.ts';
import { Code } from '../../../src/lib/errors.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { unpackExecuteResponse } from '../../../src/transport/client/execution-client.ts';
import { blob } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { finished, publish, started } from '../../support/build-events.ts';
import { api, apiRequest, digestText } from '../../support/builds.ts';
import { request } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { allPurges, areServed, purge, undoPurge } from '../../support/purges.ts';
import { memoryDir } from '../../support/scope.ts';
import { LOOPBACK_CHANNEL, testServer } from '../../support/server.ts';
import { project, workflow } from '../../support/workflows.ts';
import { backUp, cacheResult, loseDatabases, queryFile, restore, run } from './helpers.ts';

/**
 * Caches five results around a backup, and stops the server. `early` is purged before the backup and `late` after it,
 * and so is `undone`, whose purge is then undone. `newer` is both written and purged after it. `clean` is never purged.
 */
async function purgeAroundBackup() {
  const server = await testServer();
  const { client, dataDir } = server;
  await publish(server, 'a-build', [started(), finished()]);
  const results = {};
  for (const name of ['early', 'late', 'undone', 'clean']) results[name] = await cacheResult(client);
  const purgeEntry = async (name) => {
    // The marker tells purges apart by their times.
    await setTimeout(2);
    return purge(client, 'entry', digestText(results[name]));
  };
  await purgeEntry('early');
  const { id } = await purgeEntry('undone');
  const archive = await backUp(dataDir);
  await undoPurge(client, { id });
  await purgeEntry('late');
  results.newer = await cacheResult(client);
  await purgeEntry('newer');
  await server.drain();
  const listServed = async ({ client }) => {
    const served = await areServed(client, ...Object.values(results));
    return Object.keys(results).filter((_, index) => served[index]);
  };
  return { dataDir, archive, listServed };
}

/** Puts a backup's databases in place as another tool would, with no precautions. */
async function restoreByHand(archive, dataDir) {
  const unpacked = memoryDir();
  await restore(archive, unpacked);
  queryFile(join(unpacked, 'builds.sqlite'), "delete from kiln_purges where kind = 'all' returning kind");
  loseDatabases(dataDir);
  for (const name of readdirSync(unpacked)) cpSync(join(unpacked, name), join(dataDir, name), { recursive: true });
}

test('a restore over the later databases keeps their purges, and the rest of the cache', async () => {
  const { dataDir, archive, listServed } = await purgeAroundBackup();
  expect((await restore(archive, dataDir)).purges).toEqual({ copied: 2, reinstated: 1, hasPurgedAll: false });
  const server = await testServer({ dataDir });
  expect(await listServed(server)).toEqual(['clean']);
  await server.drain();
  await restore(archive, dataDir);
  expect(await listServed(await testServer({ dataDir }))).toEqual(['clean']);
});

test('the purges of cache scopes, which the last release has no table for, are kept too', async () => {
  const server = await testServer();
  const { client, dataDir } = server;
  await publish(server, 'a-build', [started(), finished()]);
  const archive = await backUp(dataDir);
  const subjects = [
    { kind: 'entry', value: `${digestText(await client.action())}@pr/8` },
    { kind: 'scope', value: 'pr/7' },
  ];
  for (const { kind, value } of subjects) await purge(client, kind, value);
  await server.drain();
  await restore(archive, dataDir);
  const purges = await allPurges((await testServer({ dataDir })).client);
  expect(purges.sort((a, b) => a.kind.localeCompare(b.kind))).toMatchObject(subjects);
});

test('a restore beside a cache whose databases are lost purges every result, until that is undone', async () => {
  const { dataDir, archive, listServed } = await purgeAroundBackup();
  loseDatabases(dataDir);
  expect((await restore(archive, dataDir)).purges.hasPurgedAll).toBe(true);
  const server = await testServer({ dataDir });
  expect(await listServed(server)).toEqual([]);
  expect(await areServed(server.client, await cacheResult(server.client))).toEqual([true]);
  expect((await allPurges(server.client)).at(-1)).toMatchObject({ kind: 'all', by: 'restore', state: 'active' });
  expect((await run('purge', 'undo', 'all', '--remote', server.grpcUrl)).stdout).toMatch(/of all results\.\n$/);
  expect(await listServed(server)).toEqual(['late', 'clean', 'newer']);
});

test('a database that a server created after the loss does not pass for the original', async () => {
  const { dataDir, archive, listServed } = await purgeAroundBackup();
  const other = await testServer();
  await publish(other, 'another-build', [started(), finished()]);
  await other.drain();
  loseDatabases(dataDir);
  cpSync(join(other.dataDir, 'builds.sqlite'), join(dataDir, 'builds.sqlite'));
  expect((await restore(archive, dataDir)).purges.hasPurgedAll).toBe(true);
  expect(await listServed(await testServer({ dataDir }))).toEqual([]);
});

test('neither an earlier state nor a standby passes for the original, though no build tells them apart', async () => {
  const server = await guardedServer();
  await publish(server, 'a-build', [started(), finished()], { key: server.keys.admin });
  const [earlier, standby] = [memoryDir(), memoryDir()];
  const first = await backUp(server.dataDir);
  await restoreByHand(first, earlier);
  await purge(server.admin, 'caller', 'write');
  await setTimeout(2);
  // The standby's latest purge is the one that this restore makes, which is later than the server's.
  await restore(first, standby);
  await setTimeout(2);
  const second = await backUp(server.dataDir);
  for (const dataDir of [earlier, standby]) {
    const { purges, keys } = await restore(second, dataDir);
    expect(purges).toMatchObject({ hasPurgedAll: true, reinstated: 0 });
    expect(keys.unchecked).toContain('write');
  }
});

test('a cache that is copied in after a restore into an empty directory serves no old result', async () => {
  const { dataDir, archive, listServed } = await purgeAroundBackup();
  const moved = memoryDir();
  await restore(archive, moved);
  cpSync(join(dataDir, 'store'), join(moved, 'store'), { recursive: true });
  expect(await listServed(await testServer({ dataDir: moved }))).toEqual([]);
});

test('a server notices by itself that another tool has put back a database from before a purge', async () => {
  const { dataDir, archive, listServed } = await purgeAroundBackup();
  await restoreByHand(archive, dataDir);
  const server = await testServer({ dataDir });
  expect(await listServed(server)).toEqual([]);
  expect(server.logged.join()).toContain('that the builds database lacks');
  // The admin's decision to undo that purge outlasts a restart.
  await undoPurge(server.client, { kind: 'all' });
  await server.drain();
  expect(await listServed(await testServer({ dataDir }))).toContain('clean');
});

test("`--external` takes the precautions in a stopped server's databases", async () => {
  const { dataDir, archive, listServed } = await purgeAroundBackup();
  await restoreByHand(archive, dataDir);
  expect((await secureExternalRestore({ dataDir }, {})).purges.hasPurgedAll).toBe(true);
  const server = await testServer({ dataDir });
  expect(await listServed(server)).toEqual([]);
  await expect(secureExternalRestore({ dataDir }, {})).rejects.toThrow('stop its server first');
});

test('keys that were revoked after the backup stay revoked, and the audit log keeps what was done', async () => {
  const server = await guardedServer();
  const { dataDir, keys } = server;
  const archive = await backUp(dataDir);
  await server.admin.call(Access.method.revokeKey, { idOrName: 'write' });
  await server.drain();
  expect((await restore(archive, dataDir)).keys).toEqual({ revoked: ['write'], unchecked: [] });
  const restored = await testServer({ dataDir, auth: true });
  const getStatus = async (key) => (await apiRequest(restored, '/builds', { key })).status;
  expect([await getStatus(keys.write), await getStatus(keys.read)]).toEqual([401, 200]);
  const { entries } = await restored.connect({ credentials: { token: keys.admin } }).call(Access.method.listAuditLog);
  expect(entries.slice(0, 3).map(({ action }) => action)).toEqual(['backup.restore', 'key.revoke', 'key.create']);
});

test('a session that was signed out after the backup does not come back, and its user is told why', async () => {
  const server = await guardedServer();
  const { headers } = await apiRequest(server, '/session', { key: server.keys.read, method: 'POST' });
  const cookie = headers['set-cookie'].map((line) => line.split(';')[0]).join('; ');
  const call = ({ httpUrl }, method) => request(`${httpUrl}/api/session`, { method, headers: { cookie } });
  expect((await call(server, 'GET')).status).toBe(200);
  const archive = await backUp(server.dataDir);
  await call(server, 'DELETE');
  const dataDir = memoryDir();
  expect((await restore(archive, dataDir)).endedSessions).toBe(1);
  expect(await call(await testServer({ dataDir, auth: true }), 'GET')).toMatchObject({
    status: 401,
    text: expect.stringContaining('restored from a backup'),
  });
});

test("a purge of all results leaves the server's own later entries, and a remote cache's results, alone", async () => {
  const backend = await testServer();
  const dataDir = memoryDir();
  const config = `${LOOPBACK_CHANNEL}
http: {address: "127.0.0.1:0"}
data-dir: ${dataDir}
builds: {}
# A remote storage cannot find a blob by its hash alone, so the HTTP cache keeps each blob's size as a result.
storages: [!remote-storage &store {url: "${backend.grpcUrl}", instance-name: ""}]
instances:
  - name: ""
    services: [!cas {storage: *store}, !action-cache {cache: !lru-action-cache {storage: *store, max-cached-refs: 100}}]
  - name: forwarded
    services:
      - !cas {storage: *store}
      - !action-cache {cache: !remote-action-cache {url: "${backend.grpcUrl}", instance-name: ""}}
`;
  const server = await testServer({ config });
  await purge(server.client, 'all', '');
  await setTimeout(2);
  const forwarded = server.connect({ instance: 'forwarded' });
  expect(await areServed(forwarded, await cacheResult(forwarded))).toEqual([true]);
  const { data, digest } = blob('uploaded over HTTP');
  const url = `${server.httpUrl}/cache/cas/${digest.hash}`;
  await request(url, { method: 'PUT', body: data });
  expect((await request(url)).text).toBe('uploaded over HTTP');
});

test('actions and runs that were waiting fail, and no status is posted for them', async () => {
  const server = await testServer();
  const { dataDir, client } = server;
  const { name } = await client.start(await client.action({ platform: { pool: 'later' } }));
  const { push, runs } = await project(server, workflow({ deploy: 'true' }));
  await push('main', { 'a.txt': 'changed' });
  const countJobs = () => queryFile(join(dataDir, 'kiln.sqlite'), 'select id from kiln_jobs').length;
  await expect.poll(countJobs).toBe(2);
  const [{ id }] = await runs();
  const archive = await backUp(dataDir);
  await server.drain();
  expect((await restore(archive, dataDir)).endedJobs).toBe(2);

  const restored = await testServer({ dataDir });
  const reason = expect.stringContaining('restored from a backup');
  const { status } = unpackExecuteResponse(await restored.client.operation(name));
  expect(status).toMatchObject({ code: Code.ABORTED, message: reason });
  await expect.poll(async () => (await api(restored, `/runs/${id}`)).state).toBe('failed');
  expect((await api(restored, `/builds/${id}`)).facts.failure).toEqual(reason);
  expect(queryFile(join(dataDir, 'builds.sqlite'), 'select state from kiln_statuses')).toEqual([{ state: 'pending' }]);
  const bot = await TestBot.join(restored.client, { properties: { pool: 'later' } });
  const fresh = await restored.client.start(await restored.client.action({ platform: { pool: 'later' } }));
  await bot.finish(await bot.take(), { exitCode: 3 });
  expect((await fresh.done).result.exitCode).toBe(3);
});
