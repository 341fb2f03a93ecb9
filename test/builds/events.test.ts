import { expect, test } from 'vitest';
import { Code } from '../../src/lib/errors.ts';
import { DAY, KiB, MINUTE } from '../../src/lib/units.ts';
import { Aborted_Reason, TestStatus } from '../../src/protocol/proto/bazel-events.ts';
import {
  BuildStatus_Result,
  NewerQueryBuildEvents,
  PublishBuildEvent,
  QueryBuildEvents,
} from '../../src/protocol/proto/build-events.ts';
import { blob, failure } from '../support/blobs.ts';
import {
  bazelEvent,
  EventStream,
  fileIn,
  finished,
  MALFORMED,
  onBranch,
  printed,
  publish,
  started,
} from '../support/build-events.ts';
import { allRows, api, apiRequest, digestText } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { onEachDatabase } from '../support/databases.ts';
import { scaled } from '../support/scale.ts';
import { testServer } from '../support/server.ts';

const readLog = async (server, id, range) => (await apiRequest(server, `/builds/${id}/log`, range)).text;
const listIds = async (server, params) => (await allRows(server, '/builds', params)).map(({ id }) => id);

async function query({ client }, buildIdPattern, service = QueryBuildEvents) {
  return (await client.call(service.method.queryEventStreams, { buildIdPattern })).streams;
}

function publishLifecycle({ client }, streamId, sequence, kind, value = {}) {
  const buildEvent = { streamId, sequenceNumber: BigInt(sequence), event: { event: { case: kind, value } } };
  return client.call(PublishBuildEvent.method.publishLifecycleEvent, { buildEvent });
}

