import { expect } from 'vitest';
import { SECOND } from '../../src/lib/units.ts';
import { TestStatus } from '../../src/protocol/proto/bazel-events.ts';
import { blob } from './blobs.ts';
import { bazelEvent, fileIn, finished, publish, started } from './build-events.ts';
import { api, TestBuild } from './builds.ts';

/** A JUnit report. Each case is true if it passed, or else its failure's message. */
export function junit(cases, suite = 'Suite') {
  const elements = Object.entries(cases).map(([name, result]) => {
    const failure = result === true ? '' : `<failure message="${result}"/>`;
    return `<testcase classname="${suite}" name="${name}" time="0.25">${failure}</testcase>`;
  });
  return `<testsuites><testsuite name="all">${elements.join('\n')}</testsuite></testsuites>`;
}

/**
 * Publishes a whole `bazel test`. Each test is an attempt or a list of them, and an attempt is the name of a `TestStatus`
 * or an object with that as `status`. Its `xml` is uploaded, and its `inputs` make the action that it looks up.
 */
export async function testBuild(server, tests, options = {}) {
  const {
    branch = 'main',
    repo = 'acme/shop',
    metadata,
    mnemonic = 'k8-fastbuild',
    flags = [],
    exit = 3,
    ...rest
  } = options;
  const build = new TestBuild(server, rest);
  // Bazel's id of a configuration differs between builds that differ in nothing that matters.
  const configuration = { id: `checksum of ${build.id}` };
  const items = Object.entries({ BRANCH_NAME: branch, REPO_URL: repo, ...metadata });
  const events = [
    started('test'),
    bazelEvent('optionsParsed', { cmdLine: flags }),
    bazelEvent('buildMetadata', { metadata: items.map(([key, value]) => ({ key, value })) }),
    bazelEvent('configuration', { mnemonic, platformName: 'k8' }, { configuration }),
  ];
  for (const [label, given] of Object.entries(tests)) {
    const attempts = [given].flat().map((each) => (typeof each === 'string' ? { status: each } : each));
    for (const attempt of attempts) events.push(await createResult(build, { label, configuration }, attempt));
    const { summary, status } = attempts.at(-1);
    events.push(
      bazelEvent('testSummary', { overallStatus: TestStatus[summary ?? status] }, { testSummary: { label } }),
    );
  }
  await publish(server, build.id, [...events, finished(exit)], { key: rest.key });
  return build;
}

async function createResult(build, id, { status, run = 1, shard = 1, attempt = 1, ms = 1000, xml, ...more }) {
  const { cached, inputs, file } = more;
  const client = build.client({ targetId: id.label, actionMnemonic: 'TestRunner' });
  const files = file ? [{ name: 'test.xml', file: { case: 'uri', value: file } }] : [];
  if (xml !== undefined) {
    await client.put(blob(xml));
    files.push(fileIn(blob(xml), 'test.xml'));
    if (build.connection.instance)
      files[0].file.value = files[0].file.value.replace('/blobs/', `/${build.connection.instance}/blobs/`);
  }
  for (const each of [inputs ?? []].flat()) await client.cached(blob(each)).catch(() => {});
  const result = {
    status: TestStatus[status],
    testAttemptDurationMillis: BigInt(ms),
    cachedLocally: cached,
    testActionOutput: files,
  };
  return bazelEvent('testResult', result, { testResult: { ...id, run, shard, attempt } });
}

/** Moves the clock on until the tests of every finished build have been recorded. */
export function recordAll(server, clock, read = (path) => api(server, path)) {
  const countPending = async () => (await read('/tests/flaky')).pendingBuilds;
  clock.advance(10 * SECOND);
  return clock.advanceUntil(expect.poll(countPending, { interval: 20 }).toBe(0), SECOND);
}
