import { expect, test } from 'vitest';
import { findDisconnectedSide } from '../../src/builds/events/disconnection.ts';
import { MINUTE } from '../../src/lib/units.ts';
import { bazelEvent, EventStream, printed, publish, started } from '../support/build-events.ts';
import { allRows, api } from '../support/builds.ts';
import { onEachDatabase } from '../support/databases.ts';
import {
  configuredTest,
  failedAction,
  failedAnalysis,
  failedBuild,
  failedTarget,
  failedTest,
} from '../support/failures.ts';
import { request } from '../support/http.ts';
import { testServer } from '../support/server.ts';

onEachDatabase((startServer) => {
  test('a build lists each error once, and each target says why it failed to build', async () => {
    const server = await startServer();
    const syntaxError = "/ws/bad/BUILD:1:36: syntax error at 'cmd': expected ,";
    const missing = "/ws/bad/BUILD: no such target '//bad:x'";
    const traceback = 'in broken rule //a:broken: \nTraceback (most recent call last):\nError in fail: odd';
    const broken = { configuredLabel: { label: '//a:broken' } };
    const bad = { unconfiguredLabel: { label: '//bad:x' } };
    const names = (start, count) => Array.from({ length: count }, (_, index) => ({ name: `f${start + index}` }));
    await publish(server, 'b', [
      started('test'),
      printed(`Loading:\n\r\u001b[1A\u001b[K\u001b[31m\u001b[1mERROR: \u001b[0m${syntaxError}\r\n`),
      printed(`ERROR: /ws/a/BUILD:3:7: ${traceback}\nERROR: printed by a tool\n`),
      printed('ERROR: /ws/BUILD:1:1: Compiling g.cc failed: (Exit 1)\nERROR: Build did NOT complete successfully\n'),
      printed(`ERROR: ${missing}\nERROR: /ws/a/BUILD:9:1: no such target '//bad:x' and referenced by '//a:user'\n`),
      failedAnalysis(broken, traceback),
      failedAnalysis({ targetConfigured: { label: '//a:top' } }, '', [broken]),
      failedAnalysis({ targetConfigured: { label: '//a:user' } }, '', [bad]),
      bazelEvent('aborted', {}, bad),
      failedTarget('//a:copy', [{ unconfiguredLabel: { label: '//a:copy' } }], 'missing input file'),
      ...Array.from({ length: 30 }, (_, index) => failedAction(`//:g${index}`, `step ${index} failed`)),
      configuredTest('//:unbuilt'),
      failedTarget('//:unbuilt', [{ actionCompleted: { label: '//:g29' } }]),
      failedTest('//:ran'),
      bazelEvent('namedSetOfFiles', { files: names(0, 900), fileSets: [{ id: '1' }] }, { namedSet: { id: '0' } }),
      bazelEvent('namedSetOfFiles', { files: names(800, 700) }, { namedSet: { id: '1' } }),
      bazelEvent(
        'completed',
        { success: true, outputGroup: [{ fileSets: [{ id: '0' }] }] },
        { targetCompleted: { label: '//:many' } },
      ),
      failedBuild('build aborted: step 28 failed'),
    ]);
    expect(await api(server, '/builds/b')).toMatchObject({
      problems: { length: 20 },
      problemCount: 32,
      targets: { failed: 6, built: 1 },
      failedToBuild: 5,
      failedTests: 1,
    });
    expect(await api(server, '/builds/b/errors')).toMatchObject({
      total: 32,
      summary: 'build aborted',
      logged: { messages: [syntaxError, missing], omitted: 0 },
    });
    expect(new Set((await allRows(server, '/builds/b/errors')).map(({ message }) => message)).size).toBe(32);

    const listTests = async (tests) =>
      (await allRows(server, '/builds/b/targets', { tests })).map((row) => [row.label, row.status, row.failedToBuild]);
    expect(await listTests('true')).toEqual([
      ['//:ran', 'failed', false],
      ['//:unbuilt', 'failed', true],
    ]);
    expect(await listTests('ran')).toEqual([['//:ran', 'failed', false]]);
    expect(await allRows(server, '/builds/b/targets', { search: '//bad:x' })).toEqual([]);

    const explain = async (label) => (await api(server, '/builds/b/target', { label })).failure;
    expect(await explain('//:unbuilt')).toMatchObject({ problems: [{ label: '//:g29', message: 'step 29 failed' }] });
    expect(await explain('//a:top')).toMatchObject({
      problems: [{ label: '//a:broken', message: traceback }],
      logged: [],
    });
    expect(await explain('//a:user')).toMatchObject({
      problems: [],
      dependencies: ['//bad:x'],
      logged: [syntaxError, missing],
    });
    expect(await explain('//a:copy')).toMatchObject({ problems: [{ message: 'missing input file' }] });
    expect(await explain('//:ran')).toBeUndefined();

    const first = await api(server, '/builds/b/target', { label: '//:many' });
    const second = await api(server, '/builds/b/target', { label: '//:many', after: first.next });
    expect([first.artifacts.length, first.isCut, second.next, second.isCut]).toEqual([1000, true, undefined, false]);
    expect([...first.artifacts, ...second.artifacts].map(({ name }) => ({ name }))).toEqual(names(0, 1500));
  });
});

test('a disconnected build says whether the client or the server went away', async () => {
  const server = await testServer();
  const gone = new EventStream(server, 'gone');
  await gone.send([started()]);
  gone.vanish();
  await expect.poll(async () => (await api(server, '/builds/gone')).disconnectedBy).toBe('client');
  await new EventStream(server, 'cut').send([started()]);
  await server.drain();
  const restarted = await testServer({ dataDir: server.dataDir });
  expect(await api(restarted, '/builds/cut')).toMatchObject({ state: 'disconnected', disconnectedBy: 'server' });
  // A server that is killed leaves the time at which it last saw the stream.
  expect(findDisconnectedSide({ heard_at: MINUTE }, { command: 'build' })).toBe('server');
});

test('an unknown address gives the app to a browser, and plain text to any other client', async () => {
  const { httpUrl } = await testServer();
  const get = (path, accept) => request(`${httpUrl}${path}`, { headers: { accept } });
  const page = expect.stringContaining('<div id="app"');
  expect(await get('/nowhere?x=1', 'text/html,*/*')).toMatchObject({ status: 404, text: page });
  expect(await get('/causes/', 'text/html')).toMatchObject({ status: 200, text: page });
  for (const [path, accept] of [
    ['/nowhere', '*/*'],
    ['/api/nowhere', 'text/html'],
  ])
    expect(await get(path, accept)).toMatchObject({ status: 404, text: expect.stringMatching(/^there is no route/) });
});
