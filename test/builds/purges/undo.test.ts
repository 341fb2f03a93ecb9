import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { failure } from '../../support/blobs.ts';
import { allRows, api, apiRequest, buildOf, digestText } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { onEachDatabase, serverOn } from '../../support/databases.ts';
import { kiln, serverProcess } from '../../support/processes.ts';
import { areServed, purge, undoPurge } from '../../support/purges.ts';
import { thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

onEachDatabase((startServer) => {
  test('undoing a repeated purge leaves the earlier one, and an undo survives a restart', async () => {
    const clock = new ManualClock();
    const server = await startServer({ clock });
    const first = await buildOf(server, { '//:a': {} });
    const { caller } = await first.read();
    const earlier = await purge(server.client, 'caller', caller);
    clock.advance(SECOND);
    const second = await buildOf(server, { '//:b': {} });
    expect((await second.read()).purges).toEqual([]);
    const later = await purge(server.client, 'caller', caller);
    const actions = [...first.actions, ...second.actions];
    expect(await areServed(server.client, ...actions)).toEqual([false, false]);
    expect((await second.read()).purges).toMatchObject([{ id: later.id, kind: 'caller', by: caller, repeats: 1 }]);

    expect(await undoPurge(server.client, { kind: 'caller', value: caller })).toMatchObject({
      undone: [{ id: later.id, state: 'undone', undoneBy: caller }],
      remaining: [{ id: earlier.id }],
    });
    expect(await areServed(server.client, ...actions)).toEqual([false, true]);
    expect(server.logged).toContain('a purge was undone');
    await server.drain();

    const { client } = await startServer({ clock, dataDir: server.dataDir });
    expect(await areServed(client, ...actions)).toEqual([false, true]);
    await purge(client, 'caller', caller);
    expect((await undoPurge(client, { id: earlier.id, all: true })).undone).toHaveLength(2);
    expect(await areServed(client, ...actions)).toEqual([true, true]);
    await expect(undoPurge(client, { id: later.id })).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'already'));
    await expect(undoPurge(client, { id: 99 })).rejects.toEqual(failure(Code.NOT_FOUND, 'no purge 99'));
    await expect(undoPurge(client, {})).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'either'));
  });

  test('purges beyond those held in memory hide exactly what they cover, and can be undone', async () => {
    const clock = new ManualClock();
    const server = await startServer({ clock, limit: { loadedPurges: 1 } });
    const { client } = server;
    await purge(client, 'caller', 'someone-else');
    const build = await buildOf(server, { '//:a': {} });
    const { actions } = await buildOf(server, { '//:b': {}, '//:c': {} });
    const served = () => areServed(client, ...build.actions, ...actions);
    await purge(client, 'invocation', build.id);
    await purge(client, 'entry', digestText(actions[0]));
    clock.advance(1);
    await purge(client, 'invocation', build.id);
    expect(await served()).toEqual([false, false, true]);

    await undoPurge(client, { kind: 'invocation', value: build.id });
    await client.cache(actions[0], {});
    expect(await served()).toEqual([true, true, true]);
    await purge(client, 'entry', actions[0].digest.hash);
    expect(await served()).toEqual([true, false, true]);
  });
});

test("a purged result's page says which purge hides it, and who wrote it", async () => {
  const server = await testServer();
  const build = await buildOf(server, { '//:a': {} });
  await expect(purge(server.client, 'invocation', build.id.slice(0, 8))).rejects.toEqual(
    failure(Code.INVALID_ARGUMENT, build.id),
  );
  await api(server, '/purges', { method: 'POST', kind: 'invocation', value: build.id });
  const readAction = () => api(server, '/action', { digest: digestText(build.actions[0]) });
  const purges = [{ id: 1, kind: 'invocation', state: 'active' }];
  expect(await readAction()).toMatchObject({ cache: 'purged', origin: { invocation: build.id }, purges });
  expect(await api(server, '/purges')).toMatchObject(purges);

  await api(server, '/purges/undo', { method: 'POST', id: 1 });
  expect(await readAction()).toMatchObject({ cache: 'cached', purges: [] });
  expect([await api(server, '/purges'), (await build.read()).purges]).toEqual([[], []]);
  expect((await apiRequest(server, '/purges/search', { state: 'gone' })).text).toContain('active, ended, undone');
});

test('kiln purge undo reaches every process of a server', async () => {
  const server = await serverProcess(['--processes', '2', '--slots', '0', '--runner-slots', '0']);
  const build = await buildOf(server, { '//:a': {} });
  // Connections are handed to the processes in turn.
  const clients = [server.connect(), server.connect(), server.connect(), server.connect()];
  const served = async () => (await Promise.all(clients.map((client) => areServed(client, ...build.actions)))).flat();
  await purge(server.client, 'invocation', build.id);
  await expect.poll(served).toEqual([false, false, false, false]);
  const { stdout } = await kiln(['purge', 'undo', 'invocation', build.id, '--remote', server.grpcUrl]).exited;
  expect(stdout).toBe(`Undid purge 1 of the invocation ${build.id}.\n`);
  await expect.poll(served).toEqual([true, true, true, true]);
});

describeWith(['PostgreSQL'], 'with several replicas', () => {
  test('a purge and its undo reach the others, also without a notification or from the last release', async () => {
    const postgres = await startPostgres(thisTest);
    const url = await postgres.newDatabase();
    const clock = new ManualClock();
    const one = await serverOn(url, { clock });
    const other = await serverOn(url, { clock });
    const build = await buildOf(other, { '//:a': {} });
    const served = () => areServed(other.client, ...build.actions);
    const readOldTable = async () => (await postgres.query(url, 'select kind, value from kiln_purges')).rows;
    const { id } = await purge(one.client, 'invocation', build.id);
    await expect.poll(served).toEqual([false]);
    expect(await readOldTable()).toEqual([{ kind: 'invocation', value: build.id }]);
    await undoPurge(one.client, { id });
    await expect.poll(served).toEqual([true]);
    expect(await readOldTable()).toEqual([]);

    // The last release writes only these columns. No notification is sent here.
    const insert = 'insert into kiln_purges (kind, value, at, caller)';
    await postgres.query(url, `${insert} select 'caller', 'c' || n, n, 'key:old' from generate_series(1, 1100) as n`);
    await postgres.query(url, `${insert} values ('invocation', $1, $2, 'key:old')`, [build.id, clock.now()]);
    clock.advance(30 * SECOND);
    await expect.poll(served).toEqual([false]);
    expect(await allRows(one, '/purges/search', { search: 'KEY:old' })).toHaveLength(1101);
    expect(await allRows(one, '/purges/search', { search: 'caller c110' })).toMatchObject([
      { value: 'c1100' },
      { value: 'c110' },
    ]);
    const listed = await kiln(['purge', 'list', '--json', '--remote', one.grpcUrl]).exited;
    expect(JSON.parse(listed.stdout).purges).toHaveLength(1101);
  });
});
