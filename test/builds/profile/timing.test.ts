import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { blob, failure } from '../../support/blobs.ts';
import { bazelEvent, EventStream, fileIn, publish } from '../../support/build-events.ts';
import { api, apiRequest, digestText, TestBuild } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { executionLog } from '../../support/execution-log.ts';
import { request } from '../../support/http.ts';
import {
  actionEvents,
  phase,
  profileBlob,
  profileText,
  span,
  timedBuildEvents,
  toolLogsEvent,
} from '../../support/profile.ts';
import { suiteScope } from '../../support/scope.ts';
import { serverWithClosedInstance, testServer } from '../../support/server.ts';

/** A build of 11 s, whose critical path of 10 s waits 4.1 s for a worker. */
const QUEUED = [
  span('build phase marker', 'Launch Blaze', -100, 100),
  phase('Initialize command', 0),
  phase('Evaluate target patterns', 200),
  phase('Load, analyze dependencies and build artifacts', 400),
  { name: 'thread_name', ph: 'M', tid: 100, args: { name: 'skyframe-evaluator-0' } },
  ...actionEvents('Compiling src/a.cc', 800, { lookup: 100, queue: 4100, process: 800 }, { mnemonic: 'Step' }),
  ...actionEvents('Testing //:test', 5800, { process: 2000, download: 900, rest: 2100 }, { mnemonic: 'TestRunner' }),
  ...actionEvents('Linking tool', 800, { lookup: 20, download: 30 }, { mnemonic: 'Step', tid: 101, critical: false }),
  phase('Complete build', 10_850),
  { cat: 'general information', name: 'Finishing', ph: 'i', ts: 10_900_000, tid: 1 },
];

const getTiming = (server, id) => api(server, `/builds/${id}/timing`);

async function publishProfile(server, id, profile, durationMs = 11_000, options = []) {
  await server.client.put(profile);
  await publish(server, id, [...timedBuildEvents(durationMs, options), toolLogsEvent(profile)]);
}

onEachDatabase((startServer) => {
  test('a profile is read in the background, counts as bytes of its build, and outlives its blob', async () => {
    const clock = new ManualClock();
    const first = await startServer({ clock });
    const getBytes = async () =>
      Number(/^kiln_build_bytes (\d+)/m.exec((await request(`${first.httpUrl}/metrics`)).text)[1]);
    const profile = profileBlob(QUEUED);
    await publishProfile(first, 'b', profile);
    const bytes = await getBytes();
    await clock.advanceUntil(expect.poll(getBytes).toBeGreaterThan(bytes + 1000), 500);
    await first.drain();
    for (const name of readdirSync(first.dataDir, { withFileTypes: true })) {
      if (name.isDirectory()) rmSync(join(first.dataDir, name.name), { recursive: true });
    }

    const server = await startServer({ dataDir: first.dataDir, clock });
    expect(await server.client.has(profile)).toBe(false);
    // A late request makes the summary out of date, and the profile cannot be read again.
    await new TestBuild(server, { id: 'b' }).step('//:late');
    expect(await getTiming(server, 'b')).toMatchObject({ profileStatus: 'read', criticalPath: { durationMs: 10_000 } });
    expect((await api(server, '/builds/b/timing/trace')).threads).toContain('skyframe-evaluator-0');
  });
});

