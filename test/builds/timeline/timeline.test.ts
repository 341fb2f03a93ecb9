import { randomUUID } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { durationFromMs, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { beforeAll, describe, expect, test } from 'vitest';
import { HOUR, SECOND } from '../../../src/lib/units.ts';
import { TestStatus } from '../../../src/protocol/proto/bazel-events.ts';
import { Execution } from '../../../src/protocol/proto/reapi.ts';
import { executeRemotely } from '../../../src/transport/client/execution-client.ts';
import { blob, collect } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { bazelEvent, EventStream } from '../../support/build-events.ts';
import { digestText, TestBuild } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { uploadExecutionLog } from '../../support/execution-log.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';
import { LOOPBACK_CHANNEL, testServer } from '../../support/server.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';
import { workerTimes } from './worker-times.ts';

const INTERRUPTED = 8;

/** A build by a client whose clock is an hour behind the server's. All of its times are offsets from its start. */
class TimedBuild extends TestBuild {
  static async start(server, clock) {
    const build = Object.assign(new TimedBuild(server), { clock, origin: clock.now() });
    build.events = new EventStream(server, build.id);
    // The first event arrives late, as Bazel's does.
    clock.advance(SECOND);
    const started = bazelEvent('started', { command: 'test', startTime: build.stamp(0) });
    await build.events.send([{ ...started, eventTime: build.stamp(0) }]);
    await build.send('progress', {});
    return build;
  }

  toClientTime = (ms) => this.origin - HOUR + ms;
  stamp = (ms) => timestampFromMs(this.toClientTime(ms));
  now = () => this.clock.now() - this.origin;
  at = (ms) => this.clock.advance(ms - this.now());
  send = (...event) => this.events.send([{ ...bazelEvent(...event), eventTime: this.stamp(this.now()) }]);
  for = (targetId, actionMnemonic = 'Genrule') => this.client({ targetId, actionMnemonic });

  async miss(target, mnemonic, action = blob(randomUUID())) {
    await expect(this.for(target, mnemonic).cached(action)).rejects.toThrow();
    return action;
  }

  async finish(code = 0, ...last) {
    await this.send('finished', { exitCode: { code }, finishTime: this.stamp(this.now()) });
    await this.events.end(...last);
  }

  reportTest(label, id, { start, ms, ...result }) {
    const times = { testAttemptStart: this.stamp(start), testAttemptDuration: durationFromMs(ms) };
    const testResult = { label, run: 1, shard: 1, attempt: 1, ...id };
    return this.send('testResult', { status: TestStatus.PASSED, ...times, ...result }, { testResult });
  }

  /**
   * Returns each span as a line that has its state, its end, and the length of its waits and its work. A call's own length is
   * real time and not the manual clock's, so a span that begins with a call has no exact start.
   */
  async describe(list = 'actions') {
    const toSeconds = (ms) => Math.round(ms / 100) / 10;
    const lines = (await this.read('/timeline'))[list].map(({ label, state, startMs, durationMs, segments }) => {
      const parts = segments.filter(({ phase }) => phase !== 'prepare');
      const lengths = parts.map(({ phase, durationMs }) =>
        phase === 'local-queue' || phase === 'unknown' ? phase : `${phase} ${toSeconds(durationMs)}`,
      );
      const from = list === 'tests' ? `from ${toSeconds(startMs)} ` : '';
      return [`${label}: ${state} ${from}to ${toSeconds(startMs + durationMs)}`, ...lengths].join(', ');
    });
    return lines.sort();
  }
}

describe('a timeline', () => {
  const scope = suiteScope();
  const clock = new ManualClock();
  let server;

  beforeAll(async () => {
    server = await testServer({ scope, clock });
  });

  test('draws the wait for a worker apart from fetching, running and uploading, also once compacted', async () => {
    const build = await TimedBuild.start(server, clock);
    const bot = await TestBot.join(server.client);
    const action = await build.miss('//:short', 'Genrule', await server.client.action());
    const { done } = await build.for('//:short').start(action);
    build.at(17_000);
    const lease = await bot.take();
    build.at(18_500);
    await bot.finish(lease, { executionMetadata: workerTimes(200, 1000, 300) });
    await done;
    await build.for('//:again').cached(action);
    await build.finish();
    const expected = [
      '//:again Genrule: hit to 18.5',
      '//:short Genrule: ran-remotely to 18.5, queue 16, fetch 0.2, run 1, upload 0.3',
    ];
    expect(await build.describe()).toEqual(expected);
    expect(await build.read('/timeline')).toMatchObject({
      actions: [{ kind: 'ran', action: { instance: '', digest: digestText(action) } }, { kind: 'hit' }],
      tests: [],
      omitted: 0,
      endMs: 18_500,
    });
    const countJournals = () => readdirSync(join(server.dataDir, 'builds.sqlite-requests')).length;
    await clock.advanceUntil(expect.poll(countJournals).toBe(0), SECOND);
    // A new request keeps the first answer from being reused.
    await build.client().has(blob('late'));
    expect(await build.describe()).toEqual(expected);
  });

  test('shows executions as running and queued, and then as interrupted and cancelled', () =>
    checkOpenExecutions(server, clock));

  test('joins an execution to the call that resumes it, and places remote attempts by their runs', async () => {
    const build = await TimedBuild.start(server, clock);
    const bot = await TestBot.join(server.client);
    const client = build.for('//:flaky', 'TestRunner');
    const action = await build.miss('//:flaky', 'TestRunner', await server.client.action());
    const broken = new AbortController();
    let name;
    const onUpdate = (operation) => (name = operation.name);
    executeRemotely(client.remote, action.digest, { signal: broken.signal, onUpdate }).catch(() => {});
    await expect.poll(() => name).toBeDefined();
    build.at(3000);
    broken.abort();
    await expect.poll(async () => (await build.read()).counts.queuedMs).toBe(2000);
    const resumed = client.stream(Execution.method.waitExecution, { name });
    await resumed.next();
    build.at(4000);
    const lease = await bot.take();
    build.at(5500);
    await bot.finish(lease, { exitCode: 1, executionMetadata: workerTimes(0, 1500, 0) });
    await collect(resumed);
    await build.reportTest('//:flaky', {}, { start: 1000, ms: 1500, status: TestStatus.FAILED });

    await build.miss('//:flaky', 'TestRunner', action);
    const { done } = await client.start(action);
    build.at(9000);
    const second = await bot.take();
    build.at(10_500);
    await bot.finish(second, { executionMetadata: workerTimes(0, 1500, 0) });
    await done;
    build.at(12_000);
    await build.reportTest('//:flaky', { attempt: 2 }, { start: 5500, ms: 1500 });
    await build.finish();
    expect(await build.describe()).toEqual([
      '//:flaky TestRunner: failed to 5.5, queue 2, queue 1, run 1.5',
      '//:flaky TestRunner: ran-remotely to 10.5, queue 3.5, run 1.5',
    ]);
    expect(await build.describe('tests')).toEqual([
      '//:flaky (attempt 1): test-failed from 4 to 5.5',
      '//:flaky (attempt 2): test-passed from 9 to 10.5',
    ]);
  });

  test('with only a cache, takes a failure from its event, and says what has no result', async () => {
    const build = await TimedBuild.start(server, clock);
    const stored = await build.miss('//:stored');
    await build.miss('//:broken');
    await build.miss('//:slow');
    await build.miss('//:lib', 'CppCompile');
    await build.miss('//:lib', 'CppCompile');
    build.at(3000);
    await build.for('//:stored').cache(stored, {});
    build.at(5000);
    // Bazel 9 gives the start as the end too.
    const failure = { success: false, startTime: build.stamp(3000), endTime: build.stamp(3000) };
    await build.send('action', { ...failure, type: 'Genrule' }, { actionCompleted: { label: '//:broken' } });
    await build.send('action', { ...failure, type: 'CppCompile' }, { actionCompleted: { label: '//:lib' } });
    build.at(6000);
    const describeWhile = (state) => [
      '//:broken Genrule: failed to 5, local-queue, run 2',
      '//:lib CppCompile: failed to 5, run 2',
      `//:lib CppCompile: ${state} to 6, unknown`,
      `//:slow Genrule: ${state} to 6, unknown`,
      '//:stored Genrule: waited-and-ran to 3',
    ];
    expect(await build.describe()).toEqual(describeWhile('pending'));
    await build.finish(INTERRUPTED);
    expect(await build.describe()).toEqual(describeWhile('stopped'));
    // Either of the library's actions may be the one that failed.
    const failed = (await build.read('/timeline')).actions.filter(({ kind }) => kind === 'failed');
    expect(failed.map(({ label, action }) => [label, Boolean(action)])).toEqual([
      ['//:broken Genrule', true],
      ['//:lib CppCompile', false],
    ]);
  });

  test('invents no extent for the misses of a client that uploads nothing', async () => {
    const build = await TimedBuild.start(server, clock);
    await build.miss('//:unstored');
    build.at(9000);
    expect(await build.describe()).toEqual(['//:unstored Genrule: pending to 1']);
    await build.finish();
    expect(await build.describe()).toEqual(['//:unstored Genrule: missed to 1']);
  });

  test('does not take an upload for a run, and draws the local run that won a race with a remote one', async () => {
    const build = await TimedBuild.start(server, clock);
    const raced = await server.client.action({ platform: { pool: 'none' } });
    await TestBot.join(server.client, { properties: { pool: 'none' } });
    const lost = new AbortController();
    const updates = [];
    const options = { signal: lost.signal, onUpdate: (update) => updates.push(update) };
    executeRemotely(build.for('//:raced').remote, raced.digest, options).catch(() => {});
    await expect.poll(() => updates.length).toBe(1);
    build.at(3000);
    lost.abort();
    await expect.poll(async () => (await build.read()).counts.queuedMs).toBe(2000);
    build.at(3200);
    await build.for('//:raced').cache(raced, {});
    await build.for('//:forced').cache(blob(randomUUID()), {});
    const spawn = { target: '//:raced', mnemonic: 'Genrule', outputs: {}, digest: raced, runMs: 2000 };
    await build.finish(
      0,
      await uploadExecutionLog(build.client(), [{ ...spawn, startedAt: build.toClientTime(1000) }]),
    );
    expect(await build.describe()).toEqual([
      '//:forced Genrule: uploaded to 3.2',
      '//:raced Genrule: cancelled to 3, queue 2',
      '//:raced Genrule: ran-locally to 3.2, run 2, upload 0.2',
    ]);
  });

  test("takes local actions' runs from the execution log, without their waits", async () => {
    const build = await TimedBuild.start(server, clock);
    const [stored, broken] = [await build.miss('//:stored'), await build.miss('//:broken')];
    build.at(5200);
    await build.for('//:stored').cache(stored, {});
    const spawn = (target, start, runMs, more) => ({
      ...{ target, mnemonic: 'Genrule', outputs: {}, runMs, startedAt: build.toClientTime(start) },
      ...{ durationMs: start - 1000 + runMs, ...more },
    });
    const log = await uploadExecutionLog(build.client(), [
      spawn('//:stored', 4000, 1000, { digest: stored }),
      spawn('//:broken', 2000, 2000, { digest: broken, exitCode: 1 }),
      spawn('//:uncached', 1000, 500, { cacheable: false }),
    ]);
    await build.finish(1, log);
    expect(await build.describe()).toEqual([
      '//:broken Genrule: failed to 4, local-queue, run 2',
      '//:stored Genrule: ran-locally to 5.2, local-queue, run 1, upload 0.2',
      '//:uncached Genrule: ran-locally to 1.5, run 0.5',
    ]);
  });

  test('has waits that the causes of misses leave out of their times', async () => {
    const build = await TimedBuild.start(server, clock);
    const bot = await TestBot.join(server.client, { properties: { pool: 'causes' } });
    const action = await server.client.action({ platform: { pool: 'causes' } });
    const { done } = await build.for('//:remote').start(action);
    const local = await build.miss('//:local');
    build.at(4450);
    const lease = await bot.take();
    build.at(4500);
    await bot.finish(lease, { executionMetadata: workerTimes(3, 20, 2) });
    await done;
    await build.for('//:local').cache(local, {});
    const listTimes = async () =>
      (await build.read('/explain')).causes.flatMap(({ listed }) =>
        listed.map(({ target, durationMs }) => `${target} ${durationMs}`),
      );
    expect(await listTimes()).toContain('//:remote 25');
    const times = { mnemonic: 'Genrule', outputs: {}, durationMs: 3500 };
    const log = await uploadExecutionLog(build.client(), [
      { target: '//:remote', digest: action, runMs: 20, ...times },
      { target: '//:local', digest: local, runMs: 70, ...times },
    ]);
    await build.finish(0, log);
    expect((await listTimes()).sort()).toEqual(['//:local 70', '//:remote 25']);
  });

  test('comes by column, compressed if the client accepts that, and names a bad format', async () => {
    const build = await TimedBuild.start(server, clock);
    const action = await build.miss('//:a');
    await build.finish();
    const columns = await build.read('/timeline', { format: 'columns' });
    const { texts, states, spans } = columns;
    expect([texts[spans.target[0]], states[spans.state[0]], spans.digest]).toEqual([
      '//:a',
      'missed',
      [digestText(action)],
    ]);
    const response = await fetch(`${server.httpUrl}/api/builds/${build.id}/timeline?format=columns`);
    expect([response.headers.get('content-encoding'), await response.json()]).toEqual(['gzip', columns]);
    await expect(build.read('/timeline', { format: 'svg' })).rejects.toThrow(
      '400 format: "svg" is not spans or columns',
    );
  });

  test('has a bar for each local attempt of a test', () => checkLocalAttempts(server, clock));
});

describeWith(['PostgreSQL'], 'on PostgreSQL', () => {
  test('a timeline has open executions and local attempts', async () => {
    const url = await (await startPostgres(thisTest)).newDatabase();
    const config = `${LOOPBACK_CHANNEL}
http: {address: "127.0.0.1:0"}
connections: [!sql-connection &sql {connection-string: "${url}"}]
builds: {sql: *sql}
storages: [!lru-storage &store {size: 1M}]
caches: [!lru-action-cache &results {storage: *store, max-cached-refs: 100}]
instances:
  - name: ""
    services:
      - !cas {storage: *store}
      - !action-cache {cache: *results}
      - !execution
        scheduler: !sql-scheduler {sql: *sql, storage: *store, action-cache: *results, property-set: !open-property-set }
`;
    const clock = new ManualClock();
    const server = await testServer({ clock, config });
    await checkOpenExecutions(server, clock);
    await checkLocalAttempts(server, clock);
  });
});

/** The shards begin together and take turns. A result that was cached is not a run. */
async function checkLocalAttempts(server, clock) {
  const build = await TimedBuild.start(server, clock);
  build.at(3000);
  await build.reportTest('//:sharded', { shard: 1 }, { start: 1000, ms: 2000, status: TestStatus.FAILED });
  build.at(6000);
  await build.reportTest('//:sharded', { shard: 2 }, { start: 1000, ms: 3000 });
  build.at(7000);
  await build.reportTest('//:sharded', { shard: 1, attempt: 2 }, { start: 3000, ms: 1000 });
  const timingBreakdown = { child: [{ name: 'queueTime', time: durationFromMs(500) }] };
  await build.reportTest('//:measured', {}, { start: 1000, ms: 1000, executionInfo: { timingBreakdown } });
  // This test ran from 6 s to 7 s, and the action that makes its test.xml then waited for a second.
  const report = await build.miss('//:plain', 'TestRunner');
  build.at(8000);
  await build.for('//:plain', 'TestRunner').cache(report, {});
  await build.reportTest('//:plain', {}, { start: 1000, ms: 1000 });
  await build.reportTest('//:cached', {}, { start: 2000, ms: 1000, cachedLocally: true });
  await build.reportTest('//:hit', {}, { start: 2000, ms: 1000, executionInfo: { cachedRemotely: true } });
  await build.reportTest('//:absurd', {}, { start: 2000, ms: 100 * HOUR });
  await build.finish();
  expect(await build.describe('tests')).toEqual([
    '//:measured: test-passed from 1.5 to 2.5',
    // A look-up's length is real time, which a busy machine may stretch.
    expect.stringMatching(/^\/\/:plain: test-passed from \S+ to (7|6\.\d)$/),
    '//:sharded (shard 1, attempt 1): test-failed from 1 to 3',
    '//:sharded (shard 1, attempt 2): test-passed from 6 to 7',
    '//:sharded (shard 2, attempt 1): test-passed from 3 to 6',
  ]);
  expect((await build.read('/timeline')).notes).toEqual([expect.stringContaining('Not shown: 1 test attempt')]);
}

async function checkOpenExecutions(server, clock) {
  const build = await TimedBuild.start(server, clock);
  const bot = await TestBot.join(server.client, { properties: { pool: 'rare' } });
  const left = new AbortController();
  for (const target of ['//:first', '//:second']) {
    const action = await build.miss(target, 'Genrule', await server.client.action({ platform: { pool: 'rare' } }));
    const updates = [];
    const options = { signal: left.signal, onUpdate: (update) => updates.push(update) };
    executeRemotely(build.for(target).remote, action.digest, options).catch(() => {});
    await expect.poll(() => updates.length).toBe(1);
    build.updates ??= updates;
  }
  build.at(3000);
  await bot.take();
  await expect.poll(() => build.updates.length).toBeGreaterThan(1);
  build.at(8000);
  expect(await build.describe()).toEqual([
    '//:first Genrule: running to 8, queue 2, run 5',
    '//:second Genrule: queued to 8, queue 7',
  ]);
  left.abort();
  await expect.poll(async () => (await build.read()).counts.queuedMs).toBe(9000);
  await build.finish(INTERRUPTED);
  expect(await build.describe()).toEqual([
    '//:first Genrule: interrupted to 8, queue 2, run 5',
    '//:second Genrule: cancelled to 8, queue 7',
  ]);
}
