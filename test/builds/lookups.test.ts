import { expect, test } from 'vitest';
import { Code } from '../../src/lib/errors.ts';
import { Builds } from '../../src/protocol/proto/builds.ts';
import { TreeSchema } from '../../src/protocol/proto/reapi.ts';
import { blob, failure } from '../support/blobs.ts';
import { bazelEvent, finished, publish } from '../support/build-events.ts';
import { allRows, api, apiRequest, buildOf, digestText, TestBuild } from '../support/builds.ts';
import { message, tree } from '../support/client.ts';
import { onEachDatabase } from '../support/databases.ts';
import { request } from '../support/http.ts';
import { testServer } from '../support/server.ts';

onEachDatabase((start) => {
  test('a build is found by a unique prefix of its id, and an exact id wins', async () => {
    const server = await start();
    for (const id of ['c0ffee00-1111', 'c0ffee00-2222', 'c0ffee00-2222-b', 'decaf000-3333', 'decaf001', 'nightly-12'])
      await publish(server, id, [finished()]);
    const find = async (id) => (await api(server, `/builds/${encodeURIComponent(id)}`)).id;
    expect(await find('decaf000')).toBe('decaf000-3333');
    expect(await find('c0ffee00-1')).toBe('c0ffee00-1111');
    expect(await find('c0ffee00-2222')).toBe('c0ffee00-2222');
    await expect(find('c0ffee00')).rejects.toThrow(
      '400 the short id "c0ffee00" is ambiguous: it matches "c0ffee00-1111", "c0ffee00-2222", "c0ffee00-2222-b"; give',
    );
    await expect(find('decaf00')).rejects.toThrow(/^404 .*at least 8 characters/);
    await expect(find('decaf00_')).rejects.toThrow(/^404/);

    const both = { build: 'decaf000-3333', against: 'c0ffee00-1111' };
    expect(await api(server, '/builds/decaf000/explain', { against: 'c0ffee00-1' })).toMatchObject(both);
    const explain = (against) => server.client.call(Builds.method.explain, { invocationId: 'decaf000', against });
    expect((await explain('c0ffee00-1')).explanation).toMatchObject(both);
    await expect(explain('c0ffee00')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'ambiguous'));

    const purge = (value) => server.client.call(Builds.method.purge, { kind: 'invocation', value });
    await expect(purge('decaf000')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'is short for "decaf000-3333"'));
    await expect(purge('decaf000-3')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'is short for'));
    await expect(purge('c0ffee00')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'ambiguous'));
    for (const value of ['c0ffee00-2222', 'long-expired', 'nightly-1'])
      expect(await purge(value)).toMatchObject({ value });
  });

  test('a search for a whole label finds only that target', async () => {
    const server = await start();
    const labels = ['//:add', '//:add_test', '//lib:add'];
    const events = labels.map((label) => bazelEvent('completed', { success: true }, { targetCompleted: { label } }));
    await publish(server, 'b', events);
    const find = async (search) => (await allRows(server, '/builds/b/targets', { search })).map(({ label }) => label);
    for (const search of ['//:add', ' //:ADD\t', '"//:add"']) expect(await find(search)).toEqual(['//:add']);
    for (const search of [':add ', ' ']) expect(await find(search)).toEqual(labels);
    expect(await find('//:ad')).toEqual(['//:add', '//:add_test']);
    expect(await find('"//:ad"')).toEqual([]);
  });
});

