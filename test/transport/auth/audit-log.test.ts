import { hostname } from 'node:os';
import { join } from 'node:path';
import { sql } from 'kysely';
import { beforeAll, describe, expect, test } from 'vitest';
import { METHOD_RULES } from '../../../src/app/server/rules.ts';
import { auditHttpRoute } from '../../../src/app/server/with-audit-log.ts';
import { openSqlite } from '../../../src/lib/db/sqlite.ts';
import { Code } from '../../../src/lib/errors.ts';
import { DAY, MINUTE } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { Builds } from '../../../src/protocol/proto/builds.ts';
import { Repos } from '../../../src/protocol/proto/repos.ts';
import { ADMIN_ACCESS, defineApiRoute } from '../../../src/transport/http/api.ts';
import { failure } from '../../support/blobs.ts';
import { allRows, api, apiRequest } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { request } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { kiln } from '../../support/processes.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';

const readLog = (server, params) => allRows(server, '/audit-log', { key: server.keys?.admin, ...params });
const readNewest = async (server) => (await api(server, '/audit-log', { key: server.keys.admin })).rows[0];

describe('the audit log of a server with keys', () => {
  const scope = suiteScope();
  let server;
  beforeAll(async () => {
    server = await guardedServer({ scope });
  });

  test("gains one entry from each admin's method and route, other than those that only list", async () => {
    const calls = [...METHOD_RULES]
      .filter(([, { rule }]) => rule.permission === 'admin')
      .map(([method]) => [method.name, () => server.admin.call(method, {}).catch(() => {})]);
    for (const endpoint of server.endpoints.filter((name) => /^(?!GET|HEAD)[A-Z]+ /.test(name))) {
      const [method, path] = endpoint.split(' ');
      const send = (key) => request(server.httpUrl + path, { method, headers: { authorization: `Bearer ${key}` } });
      if ((await send(server.keys.write)).text.includes('administer'))
        calls.push([endpoint, () => send(server.keys.admin)]);
    }
    const countOwn = async () => (await readLog(server, { actor: 'key:admin' })).length;
    const unrecorded = [];
    for (const [name, call] of calls) {
      const before = await countOwn();
      await call();
      if ((await countOwn()) !== before + 1) unrecorded.push(name);
    }
    expect(calls.map(([name]) => name)).toEqual(expect.arrayContaining(['DrainWorker', 'POST /api/purges/undo']));
    expect(unrecorded.filter((name) => !name.startsWith('List'))).toEqual([]);
  });

  test("refuses an admin's route that it cannot describe", () => {
    const route = defineApiRoute('POST /new', ADMIN_ACCESS, async () => ({}));
    expect(() => auditHttpRoute(route).handle()).toThrow('has no entry in AUDITED_CALLS');
  });

  test('says who did what, from where and with what outcome, and logs a line', async () => {
    const headers = { authorization: `Bearer ${server.keys.admin}`, 'x-forwarded-for': '192.0.2.7' };
    const path = '/api/keys?name=ci&name=other&role=write&scope=pr/1';
    const { key } = JSON.parse((await request(server.httpUrl + path, { method: 'POST', headers })).text);
    await expect(server.newKey({ name: 'ci', role: 'read' })).rejects.toThrow('already exists');
    await expect(server.as('read').call(Access.method.revokeKey, { idOrName: 'ci' })).rejects.toThrow('may not');
    await expect
      .poll(() => readLog(server, { actor: 'key:read' }))
      .toMatchObject([
        {
          action: 'key.revoke',
          role: 'read',
          outcome: 'denied',
          via: 'grpc',
          error: expect.stringContaining('administer'),
        },
      ]);
    const [failed, created] = await readLog(server, { action: 'key.create' });
    expect(created).toMatchObject({
      actor: 'key:admin',
      role: 'admin',
      address: '127.0.0.1 (for 192.0.2.7)',
      via: 'http',
      target: 'ci',
      detail: `role write, scope pr/1, no expiry, id ${key.id}`,
      outcome: 'ok',
    });
    expect(failed).toMatchObject({ address: '127.0.0.1', outcome: 'failed', error: expect.stringContaining('exists') });
    expect(server.logged).toEqual(expect.arrayContaining(['audit log: key.create ok', 'audit log: key.create failed']));
  });

  test('holds no secret, even one that was given in the wrong place', async () => {
    const secret = await server.newKey({ name: 'leaked', role: 'read' });
    const ignore = () => {};
    await server.admin.call(Access.method.revokeKey, { idOrName: secret.slice(0, -1) }).catch(ignore);
    await server.admin.call(Access.method.revokeKey, { idOrName: secret });
    await server.admin.call(Repos.method.setSecret, { repo: 'a/b', name: 'A=hunter2', value: 'hunter2' }).catch(ignore);
    await server.admin
      .call(Repos.method.addRepo, { url: 'nonsense://u:hunter2@host/r', token: 'hunter2' })
      .catch(ignore);
    const entries = await readLog(server, { actor: 'key:admin' });
    expect(entries.slice(0, 4)).toMatchObject([
      { action: 'repo.add', target: 'nonsense://host/r', detail: 'sets token', outcome: 'failed' },
      { action: 'secret.set', detail: 'repository a/b', error: 'NOT_FOUND' },
      { action: 'key.revoke', target: 'leaked', outcome: 'ok' },
      { action: 'key.revoke', target: `${secret.slice(0, 17)}…`, outcome: 'failed' },
    ]);
    expect(JSON.stringify(entries)).not.toMatch(new RegExp(`hunter2|${secret.slice(20, 40)}`));
  });

  test('records a command that opens the database, and is printed by kiln audit-log either way', async () => {
    const locally = ['--data-dir', server.dataDir];
    await server
      .holding(await server.newKey({ name: 'temp', role: 'admin' }))
      .call(Access.method.createKey, { name: 'heir', role: 'read' });
    const lines = server.logged.length;
    expect((await kiln(['key', 'revoke', 'temp', ...locally]).exited).stderr).toContain('which still work: heir');
    await expect.poll(() => server.logged.slice(lines)).toContain('audit log: key.revoke ok');
    const [json, table] = await Promise.all([
      kiln(['audit-log', 'temp', '--action', 'key.revoke', '--since', '1h', '--json', ...locally]).exited,
      kiln(['audit-log', '--limit', '1', '--remote', server.grpcUrl], { env: { KILN_API_KEY: server.keys.admin } })
        .exited,
    ]);
    expect(JSON.parse(json.stdout)).toMatchObject({
      at: expect.stringMatching(/^20.*Z$/),
      actor: expect.stringMatching(/^local:/),
      address: hostname(),
      via: 'command',
      target: 'temp',
    });
    expect(table.stdout).toMatch(/^TIME .*\n.* local:.* key\.revoke +temp +ok .*\n$/);
    expect(table.stderr).toContain('raise --limit');
  });

  test('that cannot be written stops a key from being created, and not from being revoked', async () => {
    await server.newKey({ name: 'stolen', role: 'write' });
    const newest = await readNewest(server);
    const db = await openSqlite(join(server.dataDir, 'kiln.sqlite'));
    thisTest.defer(() => db[Symbol.asyncDispose]());
    const run = (text) => db.transaction(({ query }) => sql.raw(text).execute(query));
    await run("create trigger broken before insert on kiln_audit_log begin select raise(abort, 'no room'); end");
    await expect(server.newKey({ name: 'unseen', role: 'admin' })).rejects.toThrow('the audit log cannot record it');
    await server.admin.call(Access.method.revokeKey, { idOrName: 'stolen' });
    await run('drop trigger broken');
    const { keys } = await server.admin.call(Access.method.listKeys, {});
    expect(keys.filter(({ name, revokedAt }) => !revokedAt && /unseen|stolen/.test(name))).toEqual([]);
    expect(server.logged).toContain('audit log (not stored: no room): key.revoke ok');
    expect(await readNewest(server)).toEqual(newest);
  });
});