onEachDatabase((start) => {
  test('events that are repeated after a restart are acknowledged in order and stored once', async () => {
    const first = await start();
    expect(await new EventStream(first, 'b').send([started(), printed('one\n'), printed('two\n')])).toEqual([1, 2, 3]);
    await first.drain();

    const server = await start({ dataDir: first.dataDir });
    expect(await readLog(server, 'b')).toBe('one\ntwo\n');
    const again = Object.assign(new EventStream(server, 'b'), { next: 2 });
    expect(await again.send([printed('one\n'), printed('two\n'), printed('three\n')])).toEqual([2, 3, 4]);
    await again.end(finished());
    expect(await readLog(server, 'b')).toBe('one\ntwo\nthree\n');
    const [{ events }] = await query(server, 'group');
    expect(events.map(({ sequenceNumber }) => Number(sequenceNumber))).toEqual([1, 2, 3, 4, 5, 6]);
  });

  test("Bazel's events become a build with its targets, tests, artifacts and errors", async () => {
    const server = await start();
    const log = blob('log');
    const binary = blob('binary');
    const error = blob('error');
    const run = (attempt, status) =>
      bazelEvent(
        'testResult',
        { status, testAttemptDurationMillis: 40n, testActionOutput: [fileIn(log, 'test.log')] },
        { testResult: { label: '//:test', run: 1, shard: 1, attempt } },
      );
    await publish(server, 'b', [
      started('test'),
      onBranch('topic'),
      bazelEvent('configured', { targetKind: 'cc_binary rule' }, { targetConfigured: { label: '//:app' } }),
      bazelEvent('namedSetOfFiles', { files: [fileIn(binary, 'app')] }, { namedSet: { id: '0' } }),
      bazelEvent('namedSetOfFiles', { fileSets: [{ id: '0' }, { id: '1' }] }, { namedSet: { id: '1' } }),
      bazelEvent(
        'completed',
        { success: true, outputGroup: [{ name: 'default', fileSets: [{ id: '1' }] }] },
        { targetCompleted: { label: '//:app' } },
      ),
      run(1, TestStatus.FAILED),
      run(2, TestStatus.PASSED),
      bazelEvent('testSummary', { overallStatus: TestStatus.FLAKY }, { testSummary: { label: '//:test' } }),
      bazelEvent(
        'action',
        { type: 'Cpp', exitCode: 2, stderr: fileIn(error, 'stderr') },
        { actionCompleted: { label: '//:bad' } },
      ),
      bazelEvent('completed', {}, { targetCompleted: { label: '//:bad' } }),
      bazelEvent('aborted', { reason: Aborted_Reason.SKIPPED }, { targetCompleted: { label: '//:later' } }),
      finished(1),
    ]);
    const inCas = (name, file) => ({ name, blob: { instance: '', digest: digestText(file) } });
    expect(await api(server, '/builds/b')).toMatchObject({
      state: 'failed',
      facts: { tool: 'bazel 9.0.0', command: 'test', branch: 'topic' },
      targets: { failed: 1, flaky: 1, skipped: 1, built: 1 },
      tests: 1,
      problems: [{ label: '//:bad', message: 'Cpp failed with exit code 2', files: [inCas('stderr', error)] }],
    });
    const labels = async (params) => (await allRows(server, '/builds/b/targets', params)).map(({ label }) => label);
    expect(await labels()).toEqual(['//:bad', '//:test', '//:later', '//:app']);
    expect([await labels({ tests: true }), await labels({ search: 'APP' }), await labels({ search: '%' })]).toEqual([
      ['//:test'],
      ['//:app'],
      [],
    ]);
    expect((await api(server, '/builds/b/target', { label: '//:app' })).artifacts).toEqual([inCas('app', binary)]);
    expect((await api(server, '/builds/b/target', { label: '//:test' })).runs).toMatchObject([
      { attempt: 1, status: 'failed', durationMs: 40, files: [inCas('test.log', log)] },
      { attempt: 2, status: 'passed' },
    ]);
  });

  test('a malformed event is skipped and counted, and unusual text and numbers are accepted', async () => {
    const server = await start();
    const late = { testAttemptStartMillisEpoch: 2n ** 63n - 1n, testAttemptDurationMillis: -5n };
    const odd = bazelEvent('testResult', late, { testResult: { label: '//:a\0b' } });
    await publish(server, 'b', [started('bu\0ild'), MALFORMED, {}, odd, printed('after\0'), finished()]);
    expect(await api(server, '/builds/b')).toMatchObject({ state: 'succeeded', malformedEvents: 1, tests: 1 });
    expect(await readLog(server, 'b')).toBe('after\0');
  });

  test('a build whose client vanishes is disconnected, and one that is only silent still runs', async () => {
    const clock = new ManualClock();
    const server = await start({ clock });
    const silent = new EventStream(server, 'silent');
    const gone = new EventStream(server, 'gone');
    await Promise.all([silent.send([started()]), gone.send([started()])]);
    gone.vanish();
    await expect.poll(async () => (await api(server, '/builds/gone')).state).toBe('disconnected');
    clock.advance(10 * MINUTE);
    await expect.poll(() => listIds(server, { state: 'running' })).toEqual(['silent']);
  });

  test('a second attempt under the same id replaces the first', async () => {
    const server = await start();
    const done = (success) => bazelEvent('completed', { success }, { targetCompleted: { label: '//:a' } });
    await publish(server, 'b', [started(), done(false), finished(1)]);
    const again = new EventStream(server, 'b', { buildId: 'again' });
    await again.send([started()]);
    expect((await api(server, '/builds/b')).state).toBe('running');
    await again.end(done(true), finished());
    expect(await api(server, '/builds/b').then(({ state, targets }) => [state, targets])).toEqual([
      'succeeded',
      { built: 1 },
    ]);
  });

  test('another tool is shown by its lifecycle events and its console output', async () => {
    const server = await start();
    const group = { buildId: 'group' };
    const attempt = { buildId: 'group', invocationId: 'b', component: 1 };
    await publishLifecycle(server, group, 1, 'buildEnqueued');
    await publishLifecycle(server, attempt, 1, 'invocationAttemptStarted');
    await publish(server, 'b', [
      { event: { case: 'consoleOutput', value: { output: { case: 'textOutput', value: 'hi' } } } },
    ]);
    const invocationStatus = { result: BuildStatus_Result.COMMAND_FAILED, errorMessage: 'it broke' };
    await publishLifecycle(server, attempt, 2, 'invocationAttemptFinished', { invocationStatus });
    await publishLifecycle(server, group, 2, 'buildFinished');
    expect(await allRows(server, '/builds')).toMatchObject([
      { id: 'b', state: 'failed', facts: { failure: 'it broke' } },
    ]);
    expect(await readLog(server, 'b')).toBe('hi');
    expect(await query(server, '^group')).toHaveLength(3);
    await expect(publishLifecycle(server, attempt, 3, 'consoleOutput')).rejects.toEqual(
      failure(Code.INVALID_ARGUMENT, 'event'),
    );
    await expect(publishLifecycle(server, {}, 1, 'buildEnqueued')).rejects.toEqual(
      failure(Code.INVALID_ARGUMENT, 'stream_id'),
    );
  });

  test('builds are listed newest first, in pages, and searched by words', async () => {
    const clock = new ManualClock();
    const server = await start({ clock });
    const ids = Array.from({ length: 55 }, (_, number) => `b${100 + number}`);
    for (const [number, id] of ids.entries()) {
      await publish(server, id, [
        started(),
        onBranch(number === 7 ? 'Fix_It' : 'fixsit'),
        finished(number === 9 ? 1 : 0),
      ]);
      clock.advance(number % 2);
    }
    expect((await api(server, '/builds')).rows).toHaveLength(50);
    expect(await listIds(server)).toEqual(ids.toReversed());
    expect(await listIds(server, { search: 'fix_it BAZEL' })).toEqual(['b107']);
    expect(await listIds(server, { state: 'failed' })).toEqual(['b109']);
    await expect(listIds(server, { state: 'odd' })).rejects.toThrow(/^400 state: "odd" is not/);
  });

  test('QueryBuildEvents finds streams by a pattern, under both of its names', async () => {
    const server = await start();
    await publish(server, 'one', [started()], { buildId: 'red' });
    await publish(server, 'two', [started()], { buildId: 'green' });
    const found = async (...args) => (await query(server, ...args)).map(({ streamId }) => streamId.invocationId);
    expect([await found('re.n'), await found('^red\\.3\\.one$', NewerQueryBuildEvents), await found('')]).toEqual([
      ['two'],
      ['one'],
      ['one', 'two'],
    ]);
    await expect(found('(')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'build_id_pattern'));
  });

  test('builds expire after build-retention, and the oldest expire when the total is over kept-builds', async () => {
    const clock = new ManualClock();
    const server = await start({ clock, limit: { buildRetention: 2 * DAY, keptBuilds: 500 * KiB } });
    const add = (id, bytes) =>
      publish(server, id, [printed('x'.repeat(bytes)), finished()]).then(() => clock.advance(1));
    const left = async () => {
      clock.advance(MINUTE);
      return (await query(server, '')).map(({ streamId }) => streamId.invocationId);
    };
    await add('a', 10);
    clock.advance(DAY);
    await add('b', 100 * KiB);
    clock.advance(DAY);
    await expect.poll(left).toEqual(['b']);
    await add('c', 200 * KiB);
    await expect.poll(left).toEqual(['c']);
    await expect(api(server, '/builds/a')).rejects.toThrow(/^404 .*may have expired/);
  });

  test('a long log is read from any offset, and is truncated at log-size', async () => {
    const server = await start({ limit: { logSize: 300 * KiB } });
    const text = Array.from({ length: 60_000 }, (_, line) => `${line}\n`).join('');
    await publish(server, 'b', [printed(text.slice(0, 7)), printed(text.slice(7)), finished()]);
    expect(await readLog(server, 'b')).toBe(text.slice(0, 300 * KiB));
    expect(await readLog(server, 'b', { offset: 65_000, limit: 70_000 })).toBe(text.slice(65_000, 135_000));
    expect(await api(server, '/builds/b')).toMatchObject({ state: 'succeeded', consoleIsCut: true });
  });
});

