import { setTimeout } from 'node:timers/promises';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import { expect } from 'vitest';
import { TestStatus } from '../../src/protocol/proto/bazel-events.ts';
import { GITHUB_TOKEN } from '../builds/redaction/samples.ts';
import { workerTimes } from '../builds/timeline/worker-times.ts';
import { TestBot } from '../support/bot.ts';
import { bazelEvent, EventStream, fileIn, finished, printed, publish, started } from '../support/build-events.ts';
import { api, apiRequest, TestBuild } from '../support/builds.ts';
import { executionLog } from '../support/execution-log.ts';
import { configuredTest, failedBuild, failedTarget } from '../support/failures.ts';
import { actionEvents, phase, profileBlob } from '../support/profile.ts';
import { junit, testBuild } from '../support/test-results.ts';

/* The part of the sample that timelines, timings, errors, test histories and trends report on. It began with format 5. */

export const SAMPLE_REPO = 'acme/shop';
const TOKEN_CUT = 20;

/** Stores finished builds of `SAMPLE_REPO`, and waits until they have been compacted and summarized. */
export async function storeReportedBuilds(server, key) {
  const runTests = async (tests, options) =>
    (await testBuild(server, tests, { key, repo: SAMPLE_REPO, ...options })).id;
  const passed = { status: 'PASSED', xml: junit({ adds: true, pays: true }) };
  const failed = { status: 'FAILED', xml: junit({ adds: true, pays: 'declined' }), ms: 4000 };
  const ids = {
    slow: await storeSlowBuild(server, key),
    passing: await runTests(
      {
        '//:cart': { ...passed, inputs: 'cart 1' },
        '//:retried': [failed, { ...passed, attempt: 2, summary: 'FLAKY' }],
      },
      { exit: 0, metadata: { ROLE: 'CI' } },
    ),
    failing: await runTests({ '//:cart': { ...failed, inputs: 'cart 2' } }, { branch: 'change' }),
  };
  await expect.poll(async () => (await api(server, '/tests/flaky', { key })).pendingBuilds, { interval: 500 }).toBe(0);
  // The last of the builds started on this UTC date, or on the day before.
  return { ...ids, until: new Date().toISOString().slice(0, 10) };
}

/** Stores a failed build with a remote execution, a hit, a logged local run, a failed action, a test and a profile. */
async function storeSlowBuild(server, key) {
  const build = new TestBuild(server, { key });
  // The build began before its first request, which leaves room for the actions that ran on the client.
  const start = Date.now() - 5000;
  const action = await executeRemotely(build);
  await build.client({ targetId: '//:reused' }).cached(action);
  const log = executionLog([
    { target: '//:local', outputs: { 'local.o': 'made' }, startedAt: start + 500, durationMs: 1500, runMs: 1200 },
  ]);
  const profile = profileBlob([
    phase('Initialize command', 0),
    phase('Load, analyze dependencies and build artifacts', 400),
    ...actionEvents('Compiling remote.cc', 500, { lookup: 100, queue: 3000, process: 900 }, { mnemonic: 'Compile' }),
  ]);
  await build.client().put(log, profile);
  const metadata = Object.entries({ REPO_URL: `git@github.com:${SAMPLE_REPO}.git`, BRANCH_NAME: 'main' });
  const failure = {
    type: 'Link',
    failureDetail: { message: 'undefined symbol' },
    startTime: timestampFromMs(start + 2000),
    endTime: timestampFromMs(start + 2700),
  };
  const attempt = {
    status: TestStatus.PASSED,
    testAttemptStartMillisEpoch: BigInt(start + 3000),
    testAttemptDurationMillis: 900n,
  };
  const events = [
    bazelEvent('started', { command: 'build', user: 'ana', host: 'laptop', startTimeMillis: BigInt(start) }),
    bazelEvent('buildMetadata', { metadata: metadata.map(([key, value]) => ({ key, value })) }),
    bazelEvent('action', failure, { actionCompleted: { label: '//:broken', primaryOutput: 'broken' } }),
    configuredTest('//:unbuilt'),
    failedTarget('//:unbuilt', [{ actionCompleted: { label: '//:broken' } }]),
    bazelEvent('testResult', attempt, { testResult: { label: '//:timed', run: 1, shard: 1, attempt: 1 } }),
    failedBuild('build aborted'),
    bazelEvent('buildToolLogs', {
      log: [fileIn(log, 'execution_log.binpb.zst'), fileIn(profile, 'command.profile.gz')],
    }),
  ];
  await publish(server, build.id, events, { key });
  return build.id;
}

/** Stores a running build. Its remote execution is still in the journal, and its output ends within a token. */
export async function storeInterruptedBuild(server, key) {
  const build = new TestBuild(server, { key });
  await new EventStream(server, build.id, { key }).send([
    started(),
    printed(`Using ${GITHUB_TOKEN.slice(0, TOKEN_CUT)}`),
  ]);
  await executeRemotely(build);
  return build.id;
}

/** Sends the rest of the interrupted build's token, ends the build, and returns its log. */
export async function resumeInterruptedBuild(server, { interrupted, key }) {
  const stream = Object.assign(new EventStream(server, interrupted, { key }), { next: 3 });
  await stream.end(printed(`${GITHUB_TOKEN.slice(TOKEN_CUT)} to fetch\n`), finished());
  return (await apiRequest(server, `/builds/${interrupted}/log`, { key })).text;
}

/** Returns the action. The pauses leave room for the worker's times, which the server clips to the call's own. */
async function executeRemotely(build) {
  const client = build.server.connect({ credentials: { token: build.key } });
  const platform = { pool: build.id };
  const action = await client.action({ platform });
  const bot = await TestBot.join(client, { properties: platform });
  const execution = await build.client({ targetId: '//:remote', actionMnemonic: 'Compile' }).start(action);
  await setTimeout(100);
  const lease = await bot.take();
  await setTimeout(200);
  await bot.finish(lease, { executionMetadata: workerTimes(20, 70, 30) });
  await execution.done;
  await expect.poll(async () => (await build.read()).counts.executions).toBe(1);
  return action;
}