test("a caller who is not an admin can neither push out admins' entries nor write without limit", async () => {
  const clock = new ManualClock();
  const server = await guardedServer({ clock, limit: { auditLogEntries: 35 } });
  const own = await readLog(server);
  const reader = server.as('read');
  for (const total of [30, 35]) {
    const before = server.logged.length;
    for (let count = 0; count < 40; count++) {
      await expect(reader.call(Builds.method.purge, {})).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'may not'));
    }
    await server.client.call(Builds.method.purge, {}).catch(() => {});
    await expect
      .poll(() => server.logged.slice(before).filter((line) => line.startsWith('audit log')).length)
      .toBe(30 + 1);
    expect(await readLog(server, { outcome: 'denied' })).toHaveLength(total);
    clock.advance(MINUTE);
  }
  expect(await readLog(server, { actor: 'key:admin' })).toEqual(own);
});

onEachDatabase((start) => {
  test('the audit log is filtered, paged and trimmed', async () => {
    const clock = new ManualClock();
    const server = await start({ clock, limit: { auditLogEntries: 5, auditLogRetention: 10 * DAY } });
    const purge = (value) => server.client.call(Builds.method.purge, { kind: 'caller', value });
    const list = async (query) => (await server.client.call(Access.method.listAuditLog, query)).entries;
    const findTargets = async (query) => (await list(query)).map(({ target }) => target.replace('caller ', ''));
    const { id } = await purge('Key:100%');
    clock.advance(DAY);
    await Promise.all([purge('a'), purge('a')]);
    await api(server, '/purges/undo', { method: 'POST', id });

    expect(await list({ action: 'purge.undo' })).toMatchObject([{ target: 'caller Key:100%', detail: `purge ${id}` }]);
    expect(await findTargets({ search: 'key:1 0% ADD' })).toEqual(['Key:100%']);
    expect(await findTargets({ search: '_' })).toEqual([]);
    expect(await findTargets({ to: clock.now() })).toEqual(['Key:100%']);
    expect(await findTargets({ from: clock.now(), action: 'purge', outcome: 'ok' })).toEqual(['Key:100%', 'a', 'a']);
    const { nextPageToken: pageToken } = await server.client.call(Access.method.listAuditLog, { pageSize: 3 });
    expect(await server.client.call(Access.method.listAuditLog, { pageSize: 1, pageToken })).toMatchObject({
      entries: [{ id: 1 }],
      nextPageToken: '',
    });
    for (const name of ['action', 'outcome', 'after', 'from']) {
      expect(await apiRequest(server, '/audit-log', { [name]: 'x' })).toMatchObject({
        status: 400,
        text: expect.stringContaining(`${name}: "x"`),
      });
    }

    for (const value of ['b', 'c']) await purge(value);
    expect((await list({})).map((entry) => entry.id)).toEqual([6, 5, 4, 3, 2]);
    clock.advance(10 * DAY + 1);
    expect(await list({})).toEqual([]);
    await purge('d');
    expect(await list({})).toMatchObject([{ id: 7 }]);
  });
});
