import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/app/config/limits.ts';
import { ExecutionLogs } from '../../src/builds/execution-log/execution-logs.ts';
import { compress, decompress } from '../../src/lib/compression/zstd.ts';
import { openDatabase } from '../../src/lib/db/location.ts';
import { Code } from '../../src/lib/errors.ts';
import { GiB, SECOND } from '../../src/lib/units.ts';
import { blob, failure } from '../support/blobs.ts';
import { EventStream, finished, publish, started } from '../support/build-events.ts';
import { allRows, api, digestText, TestBuild } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { onEachDatabase } from '../support/databases.ts';
import { executionLog, executionLogEvent, uploadExecutionLog, uploadLogBlob } from '../support/execution-log.ts';
import { request } from '../support/http.ts';
import { thisTest } from '../support/scope.ts';
import { serverWithClosedInstance, testServer } from '../support/server.ts';

/** Returns the spawns of a build that compiles a header and links the result. */
function compile(header) {
  const object = { path: 'bazel-out/k8/bin/a.o', contents: `object of ${header}` };
  return [
    { target: '//:lib', inputs: [[{ path: 'a.h', contents: header }]], outputs: { [object.path]: object.contents } },
    { target: '//:app', inputs: [object], outputs: { 'bazel-out/k8/bin/app': `app of ${header}` } },
  ].map((spawn) => ({ ...spawn, digest: blob(`${spawn.target} ${header}`) }));
}

async function lookUp(server, id, spawns) {
  for (const { target, digest } of spawns) {
    const client = new TestBuild(server, { id }).client({ targetId: target, actionMnemonic: 'Step' });
    await expect(client.cached(digest)).rejects.toEqual(failure(Code.NOT_FOUND));
  }
}

const explain = (server, id) => api(server, `/builds/${id}/explain`);

/** Looks each spawn up in the cache, as Bazel does, and then publishes the log. */
async function build(server, id, spawns) {
  await lookUp(server, id, spawns);
  await publish(server, id, [started(), finished(), await uploadExecutionLog(server.client, spawns)]);
  return explain(server, id);
}

const HEADER_CHANGED = { executionLog: 'read', causes: [{ changed: ['a.h'], actions: 2, certain: true }] };

onEachDatabase((startServer) => {
  test('a build is explained from its log, against a baseline whose log has left the cache', async () => {
    const first = await startServer();
    await build(first, 'before', compile('1'));
    await first.drain();
    for (const name of readdirSync(first.dataDir, { withFileTypes: true })) {
      if (name.isDirectory()) rmSync(join(first.dataDir, name.name), { recursive: true });
    }
    const server = await startServer({ dataDir: first.dataDir });
    expect(await server.client.has(executionLog(compile('1')))).toBe(false);
    expect(await build(server, 'after', compile('2'))).toMatchObject(HEADER_CHANGED);
  });

  test('a log that arrives after the build has been explained is read, and so is the log of a restart', async () => {
    const server = await startServer();
    const stream = new EventStream(server, 'after');
    await stream.send([started(), finished()]);
    expect(await explain(server, 'after')).toMatchObject({ executionLog: 'absent', actions: 0 });
    await stream.end(await uploadExecutionLog(server.client, compile('2')));
    expect(await explain(server, 'after')).toMatchObject({ executionLog: 'read', actions: 2, notLookedUp: 2 });

    const again = [started(), finished(), await uploadExecutionLog(server.client, compile('3').slice(0, 1))];
    await publish(server, 'after', again, { buildId: 'again' });
    expect(await explain(server, 'after')).toMatchObject({ executionLog: 'read', actions: 1 });
  });
});

test('replicas that index a log at once store it once, and a damaged index is made again', async () => {
  const server = await testServer({ clock: new ManualClock() });
  await publish(server, 'b', [finished(), await uploadExecutionLog(server.client, compile('1'))]);
  const db = await openDatabase({ sqlite: join(server.dataDir, 'builds.sqlite') });
  thisTest.defer(() => db[Symbol.asyncDispose]());
  const load = async () => {
    const logs = new ExecutionLogs({ db, limits: DEFAULT_LIMITS }, () => server.client.cas);
    expect((await logs.load({ id: 'b' }, new AbortController().signal)).log.getSpawn(1).target).toBe('//:app');
  };
  const measure = async () => {
    const { event_bytes } = await db.query.selectFrom('kiln_builds').select('event_bytes').executeTakeFirst();
    const items = db.query.selectFrom('kiln_build_items').select('name').where('kind', '=', 'execution-log');
    return { bytes: event_bytes, names: (await items.orderBy('name').execute()).map(({ name }) => name) };
  };
  const before = await measure();
  await Promise.all([load(), load()]);
  const stored = await measure();
  expect(stored.bytes).toBeGreaterThan(before.bytes);
  expect(stored.names).toEqual([...new Set(stored.names)]);

  await db.transaction(({ query }) =>
    query
      .updateTable('kiln_build_items')
      .set({ data: Buffer.from('damaged') })
      .where('owner', '!=', '')
      .execute(),
  );
  await load();
  expect(await measure()).toEqual(stored);
});

