import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { QueryBuildEvents } from '../../../src/protocol/proto/build-events.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { failure } from '../../support/blobs.ts';
import { bazelEvent, finished, printed, publish, started } from '../../support/build-events.ts';
import { api, apiRequest } from '../../support/builds.ts';
import { deliver } from '../../support/github.ts';
import { kiln } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';
import { project, workflow } from '../../support/workflows.ts';
import { CAPPED, cappedServer } from './capped.ts';

const server = cappedServer(['--slots', '0', '--limit', 'log-size=1M']);

describe('a pattern of builds', () => {
  const id = 'a'.repeat(128);
  const query = (buildIdPattern) =>
    server.client.channel.unary(QueryBuildEvents.method.queryEventStreams, { buildIdPattern });

  test('that would make a backtracking engine take 2^128 steps is matched', async () => {
    await publish(server, id, [started()], { buildId: id });
    expect((await query('^(a+)+$')).streams).toEqual([]);
    expect((await query('^(a|aa)+\\.')).streams).toHaveLength(1);
  });

  test.each([
    ['is too long', 'a'.repeat(4 * KiB + 1)],
    ['repeats too much', '(.?){1000}'.repeat(20)],
  ])('that %s is refused', (_, pattern) =>
    expect(query(pattern)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'filter-size')),
  );
});

test('a filter of operations is bounded, and one within the bound is read whatever its form', async () => {
  const list = (filter) => server.client.channel.unary(Operations.method.listOperations, { filter });
  await expect(list(`name = ${' '.repeat(MiB)}x`)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'filter-size'));
  await expect(list(`name = "${'\\\\'.repeat(2000)}`)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'expected'));
  expect((await list(Array(500).fill('name>a').join('&'))).operations).toEqual([]);
});

test('large build events are redacted and shown as small ones are', async () => {
  const log = `TOKEN=hunter2hunter2\n${'--bes_backend='.repeat(500_000)}`;
  const args = ['--client_env=GIT_BRANCH=topic', ...Array(60_000).fill(`--a=${'b'.repeat(40)}`)];
  await publish(server, 'large', [printed(log), bazelEvent('unstructuredCommandLine', { args }), finished()]);
  expect(await api(server, '/builds/large')).toMatchObject({ consoleBytes: MiB, facts: { branch: 'topic' } });
  expect((await apiRequest(server, '/builds/large/log')).text.slice(0, 20)).toBe('TOKEN=<REDACTED>\n--b');
});

const doubling = (first, next) =>
  [`l0: &l0 ${first}`, ...Array.from({ length: 60 }, (_, n) => `l${n + 1}: &l${n + 1} ${next(`*l${n}`)}`)].join('\n');
const many = (length, item) => `[${Array(length).fill(item)}]`;

const MERGES = `${doubling('{name: a}', (last) => `{<<: [${last}, ${last}]}`)}\n`;
const LONG = `long: &long ${'x'.repeat(100 * KiB)}\n`;
const STEPS = `steps: &steps ${many(200, '{run: *long}')}\nactions: ${many(100, '{name: a, steps: *steps}')}`;
const TEXT = ['aliases for 2 GB of text', LONG + STEPS, 'its aliases expand to more than 16 MiB'];
const LEVELS = ['500,000 levels', '- '.repeat(500_000), 'nested more than 200 deep'];
const SIZE = ['over a megabyte', `#${' '.repeat(MiB)}`, 'larger than 1 MiB'];

describeWith(['git'], 'a workflow file', () => {
  test('that is pushed fails its commit, however it is made to expand', async () => {
    const { hub, repo, hook } = await project(server, workflow({ Test: { run: 'true', triggers: {} } }));
    for (const [name, text, problem] of [LEVELS, SIZE]) {
      repo.commit({ 'kiln.yaml': text });
      const after = hub.push('main');
      // Only what Kiln reads, since checking a whole payload against GitHub's schema takes seconds.
      const repository = { full_name: 'acme/widgets', default_branch: 'main' };
      const payload = { ref: 'refs/heads/main', after, deleted: false, repository };
      expect(await deliver(hook, { event: 'push', body: JSON.stringify(payload) })).toMatchObject({ status: 202 });
      const { description } = await hub.until(after, 'kiln.yaml', 'failure');
      expect(description, name).toContain(problem);
    }
  });
});

test.each([
  ['workflow', ...TEXT],
  ['workflow', '500,000 values', `x: ${many(500_000, 'a')}`, 'more than 400000 tokens'],
  ['server', 'merges that double 30 times', `${MERGES}limits: *l30`, 'its aliases expand to more than 200000 values'],
  ['server', ...SIZE],
])('kiln %s lint refuses a file with %s', async (command, _, text, problem) => {
  const path = join(tempDir(), 'file.yaml');
  writeFileSync(path, text);
  const { code, stdout, stderr } = await kiln([command, 'lint', path], { wrapper: CAPPED }).exited;
  expect([code, stdout + stderr]).toEqual([1, expect.stringContaining(problem)]);
});
