// Sends a whole build as Bazel does: cache requests, a log, targets, tests with their reports, and a profile.
import { gzipSync } from 'node:zlib';
import { create, type MessageInitShape } from '@bufbuild/protobuf';
import { anyPack } from '@bufbuild/protobuf/wkt';
import { createBlob, toBlobStream } from '../dist/protocol/blob.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { BuildEventSchema, TestStatus } from '../dist/protocol/proto/bazel-events.js';
import { PublishBuildEvent } from '../dist/protocol/proto/build-events.js';
import { generateProject, type ProjectSpawn } from './cpp-project.ts';
import { runSpawns, uploadLog } from './logged-build.ts';
import { frameRequest } from './messages.ts';
import { connectTarget, type KilnProcess } from './server.ts';
import { REPOS } from './team-builds.ts';

type EventInit = MessageInitShape<typeof BuildEventSchema>;

const PACKAGES = 100;
const CASES_PER_TEST = 50;
const LOG_LINES = 50_000;
const LINES_PER_EVENT = 1000;
const PROFILE_THREADS = 32;
const SPAWN_MS = 900;
const OPTIONS = Array.from({ length: 40 }, (_, index) => `--experimental_setting_${index}=a_value`);

export const getTestLabel = (index: number): string => `//lib/p${index}:test`;
/** Every tenth test from this one passes on its second attempt. The copies run the first tests most often. */
export const FLAKY_TEST = 0;
export const FAILED_TEST = 55;

export async function sendSampleBuild(server: KilnProcess, id: string): Promise<void> {
  const target = connectTarget(server);
  const startedAt = Date.now();
  const packages = generateProject(PACKAGES, id);
  await runSpawns(target, id, packages);
  const upload = async (name: string, data: Uint8Array) => {
    const blob = createBlob(SHA256, data);
    await server.cas.write(toBlobStream(blob));
    return toFile(name, `bytestream://localhost/blobs/${blob.digest.hash}/${blob.digest.size}`);
  };
  const reports = {
    passed: await upload('test.xml', createReport(false)),
    failed: await upload('test.xml', createReport(true)),
  };
  const logs = [
    await upload('command.profile.gz', createProfile(packages.flat())),
    toFile('execution_log.binpb.zst', (await uploadLog(server, packages)).uri),
  ];
  const metadata = { USER: 'dev0', BRANCH_NAME: 'main', REPO_URL: `https://github.com/${REPOS[0]}.git` };
  const events: EventInit[] = [
    {
      payload: {
        case: 'started',
        value: { command: 'test', buildToolVersion: '9.0.0', startTimeMillis: BigInt(startedAt) },
      },
    },
    { payload: { case: 'optionsParsed', value: { cmdLine: OPTIONS } } },
    {
      payload: {
        case: 'buildMetadata',
        value: { metadata: Object.entries(metadata).map(([key, value]) => ({ key, value })) },
      },
    },
    ...createLogEvents(),
    ...packages.flatMap((_, index) => createTestEvents(index, startedAt, reports)),
    { payload: { case: 'finished', value: { exitCode: { code: 3 }, finishTimeMillis: BigInt(startedAt + 40_000) } } },
    { payload: { case: 'buildToolLogs', value: { log: logs } } },
  ];
  const envelopes = [
    ...events.map(
      (event) => ({ case: 'bazelEvent', value: anyPack(BuildEventSchema, create(BuildEventSchema, event)) }) as const,
    ),
    { case: 'componentStreamFinished', value: {} } as const,
  ];
  const method = PublishBuildEvent.method.publishBuildToolEventStream;
  const streamId = { buildId: id, invocationId: id };
  const requests = envelopes.map((event, index) =>
    frameRequest(method, { orderedBuildEvent: { streamId, sequenceNumber: BigInt(index + 1), event: { event } } }),
  );
  await target.send(method, requests);
  target.close();
}

function toFile(name: string, uri: string) {
  return { name, file: { case: 'uri', value: uri } } as const;
}

function createLogEvents(): EventInit[] {
  return Array.from({ length: LOG_LINES / LINES_PER_EVENT }, (_, event) => {
    const lines = Array.from({ length: LINES_PER_EVENT }, (_, line) => event * LINES_PER_EVENT + line);
    const stderr = lines
      .map((n) => `\u001b[32mINFO: \u001b[0mFrom Compiling lib/p${n}/source.cc: a note about it\n`)
      .join('');
    return { payload: { case: 'progress', value: { stderr } } };
  });
}

function createTestEvents(
  index: number,
  startedAt: number,
  reports: Record<'passed' | 'failed', ReturnType<typeof toFile>>,
): EventInit[] {
  const label = getTestLabel(index);
  const isFlaky = index % 10 === FLAKY_TEST;
  const last = index === FAILED_TEST ? TestStatus.FAILED : TestStatus.PASSED;
  const attempts = isFlaky ? [TestStatus.FAILED, last] : [last];
  return [
    {
      id: { id: { case: 'targetConfigured', value: { label } } },
      payload: { case: 'configured', value: { targetKind: 'cc_test rule', testSize: 1 } },
    },
    {
      id: { id: { case: 'targetCompleted', value: { label } } },
      payload: { case: 'completed', value: { success: true } },
    },
    ...attempts.map(
      (status, attempt): EventInit => ({
        id: { id: { case: 'testResult', value: { label, run: 1, shard: 1, attempt: attempt + 1 } } },
        payload: {
          case: 'testResult',
          value: {
            status,
            testAttemptStartMillisEpoch: BigInt(startedAt + 100 * index + 5000 * attempt),
            testAttemptDurationMillis: BigInt(1000 + 30 * index),
            testActionOutput: [status === TestStatus.FAILED ? reports.failed : reports.passed],
          },
        },
      }),
    ),
    {
      id: { id: { case: 'testSummary', value: { label } } },
      payload: {
        case: 'testSummary',
        value: { overallStatus: isFlaky ? TestStatus.FLAKY : last, totalRunCount: attempts.length },
      },
    },
  ];
}

function createReport(hasFailure: boolean): Buffer {
  const cases = Array.from({ length: CASES_PER_TEST }, (_, index) => {
    const failure = hasFailure && index === 0 ? '<failure message="Expected 4, got 5">test.cc:12</failure>' : '';
    return `<testcase classname="Suite" name="Case${index}" time="0.02">${failure}</testcase>`;
  });
  return Buffer.from(`<testsuites><testsuite name="Suite">${cases.join('\n')}</testsuite></testsuites>`);
}

function createProfile(spawns: readonly ProjectSpawn[]): Buffer {
  const traceEvents = spawns.flatMap(({ target, mnemonic, outputs }, index) => {
    const out = Object.keys(outputs)[0];
    const name = `${mnemonic} ${out}`;
    const thread = index % PROFILE_THREADS;
    const span = { ph: 'X', ts: Math.floor(index / PROFILE_THREADS) * SPAWN_MS * 1000, dur: SPAWN_MS * 1000, pid: 1 };
    return [
      { ...span, cat: 'local action execution', name, tid: thread + 1 },
      { ...span, cat: 'action processing', name, tid: thread + 1, out, args: { target, mnemonic } },
      ...(thread === 0 ? [{ ...span, cat: 'critical path component', name: `action '${name}'`, tid: 0 }] : []),
    ];
  });
  return gzipSync(JSON.stringify({ traceEvents }));
}