test('requests are found by a whole label, a quoted name, or a digest in any of its forms', async () => {
  const server = await testServer();
  const build = await buildOf(server, {
    '//:add': { makes: { add: 'the library' } },
    '//:add_test': { makes: { add_test: 'the test' } },
  });
  const find = (search) => allRows(server, `/builds/${build.id}/requests`, { search });
  const findTargets = async (search) => [...new Set((await find(search)).map(({ target }) => target))];
  for (const search of ['//:add', ' //:add ', '"//:add"', '"add"'])
    expect([search, await findTargets(search)]).toEqual([search, ['//:add']]);
  for (const search of ['//:ad', ':add ', ' '])
    expect([search, await findTargets(search)]).toEqual([search, ['//:add', '//:add_test']]);

  const { hash, size } = blob('the library').digest;
  const short = hash.slice(0, 8);
  const forms = [
    `${short}/${size}`,
    ` ${short.toUpperCase()}/${size} `,
    `"${short}/${size}"`,
    `${short}/`,
    `${short}…`,
    `${hash.slice(0, 12)} · 11 B`,
    `${hash}/${size}`,
    `${hash}-${size}`,
    `sha256:${hash}`,
    `bytestream://localhost:1985/main/blobs/${hash}/${size}`,
  ];
  for (const search of forms)
    expect([search, (await find(search)).map(({ digest }) => digest)]).toEqual([search, [`${hash}/${size}`]]);
  for (const search of [`${short}/${size + 1}`, `${hash.slice(1, 9)}/${size}`, '"//:ad"'])
    expect([search, await find(search)]).toEqual([search, []]);
});

test("a large directory and an action's outputs come in pages", async () => {
  const server = await testServer();
  const names = Array.from({ length: 4001 }, (_, index) => `f${10_000 + index}`);
  const root = tree(Object.fromEntries(names.map((name) => [name, ''])));
  const action = await server.client.action({ root: { ...root, blobs: [root] }, outputs: names });
  await server.client.cache(action, { outputFiles: names.map((path) => ({ path, digest: blob('').wire })) });
  const readPages = async (path, digest) => {
    const pages = [await api(server, path, { digest })];
    while (pages.at(-1).next) pages.push(await api(server, path, { digest, after: pages.at(-1).next }));
    return pages;
  };
  const directory = await readPages('/folder', digestText(root));
  expect(directory.flatMap(({ entries }) => entries.map(({ name }) => name))).toEqual(names);
  expect(directory.map(({ omitted }) => omitted)).toEqual([2001, 1, 0]);
  const views = await readPages('/action', digestText(action));
  expect(views.flatMap(({ result }) => result.outputs.map(({ name }) => name))).toEqual(names);
  expect(views.flatMap(({ definition }) => definition.outputs)).toEqual(names);
  expect((await apiRequest(server, '/folder', { digest: digestText(root), after: '-1' })).status).toBe(400);
});

test('the API says which blobs and output directories are missing', async () => {
  const server = await testServer();
  const [stored, absent] = [blob('stored'), message(TreeSchema, { root: tree({ a: '' }).directory })];
  await server.client.put(stored);
  const ask = (body) => request(`${server.httpUrl}/api/blobs/missing`, { method: 'POST', body });
  const { text } = await ask([stored, absent, blob('')].map(digestText).join('\n'));
  expect(JSON.parse(text)).toEqual({ missing: [digestText(absent)] });
  expect(await ask('nonsense')).toMatchObject({ status: 400, text: expect.stringContaining('HASH/SIZE') });
  expect(await api(server, '/folder', { digest: digestText(absent), tree: digestText(absent) })).toBeNull();
});

test('a long argument or variable is cut down to the part that differs', async () => {
  const server = await testServer();
  const buildWith = async (word) => {
    const long = `${'a '.repeat(5000)}${word}${' z'.repeat(5000)}`;
    const build = new TestBuild(server);
    await build.step('//:a', { args: ['cc', long], env: { LONG: long } });
    await build.end();
    return build;
  };
  await buildWith('old');
  const { rootCauses } = await (await buildWith('new')).read('/explain');
  const excerpt = (word) => expect.stringMatching(new RegExp(`^…[a ]{200}${word}[z ]{1,4096}…$`));
  expect(rootCauses[0].differences).toMatchObject(
    ['env', 'argument'].map((kind) => ({ kind, before: excerpt('old'), after: excerpt('new') })),
  );
});