test('a flaky result that Bazel reuses is cached, unless one of its shards ran', async () => {
  const server = await testServer();
  const summary = (label, counts) =>
    bazelEvent('testSummary', { overallStatus: TestStatus.FLAKY, runCount: 1, ...counts }, { testSummary: { label } });
  await new EventStream(server, 'b').send([
    summary('//:ran', { totalRunCount: 2 }),
    summary('//:reused', { totalRunCount: 2, totalNumCached: 1 }),
    summary('//:sharded', { totalRunCount: 3, totalNumCached: 1, shardCount: 2 }),
  ]);
  const { rows } = await api(server, '/builds/b/targets');
  expect(rows.map(({ label, cached }) => [label, cached])).toEqual([
    ['//:ran', false],
    ['//:reused', true],
    ['//:sharded', false],
  ]);
});

test('a huge build is listed in pages, its failures first', async () => {
  const tests = scaled(150_000, 15_000);
  const server = await testServer();
  const stream = new EventStream(server, 'b');
  const summary = (number) => {
    const overallStatus = number === 12_345 ? TestStatus.FAILED : TestStatus.PASSED;
    return bazelEvent('testSummary', { overallStatus }, { testSummary: { label: `//tests:t${number}` } });
  };
  for (let first = 0; first < tests; first += 5000)
    await stream.send(Array.from({ length: 5000 }, (_, number) => summary(first + number)));
  expect(await api(server, '/builds/b')).toMatchObject({ tests, targets: { failed: 1, passed: tests - 1 } });
  const { rows, next } = await api(server, '/builds/b/targets');
  expect([rows.length, rows[0].label]).toEqual([100, '//tests:t12345']);
  expect((await api(server, '/builds/b/targets', { after: next })).rows[0].label > rows[99].label).toBe(true);
});