test('a change at the bottom of the deepest sets that are allowed is explained', async () => {
  const server = await testServer();
  const chain = (contents) => {
    let inputs = [];
    for (let level = 0; level < 3990; level++) inputs = [inputs, { path: 'a.h', contents }];
    return [{ target: '//:app', inputs, outputs: { app: contents }, digest: blob(contents) }];
  };
  await build(server, 'before', chain('1'));
  expect((await build(server, 'after', chain('2'))).causes).toMatchObject([{ changed: ['a.h'] }]);
});

test('an uploaded source gets its name from the log when the build is compacted', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  await new TestBuild(server, { id: 'b' }).client().put(blob('header'), blob('not in the log'));
  await build(server, 'b', compile('header'));
  const listUploads = async () => {
    clock.advance(5 * SECOND);
    const rows = (await allRows(server, '/builds/b/requests')).filter(({ status }) => status === 'write');
    return Object.fromEntries(rows.map(({ digest, name }) => [digest, name]));
  };
  await expect
    .poll(listUploads)
    .toEqual({ [digestText(blob('header'))]: 'a.h', [digestText(blob('not in the log'))]: '' });
});

test('a log that cannot be used gives a note that says why', async () => {
  const server = await testServer({ limit: { executionLogSize: 100_000 } });
  const { data } = executionLog(compile('1'));
  const plain = Buffer.from(decompress(data, GiB));
  const invocationSize = plain[0] + 1;
  const upload = (bytes) => uploadLogBlob(server.client, blob(bytes));
  const absent = `blobs/${blob('absent').digest.hash}/6`;
  const cases = [
    [await upload(''), 'is cut short'],
    [await upload(data.subarray(0, -5)), 'is cut short'],
    [await upload(compress(plain.subarray(0, -5))), 'is cut short'],
    [await upload('{"commandArgs": []}'), "is damaged, or is not in Bazel's compact format (it is not valid zstd)"],
    [await upload(compress(plain.subarray(invocationSize))), 'does not start with an invocation'],
    [await upload(Buffer.concat([data, data])), 'holds more than one invocation'],
    [await upload(compress(Buffer.from(plain).fill(9, invocationSize + 2, invocationSize + 3))), 'the entry 1 before'],
    [
      await upload(compress(Buffer.from(plain.toString('latin1').replace('SHA-256', 'GITSHA1'), 'latin1'))),
      '"GITSHA1"',
    ],
    [await upload(compress(Buffer.of(255, 255, 255, 127))), 'an entry of over 64 MiB, a fixed limit'],
    [await uploadExecutionLog(server.client, [{ args: ['x'.repeat(100_000)] }]), '--limit execution-log-size=SIZE'],
    [executionLogEvent(`bytestream://localhost/${absent}`), 'is not in the cache'],
    [executionLogEvent('file:///tmp/exec.log'), 'Bazel did not upload it'],
  ];
  for (const [number, [event, problem]] of cases.entries()) {
    await publish(server, `bad-${number}`, [started(), finished(), event]);
    expect(await explain(server, `bad-${number}`)).toMatchObject({
      executionLog: 'unreadable',
      notes: [expect.stringContaining(problem)],
    });
  }
});

test('a build cannot show a log to a caller who may not read the instance that holds it', async () => {
  const server = await serverWithClosedInstance();
  const as = (actor) => ({ headers: { 'x-request-actor': actor } });
  const event = await uploadExecutionLog(server.connect({ instance: 'closed', ...as('robot') }), compile('1'));
  await publish(server, 'b', [started(), finished(), event]);
  const getStatus = async (actor) => (await request(`${server.httpUrl}/api/builds/b/explain`, as(actor))).status;
  expect([await getStatus('robot'), await getStatus('other')]).toEqual([200, 404]);
});
