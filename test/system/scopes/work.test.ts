import { hash, randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { anyUnpack } from '@bufbuild/protobuf/wkt';
import { beforeAll, describe, expect, test } from 'vitest';
import { readSamplePage } from '../../../src/builds/audit/sample.ts';
import { openSqlite } from '../../../src/lib/db/sqlite.ts';
import { Code } from '../../../src/lib/errors.ts';
import { DAY, KiB } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { ApiService } from '../../../src/protocol/proto/api.ts';
import { Fetch } from '../../../src/protocol/proto/asset.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { ActionSchema } from '../../../src/protocol/proto/reapi.ts';
import { blob, failure } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { finished, publish, started } from '../../support/build-events.ts';
import { api, apiRequest, buildOf, digestText } from '../../support/builds.ts';
import { serverWithScopes } from '../../support/cache-scopes.ts';
import { ManualClock } from '../../support/clock.ts';
import { deliver, reviewed } from '../../support/github.ts';
import { request, scrape, webServer } from '../../support/http.ts';
import { areServed, purge, scanTwice } from '../../support/purges.ts';
import { suiteScope } from '../../support/scope.ts';
import { queueRun, scriptedRunner } from '../../support/scripted-runner.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';
import { project, workflow } from '../../support/workflows.ts';

const denied = (text) => failure(Code.PERMISSION_DENIED, text);
const LOOPBACK = { fetchNetwork: ['127.0.0.0/8'] };

describe('with one server', () => {
  const scope = suiteScope();
  let server;
  beforeAll(async () => {
    // The pattern covers the property that keeps scopes' workspaces apart, which must be read even so.
    server = await serverWithScopes({ scope, ignoreProperty: ['kiln.c*'], ...LOOPBACK });
  });

  test("a scope's job is shared and cached only in that scope", async () => {
    const action = await server.as('ana').action();
    const executions = [];
    for (const who of ['ana', 'ana-executes', 'bob', 'execute']) executions.push(await server.as(who).start(action));
    const leases = [];
    for (const worker of ['first', 'second', 'third']) {
      const bot = await TestBot.join(server.as('worker'), { id: worker });
      leases.push({ bot, lease: await bot.take() });
    }
    // A replica that knows no scopes caches a result unless its job's action forbids that.
    const isScoped = ({ lease }) => anyUnpack(lease.payload, ActionSchema).doNotCache;
    expect(leases.filter(isScoped)).toHaveLength(2);
    for (const { bot, lease } of leases.filter(isScoped)) await bot.finish(lease);
    const getWorker = ({ executionMetadata }) => executionMetadata.worker;
    const [ana, alsoAna, bob] = await Promise.all(executions.slice(0, 3).map(async ({ done }) => (await done).result));
    expect([getWorker(alsoAna), getWorker(await server.as('ana-reads').cached(action))]).toEqual(
      Array(2).fill(getWorker(ana)),
    );
    expect(getWorker(bob)).not.toBe(getWorker(ana));
    expect((await (await server.as('ana').start(action)).done).cachedResult).toBe(true);
    expect(await areServed(server.as('read'), action)).toEqual([false]);
    expect(await server.admin.stage(executions[3].name)).toBe('EXECUTING');
    for (const { bot, lease } of leases.filter((each) => !isScoped(each))) await bot.finish(lease);
    expect(getWorker((await executions[3].done).result)).not.toBe(getWorker(ana));
  });

  test("a scoped writer cancels its own actions, and nobody else's", async () => {
    const start = async (who) => (await server.as(who).start(await server.as(who).action())).name;
    const cancel = (who, name) => server.as(who).call(Operations.method.cancelOperation, { name });
    const [own, other] = [await start('ana'), await start('execute')];
    await expect(cancel('ana', other)).rejects.toEqual(denied('with no cache scope'));
    const params = { method: 'POST', key: server.keys.ana, operation: other.slice(1) };
    expect((await apiRequest(server, '/jobs/cancel', params)).status).toBe(403);
    await cancel('ana', own);

    // Tokens may have one name and different scopes, as these two keys have in turn.
    const key = (scope) => server.newKey({ name: 'twin', role: 'write', scope });
    const first = server.holding(await key('pr/1'));
    const { name } = await first.start(await first.action());
    await server.admin.call(Access.method.revokeKey, { idOrName: 'twin' });
    const second = await key('pr/2');
    await expect(server.holding(second).call(Operations.method.cancelOperation, { name })).rejects.toEqual(denied());
    expect(
      (await apiRequest(server, '/jobs/cancel', { ...params, key: second, operation: name.slice(1) })).status,
    ).toBe(403);
    for (const each of [other, name]) await cancel('write', each);
  });

  test("a reader that has a writer's name cannot cancel its actions by ending its build", async () => {
    const id = randomUUID();
    const requestMetadata = { toolDetails: { toolName: 'bazel' }, toolInvocationId: id };
    const writer = server.holding(await server.newKey({ name: 'repo', role: 'write' }), { requestMetadata });
    const { name } = await writer.start(await writer.action());
    await server.admin.call(Access.method.revokeKey, { idOrName: 'repo' });
    await publish(server, id, [started(), finished()], { key: await server.newKey({ name: 'repo', role: 'read' }) });
    expect(await server.admin.stage(name)).toBe('QUEUED');
    await server.admin.call(Operations.method.cancelOperation, { name });
  });

  test("a worker keeps a scope's recycled workspace from others, and do_not_cache holds in a scope", async () => {
    await testWorker(server.grpcUrl, { credentials: { token: server.keys.worker } });
    const platform = { 'recycle-runner': 'true', 'preserve-workspace': 'true' };
    const run = async (who) => (await server.as(who).run({ run: `ls; touch ${who}`, platform })).stdout;
    const seen = [];
    for (const who of ['ana', 'execute', 'bob']) seen.push(await run(who));
    expect(seen).toEqual(['', '', '']);
    await expect.poll(() => run('ana')).toBe('ana\n');

    const uncached = await server.as('ana').action({ doNotCache: true });
    await (await server.as('ana').start(uncached)).done;
    expect(await areServed(server.as('ana'), uncached)).toEqual([false]);
  });

  test('what the server downloads for a scope is recorded only there', async () => {
    const contents = blob('archive');
    const { url, requests } = await webServer({ '/a': contents.data });
    const checksum = `sha256-${Buffer.from(contents.digest.hash, 'hex').toString('base64')}`;
    const wanted = { uris: [`${url}/a`], qualifiers: [{ name: 'checksum.sri', value: checksum }] };
    const fetchAs = async (who) => (await server.as(who).call(Fetch.method.fetchBlob, wanted)).status.code;
    expect([await fetchAs('ana'), await fetchAs('ana-reads'), requests.length]).toEqual([Code.OK, Code.OK, 1]);
    expect(await fetchAs('read')).toBe(Code.PERMISSION_DENIED);
  });

  test("a scope's success beats a shared failure, and stands in for a purged result", async () => {
    const [failed, purged] = [blob(randomUUID()), blob(randomUUID())];
    await server.as('write').cache(failed, { exitCode: 1 });
    await server.as('write').cache(purged, { executionMetadata: { worker: 'shared' } });
    for (const action of [failed, purged])
      await server.as('ana').cache(action, { executionMetadata: { worker: 'own' } });
    const getWorker = async (action) => (await server.as('ana').cached(action)).executionMetadata.worker;
    expect([await getWorker(failed), await getWorker(purged)]).toEqual(['own', 'shared']);
    await purge(server.admin, 'caller', 'key:write');
    expect(await getWorker(purged)).toBe('own');
  });

  test("a run keeps its starter's scope, is not trusted, and stays in the scope when it is run again", async () => {
    const runner = await scriptedRunner(server.as('worker'), 'runner', ['untrusted-runs']);
    await expect(queueRun(server.as('ana'), { useSystemGitCredentials: true })).rejects.toEqual(
      denied('git credentials'),
    );
    const id = await queueRun(server.as('ana'));
    const post = (who, path) => apiRequest(server, `/runs/${id}/${path}`, { method: 'POST', key: server.keys[who] });
    expect([(await post('bob', 'cancel')).status, (await post('bob', 'again')).status]).toEqual([403, 403]);
    const workspaces = [];
    const checkNextRun = async (role) => {
      const run = await runner.begin();
      expect(run).toMatchObject({ isTrusted: false, writesToScope: role === 'write', buildsLocally: false });
      const identity = await server.holding(run.credential).call(Access.method.whoAmI, {});
      expect(identity).toMatchObject({ role, scope: 'user/ana' });
      expect((await api(server, `/builds/${run.invocationId}`, { key: server.keys.read })).scope).toBe('user/ana');
      workspaces.push(run.scope);
      await run.finish(0);
    };
    await checkNextRun('write');
    expect((await post('admin', 'again')).status).toBe(200);
    await checkNextRun('write');
    await queueRun(server.as('ana-executes'));
    await checkNextRun('execute');
    expect(new Set(workspaces).size).toBe(3);
  });
});

describeWith(['git'], "a fork's pull request", () => {
  test('reuses the results of its earlier push, which nobody else is served', async () => {
    const server = await serverWithScopes();
    const { hub, hook, propose } = await project(server, workflow({ Test: 'true' }));
    const runner = await scriptedRunner(server.as('worker'), 'runner', ['containers', 'untrusted-runs']);
    const [shared, built] = [blob('shared'), blob('built')];
    await server.as('write').cache(shared, {});
    const runPush = async (changes, options) => {
      const pull = await propose(changes, { isFork: true, ...options });
      await hub.until(pull.commit, 'Kiln: approval', 'pending');
      await deliver(hook, reviewed(pull, 'maintainer'));
      await hub.until(pull.commit, 'Test', 'pending');
      const run = await runner.begin();
      expect(run).toMatchObject({ isTrusted: false, writesToScope: true, buildsLocally: true });
      const client = server.holding(run.credential);
      const served = await areServed(client, shared, built);
      await client.cache(built, {});
      await expect(client.run({})).rejects.toEqual(denied('may not run actions'));
      const { scope } = await client.call(Access.method.whoAmI, {});
      await run.finish(0);
      const selector = { commitSha: pull.commit };
      const { invocation } = await server.as('read').call(ApiService.method.getInvocation, { selector });
      expect(invocation.map(({ id }) => id.invocationId)).toContain(run.invocationId);
      return { commit: pull.commit, served, scope };
    };
    const first = await runPush({ a: '' });
    expect(first).toMatchObject({ served: [true, false], scope: expect.stringMatching(/^fork\/.*acme%2Fwidgets\/7$/) });
    expect((await runPush({ b: '' }, { from: first.commit, action: 'synchronize' })).served).toEqual([true, true]);
    expect((await runPush({ c: '' }, { number: 8 })).served).toEqual([true, false]);
    expect(await areServed(server.admin, built)).toEqual([false]);
  });
});

test('a scope stores only its allowance, by any path, and gets it back over a day', async () => {
  const clock = new ManualClock();
  const server = await serverWithScopes({ clock, limit: { scopeBytes: 100 * KiB }, ...LOOPBACK });
  const [ana, full] = [server.as('ana'), denied('--limit scope-bytes')];
  const [action, next] = [await ana.action(), await ana.action()];
  await expect(ana.put(blob(101 * KiB))).rejects.toEqual(full);
  await expect(ana.put(blob(5000 * KiB))).rejects.toEqual(full);
  const part = blob(KiB);
  await server.admin.put(part);
  const spliced = blob(Buffer.concat(Array(200).fill(part.data)));
  await expect(ana.cas.chunking.splice(spliced.digest, Array(200).fill(part.digest))).rejects.toEqual(full);
  const { url } = await webServer({ '/large': blob(101 * KiB).data });
  await expect(ana.call(Fetch.method.fetchBlob, { uris: [`${url}/large`] })).rejects.toEqual(full);

  // A worker uploads the outputs of a remote action, and the scope is charged for them afterwards.
  const { done } = await ana.start(action);
  const [worker, output] = [server.as('worker'), blob(150 * KiB)];
  const bot = await TestBot.join(worker);
  await worker.put(output);
  await bot.finish(await bot.take(), { outputFiles: [{ path: 'out', digest: output.wire }] });
  await done;
  await expect(ana.start(next)).rejects.toEqual(full);
  await expect(ana.cache(next, {})).rejects.toEqual(full);
  const headers = { authorization: `Bearer ${server.keys.ana}` };
  for (const path of ['/kv/key', `/cache/cas/${part.digest.hash}`])
    expect((await request(server.httpUrl + path, { method: 'PUT', headers, body: part.data })).status).toBe(403);
  expect(await areServed(ana, action)).toEqual([true]);
  await server.as('bob').put(blob(90 * KiB));
  expect((await scrape(server, headers)).kiln_scope_refusals_total).toBe(8);
  expect(server.logged.filter((line) => line.includes('scope-bytes'))).toHaveLength(1);

  clock.advance(2 * DAY);
  await ana.put(blob(90 * KiB));
});

test("a purge does not end while a scope's copy of its entry is stored", async () => {
  const clock = new ManualClock();
  const server = await serverWithScopes({ clock });
  const action = blob('action');
  await server.as('ana').cache(action, {});
  for (const value of [digestText(action), `${digestText(action)}@user/ana`, `${digestText(action)}@user/bob`])
    await purge(server.admin, 'entry', value);
  for (const scope of ['user/ana', 'user/bob']) await purge(server.admin, 'scope', scope);
  await expect(purge(server.admin, 'scope', 'a b')).rejects.toEqual(
    failure(Code.INVALID_ARGUMENT, 'not a valid scope'),
  );
  const states = (await scanTwice(server.admin, clock)).map(({ state }) => state);
  expect(states).toEqual(['active', 'active', 'ended', 'active', 'ended']);
});

test('what is stored of scopes misleads neither a replica that knows none nor the audit', async () => {
  const server = await serverWithScopes();
  await queueRun(server.as('ana'));
  await purge(server.admin, 'entry', `${digestText(blob('action'))}@user/ana`);
  // Explaining a build puts the earlier builds' actions into the history, from which the audit takes its sample.
  for (const who of ['ana', 'write', 'bob', 'bob']) {
    const build = await buildOf(server, { [`//:${who}`]: { run: randomUUID() } }, { key: server.keys[who] });
    await build.read('/explain');
  }
  await server.drain();

  await using keys = await openSqlite(join(server.dataDir, 'kiln.sqlite'));
  await using builds = await openSqlite(join(server.dataDir, 'builds.sqlite'));
  const readAll = (db, table) => db.query.selectFrom(table).selectAll().execute();
  const hashes = (await readAll(keys, 'kiln_keys')).map(({ secret_hash }) => secret_hash);
  expect(['write', 'ana'].map((who) => hashes.includes(hash('sha256', server.keys[who])))).toEqual([true, false]);
  expect((await readAll(builds, 'kiln_runs')).map(({ identity }) => JSON.parse(identity).role)).toEqual(['fork']);
  expect(await readAll(builds, 'kiln_purges')).toEqual([]);
  expect((await readSamplePage(builds, 100, '')).actions.map(({ target }) => target)).toEqual(['//:write']);
});