describe('the timing of a build', () => {
  const scope = suiteScope();
  let server;
  let count = 0;
  beforeAll(async () => {
    server = await testServer({ scope, limit: { profileSize: 16 * MiB } });
  });

  async function time(profile, ...rest) {
    const id = `build-${count++}`;
    await publishProfile(server, id, Array.isArray(profile) ? profileBlob(profile) : profile, ...rest);
    return { id, ...(await getTiming(server, id)) };
  }

  test('has phases, a critical path and sums, joined to the cache requests', async () => {
    const build = new TestBuild(server);
    const compile = await build.step('//src:lib', { makes: { 'bazel-out/k8/bin/src/_objs/lib/a.pic.o': 'a' } });
    await publishProfile(server, build.id, profileBlob(QUEUED));
    const timing = await build.read('/timing');
    expect(timing.profile.phases.map(Object.values)).toEqual([
      ['Launch Bazel', 0, 100],
      ['Initialize command', 100, 200],
      ['Evaluate target patterns', 300, 200],
      ['Load, analyze dependencies and build artifacts', 500, 10_450],
      ['Complete build', 10_950, 50],
    ]);
    expect(timing).toMatchObject({
      elapsedMs: 11_000,
      criticalPath: {
        durationMs: 10_000,
        parts: { workerQueue: 4100, lookup: 100, remoteRun: 2800, download: 900, other: 2100 },
        steps: [
          { target: '//src:lib', startMs: 900, cache: 'miss', action: { instance: '', digest: digestText(compile) } },
          { target: '//:test', description: 'Testing //:test' },
        ],
      },
      mnemonics: [
        { mnemonic: 'Step', count: 2, durationMs: 5050, parts: { lookup: 120 } },
        { mnemonic: 'TestRunner', count: 1, durationMs: 5000 },
      ],
      slowest: [{ target: '//:test' }, { target: '//src:lib' }, { description: 'Linking tool', target: '' }],
      findings: [
        {
          title: '41% of the critical path waited for a worker',
          costMs: 4100,
          evidence: ["That is 4.1 s of the critical path's 10 s.", expect.any(String)],
          actions: [{ target: '//src:lib', costMs: 4100 }],
        },
      ],
    });
  });

  test('is the same for a plain profile, a bare array, and events in any order', async () => {
    const { id: _, ...expected } = await time(QUEUED);
    for (const text of [profileText(QUEUED), JSON.stringify(QUEUED), profileText(QUEUED.toReversed())]) {
      expect(await time(blob(text))).toMatchObject(expected);
    }
  });

  test("takes a target from the execution log, and a step's action from its thread", async () => {
    const events = [
      ...actionEvents('Compiling b.cc', 0, { local: 900 }),
      ...actionEvents('Progress', 1000, { local: 800 }, { tid: 7, critical: false, target: '//:other' }),
      span('critical path component', "action 'Another name'", 1000, 800, { tid: 0, args: { tid: 7 } }),
    ];
    const profile = profileBlob(events);
    const spawns = executionLog([{ target: '//:logged', outputs: { 'bazel-out/k8/bin/_objs/b.o': 'b' } }]);
    await server.client.put(profile, spawns);
    const log = [fileIn(profile, 'command.profile.gz'), fileIn(spawns, 'execution_log.binpb.zst')];
    await publish(server, 'logged', [...timedBuildEvents(2000), bazelEvent('buildToolLogs', { log })]);
    const { steps } = (await getTiming(server, 'logged')).criticalPath;
    expect(steps.map(({ target, action }) => [target, action])).toEqual([
      ['//:logged', undefined],
      ['//:other', undefined],
    ]);
  });

  test('counts the actions that Bazel merged away from the cache requests, each once', async () => {
    const build = new TestBuild(server);
    for (const name of ['kept', 'merged']) await build.step(`//:${name}`, { makes: { [`${name}.o`]: name } });
    const hits = new TestBuild(server);
    for (const name of ['kept', 'merged']) await hits.step(`//:${name}`, { makes: { [`${name}.o`]: name } });
    const events = [
      ...actionEvents('Compiling kept.cc', 0, { lookup: 10, download: 400 }, { mnemonic: 'Step' }),
      span(undefined, 'merged 12 events', 500, 100),
    ];
    await publishProfile(server, hits.id, profileBlob(events));
    expect(await hits.read('/timing')).toMatchObject({ profile: { mergedSpans: 1 }, total: { count: 2, hits: 2 } });
  });

  const counter = (at, action) => ({ name: 'action count', ph: 'C', ts: at * 1000, args: { action } });
  const step = (parts, args) => actionEvents('Linking app', 0, parts, { target: '//:app', mnemonic: 'Link', ...args });
  const twoJobs = (parts) => [
    ...[0, 1, 2, 3, 4, 5, 6, 7, 8, 9].flatMap((at) =>
      [0, 1].flatMap((tid) => actionEvents(`A${at}`, at * 1000, parts, { tid, critical: at + tid === 0 })),
    ),
    ...[counter(0, 2), counter(10_000, 0)],
  ];
  const loading = [phase('Evaluate target patterns', 0), phase('Load and analyze dependencies', 100)];

  test.each([
    ['//:app (Link) ran for 9 s', step({ lookup: 10, process: 9000 })],
    ['The test //:t ran for 8 s', actionEvents('Testing //:t', 0, { local: 8000 })],
    ['75% of the critical path went to downloading outputs', step({ lookup: 500, download: 6000, rest: 1500 })],
    ['50% of the critical path went to uploading to the cache', step({ upload: 4000, rest: 4000 })],
    [
      '80% of the critical path waited for local CPU, memory or a persistent worker',
      [...step({ local: 5000 }), span('action resource lock', 'lock', 0, 4000, { tid: 100 })],
    ],
    [
      '4 cache misses on the critical path ran for 8 s',
      [0, 1, 2, 3].flatMap((at) => actionEvents(`A${at}`, at * 2100, { lookup: 100, process: 2000 })),
    ],
    ['--jobs=2 let only 2 actions run at a time', twoJobs({ process: 1000 })],
    ['Actions spent 90% of their time waiting for a worker', twoJobs({ queue: 900, process: 100 })],
    ['Loading and analysis held up the build for 7 s', [...loading, phase('Build artifacts', 7000)]],
    [
      'Fetching external repositories took 6 s',
      [
        ...loading,
        ...[1000, 3000].map((at) => span('Fetching repository', `@@r${at}`, at, 4000)),
        phase('Build artifacts', 7500),
      ],
    ],
    ['Garbage collection paused Bazel for 3 s', [0, 5000].map((at) => span('gc notification', 'major GC', at, 1500))],
    ['Bazel took 4 s to start', [span('build phase marker', 'Launch Blaze', -4000, 4000), ...loading]],
  ])('finds first that %s', async (title, events) => {
    expect((await time(events, 10_000, ['--jobs=2'])).findings[0].title).toBe(title);
  });

  test('has no findings for a fast build, nor for work that was beside the critical path', async () => {
    expect((await time(step({ queue: 600, process: 300 }), 1000)).findings).toEqual([]);
    const beside = [...step({ rest: 9900 }), span('Fetching repository', '@@r', 0, 9000)];
    expect((await time(beside, 10_000)).findings).toEqual([]);
  });

  test('is redacted, and skips an event whose fields are wrong', async () => {
    const secret = `ghp_${'s3cr3t'.repeat(6)}`;
    const timing = await time([
      ...actionEvents(
        `Pushing with ${secret}`,
        0,
        { process: 5000 },
        { target: secret, mnemonic: secret, out: secret },
      ),
      ...actionEvents(`${'x'.repeat(280)} ${secret}`, 5000, { process: 10 }),
      ...[span('Fetching repository', secret, 0, 5000), phase(secret, 0)],
      { name: 'thread_name', ph: 'M', tid: 100, args: { name: secret } },
      { ph: 'X', cat: 'action processing', name: {}, ts: 'soon', dur: -1, args: null },
      { ph: 'X', cat: 'action processing', ts: 1e300, dur: 1e300 },
    ]);
    const trace = await api(server, `/builds/${timing.id}/timing/trace`);
    expect(timing.total.count).toBe(2);
    expect(timing.criticalPath.steps[0].description).toBe('Pushing with <REDACTED>');
    expect(JSON.stringify([timing, trace])).not.toContain('s3cr3t');
  });

  test('keeps the longest spans of a large profile, and says what it leaves out', async () => {
    const spans = Array.from({ length: 130_000 }, (_, at) => ({ ph: 'X', name: 'é', ts: at, dur: 1000 + at }));
    const { id } = await time([...spans, ...step({ rest: 0.5 })]);
    const trace = await api(server, `/builds/${id}/timing/trace`);
    expect([trace.threads[0], trace.names]).toEqual(['Critical path', ['Linking app', 'é']]);
    expect([trace.spans.startMs.length, trace.omitted, trace.omittedUpToMs]).toEqual([98_001, 32_002, 32.999]);
  });

  test('says why a profile cannot be used', async () => {
    const text = profileText(QUEUED);
    const cases = [
      ['', 'is cut short'],
      [text.slice(0, -30), 'is cut short'],
      [gzipSync(text).subarray(0, -30), 'is cut short'],
      [gzipSync(text).fill(255, 10, 40), 'it is not valid gzip'],
      ['<html>', 'it is not JSON'],
      ['{"events": []}', 'it has no traceEvents'],
      ['{"traceEvents": []}', 'it has no timed events'],
      ['[null]', 'an event has no type'],
      [text.replace('"ph":', 'ph:'), 'an event is not valid JSON'],
      [gzipSync(`[${'['.repeat(2 * MiB)}`), 'an event is over 1 MiB'],
      [gzipSync(`[]${' '.repeat(16 * MiB)}`), '--limit profile-size=SIZE'],
    ];
    for (const [contents, problem] of cases) {
      expect(await time(blob(contents))).toMatchObject({
        profileStatus: 'unusable',
        problem: expect.stringContaining(problem),
      });
    }
  });

  test.each([
    ['missing', blob('a profile whose upload was refused'), 'was refused'],
    ['not-uploaded', 'file:///tmp/command.profile.gz', "left it on the client's machine"],
  ])('comes from the events and the requests if the profile is %s', async (profileStatus, profile, problem) => {
    const build = new TestBuild(server);
    const link = await build.step('//:app', {
      makes: { 'bazel-out/k8/bin/app': profileStatus },
      args: [profileStatus],
    });
    await build.step('//:unstored', { stores: false });
    const text = [
      'Critical Path: 10,00s, Remote (40,00% of the time): [parse: 0,00%, queue: 30,00%, process: 10,00%]',
      "  6,00s action 'Linking app'",
      "  4,00s, Remote (100,00% of the time): [queue: 75,00%, network: 5,00%, process: 20,00%, input files: 1] action 'Compiling a.cc'",
    ].join('\n');
    const metrics = bazelEvent('buildMetrics', { timingMetrics: { analysisPhaseTimeInMs: 2500n } });
    await publish(server, build.id, [...timedBuildEvents(13_000), metrics, toolLogsEvent(profile, text)]);
    const timing = await build.read('/timing');
    expect(timing).toMatchObject({
      profileStatus,
      problem: expect.stringContaining(problem),
      criticalPath: {
        durationMs: 10_000,
        steps: [{ parts: { download: 200 } }, { action: { digest: digestText(link) } }],
      },
      mnemonics: [{ mnemonic: 'Step', count: 1 }],
      untimedActions: 1,
    });
    expect(timing.findings.map(({ title }) => title)).toEqual([
      '//:app (Step) took 6 s',
      '30% of the critical path waited for a worker',
      'Loading and analysis took 2.5 s',
    ]);
    expect(await apiRequest(server, `/builds/${build.id}/timing/trace`)).toMatchObject({ status: 404 });
  });

  test("of a reader's local build comes from Bazel's text and metrics", async () => {
    const build = new TestBuild(server);
    const names = ['a', 'b', 'c', 'd'];
    for (const name of [...names, ...names]) {
      const client = build.client({ targetId: `//:${name}`, actionMnemonic: 'Genrule' });
      await expect(client.cached(blob(`action ${count++}`))).rejects.toEqual(failure(Code.NOT_FOUND));
    }
    const text = ['Critical Path: 8.00s', ...names.map((name) => `  2.00s action 'Executing genrule //:${name}'`)];
    const timingMetrics = { analysisPhaseTimeInMs: 1000n, executionPhaseTimeInMs: 15_000n };
    const logs = toolLogsEvent('file:///profile', text.join('\n'));
    await publish(server, build.id, [...timedBuildEvents(20_000), bazelEvent('buildMetrics', { timingMetrics }), logs]);
    expect((await build.read('/timing')).findings.map(({ title, costMs }) => [title, costMs])).toEqual([
      ['4 cache misses on the critical path took 8 s', 8000],
      ['Execution took longer than its critical path', 6000],
      ['Bazel spent at least 4 s outside analysis and execution', 4000],
    ]);
  });

  test('waits for the profile, which Bazel names after the end of the build', async () => {
    const stream = new EventStream(server, 'late');
    const [start, ...rest] = timedBuildEvents(11_000);
    for (const events of [[start], rest]) {
      await stream.send(events);
      expect(await getTiming(server, 'late')).toMatchObject({ profileStatus: 'pending', findings: [] });
    }
    await server.client.put(profileBlob(QUEUED));
    await stream.end(toolLogsEvent(profileBlob(QUEUED)));
    expect((await getTiming(server, 'late')).profileStatus).toBe('read');
  });
});

test('a profile is shown only to those who may read the instance that holds it', async () => {
  const server = await serverWithClosedInstance();
  const as = (actor) => ({ headers: { 'x-request-actor': actor } });
  const profile = profileBlob(QUEUED);
  await server.connect({ instance: 'closed', ...as('robot') }).put(profile);
  const logs = toolLogsEvent(`bytestream://localhost/closed/blobs/${digestText(profile)}`);
  await publish(server, 'b', [...timedBuildEvents(11_000), logs]);
  const get = (actor, path) => request(`${server.httpUrl}/api/builds/b/timing${path}`, as(actor));
  expect((await get('robot', '')).text).toContain('Compiling src/a.cc');
  const { text } = await get('other', '');
  expect([JSON.parse(text).profileStatus, text.includes('Compiling')]).toEqual(['hidden', false]);
  expect([(await get('robot', '/trace')).status, (await get('other', '/trace')).status]).toEqual([200, 404]);
});