test('keys and tokens are redacted before they are stored', async () => {
  const server = await testServer();
  const args = [
    '--remote_header=x-buildbuddy-api-key=hunter2',
    '--bes_header',
    'authorization=Bearer hunter2',
    '--bes_backend=grpcs://hunter2@kiln.example',
    '--client_env=ANYTHING=hunter2',
    '--client_env=GIT_BRANCH=topic',
    '--action_env=NPM_TOKEN=with hunter2',
    '--default_override=3:build=--remote_header',
    '--default_override=3:build=x-tenant=hunter2',
    '--test_arg=--password',
    '--test_arg=hunter2',
    '--copt=-O2',
  ];
  const option = { optionName: 'test_env', optionValue: 'API_KEY=hunter2', combinedForm: '--test_env=API_KEY=hunter2' };
  const item = [
    { key: 'DEPLOY_PASSWORD', value: 'hunter2' },
    { key: 'REPO_URL', value: 'https://me:hunter2@git.example/r' },
  ];
  await publish(server, 'b', [
    bazelEvent('started', { optionsDescription: "--remote_header='key=hunter2' --keep_going" }),
    bazelEvent('unstructuredCommandLine', { args }),
    bazelEvent('optionsParsed', { cmdLine: args, explicitCmdLine: args }),
    bazelEvent('structuredCommandLine', { sections: [{ optionList: { option: [option] } }] }),
    bazelEvent('workspaceStatus', { item }),
    bazelEvent('action', { commandLine: ['curl', '--token', 'hunter2'] }),
    printed('  exec env - GITHUB_TOKEN=hunter2 PWD=/proc/self/cwd gcc pass=10 key=[1]\n'),
  ]);
  const [{ events }] = await query(server, '');
  const stored = events.map(({ event }) => Buffer.from(event.event.value.value ?? '').toString()).join('\n');
  expect(stored).not.toContain('hunter2');
  expect(stored).toMatch(/--keep_going.*--copt=-O2/s);
  expect(await readLog(server, 'b')).toBe(
    '  exec env - GITHUB_TOKEN=<REDACTED> PWD=/proc/self/cwd gcc pass=10 key=[1]\n',
  );
  expect((await api(server, '/builds/b')).facts).toMatchObject({
    branch: 'topic',
    repo: 'https://<REDACTED>@git.example/r',
  });
});

test('an event may be larger than other messages, up to build-event-size', async () => {
  const server = await testServer({ limit: { messageSize: 4096 * KiB, buildEventSize: 6000 * KiB } });
  await publish(server, 'b', [printed('x'.repeat(5000 * KiB))]);
  expect((await api(server, '/builds/b')).consoleBytes).toBe(5000 * KiB);
  await expect(publish(server, 'c', [printed('x'.repeat(7000 * KiB))])).rejects.toEqual(
    failure(Code.RESOURCE_EXHAUSTED, 'build-event-size'),
  );
});
