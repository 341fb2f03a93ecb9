import { randomUUID } from 'node:crypto';
import { readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { gate } from '../../support/gate.ts';
import { kiln, longSleep, serverProcess, workerProcess } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { freePort } from '../../support/services.ts';

const SMALL_PAGES = `
server:
  - !channel { address: '127.0.0.1:0', insecure-mode: true }
instances:
  - name: ''
    services:
      - !cas { storage: &store !lru-storage { size: 10M } }
      - !bytestream { storage: *store }
      - !execution
        max-list-operations-page-size: 2
        scheduler: !sql-scheduler { storage: *store, sql: !sql-connection { connection-string: 'sqlite:///DIRECTORY/queue.db' } }
`;

const scope = suiteScope();
let server;
beforeAll(async () => {
  server = await testServer({ scope });
  await workerProcess(server.grpcUrl, ['--sandbox', 'none', '--slots', '2', '--platform', 'pool=tests'], { scope });
});

const start = (...args) => kiln(args, { env: { KILN_REMOTE: server.grpcUrl } });
const run = (...args) => start(...args).exited;
const json = async (...args) => JSON.parse((await run(...args, '--json')).stdout);
const execute = (script, flags = [], root = tempDir()) =>
  start('execute', 'command', root, ...flags, '--', 'sh', '-c', script);

test("execute shows output while the action runs, each byte once, and exits with the action's code", async () => {
  const held = gate();
  const running = execute(`echo early; echo warning >&2; ${held.command}; echo late; exit 7`, ['-p', 'pool', 'tests']);
  await Promise.all([running.printed(/early/), running.printed(/warning/, 'stderr')]);
  held.open();
  expect(await running.exited).toMatchObject({ code: 7, stdout: 'early\nlate\n', stderr: 'warning\n' });
});

test('execute survives a server restart and keeps streaming output', async () => {
  const serverOptions = { dataDir: tempDir(), port: await freePort() };
  const first = gate();
  const second = gate();
  const { child, exited, grpcUrl } = await serverProcess(['--slots', '0'], serverOptions);
  await workerProcess(grpcUrl, ['--sandbox', 'none']);
  const running = execute(`echo early; ${first.command}; echo late; ${second.command}`, ['--remote', grpcUrl]);
  await running.printed(/early/);
  child.kill('SIGKILL');
  // Keep the server down for longer than an ordinary call's retries would last.
  await Promise.all([exited, setTimeout(2000)]);
  await serverProcess(['--slots', '0'], serverOptions);
  first.open();
  await running.printed(/late/);
  second.open();
  expect(await running.exited).toMatchObject({ code: 0, stdout: 'early\nlate\n' });
});

test('execute prints the final output again if the action truncates it', async () => {
  const held = gate();
  const running = execute(`echo a long first line >/dev/stderr; ${held.command}; echo the error >/dev/stderr`);
  await running.printed(/first line/, 'stderr');
  held.open();
  expect((await running.exited).stderr).toMatch(/^a long first line\n.*overwrote.*\nthe error\n$/s);
});

test.runIf(process.platform === 'linux')('a command whose output cannot be written fails', async () => {
  const wrapper = ['sh', '-c', '"$@" >/dev/full', 'sh'];
  const ended = await kiln(['capabilities', '--remote', server.grpcUrl], { wrapper }).exited;
  expect(ended).toMatchObject({ code: 1, stderr: expect.stringContaining('cannot write the output') });
});

test('execute sends its inputs and variables, and downloads files, directories and symlinks', async () => {
  const root = tempDir();
  const out = tempDir();
  writeFileSync(join(root, 'in'), 'input ');
  const outputs = ['a/file', 'folder', 'link'].flatMap((path) => ['--output-file', path]);
  const script = 'mkdir -p folder/sub; (cat in; echo "$WORD") | tee a/file >folder/sub/copy; ln -s a/file link';
  expect((await execute(script, [...outputs, '--output-directory', out, '--env', 'WORD=a=b'], root).exited).code).toBe(
    0,
  );
  expect(['a/file', 'folder/sub/copy'].map((path) => readFileSync(join(out, path), 'utf8'))).toEqual(
    Array(2).fill('input a=b\n'),
  );
  expect(readlinkSync(join(out, 'link'))).toBe('a/file');
});

test('execute uses the cache only when asked, and with --json keeps stdout for the result', async () => {
  const pid = async (...flags) => (await execute('echo $$', flags).exited).stdout;
  const first = await pid('-c');
  expect([await pid('-c'), await pid()].map((other) => other === first)).toEqual([true, false]);
  const { stdout, stderr } = await execute('echo $$', ['-c', '--json']).exited;
  expect([JSON.parse(stdout).response.cachedResult, stderr.includes(first)]).toEqual([true, true]);
});

test('execute reports a timeout after the output so far', async () => {
  expect(await execute(`echo begun; ${longSleep().command}`, ['--timeout', '1.1s']).exited).toMatchObject({
    code: 1,
    stdout: 'begun\n',
    stderr: expect.stringMatching(/time/),
  });
});

test('Ctrl-C cancels the action', async () => {
  const sleep = longSleep();
  const running = execute(sleep.command);
  await expect.poll(sleep.isRunning).toBe(true);
  running.child.kill('SIGINT');
  expect((await running.exited).code).toBe(130);
  await expect.poll(sleep.isRunning).toBe(false);
});

test('operation lists, shows, waits for and cancels an action that no worker matches', async () => {
  const waiting = execute(':', ['-p', 'gpu=yes', '--invocation-id', 'build-7']);
  await waiting.printed(/waiting, because .*gpu/, 'stderr');
  const { operations } = await json('operation', 'list', '--filter-string', 'invocation_id = build-7');
  const [{ name }] = operations;
  expect((await run('operation', 'list')).stdout).toMatch(new RegExp(`^${name} .* QUEUED, and .*gpu`, 'm'));
  expect((await run('operation', 'status', name, '--show-request-metadata')).stdout).toMatch(/^Invocation +build-7$/m);
  const watcher = start('operation', 'wait', name);
  await watcher.printed(/QUEUED/);
  expect((await json('operation', 'cancel', name)).done).toBe(true);
  expect([(await watcher.exited).stdout, (await waiting.exited).code]).toEqual([
    expect.stringContaining('CANCELLED'),
    1,
  ]);
  expect(await run('operation', 'status', 'unknown')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('unknown'),
  });
});

describe('operation cancel', () => {
  /** Starts a server with no worker, whose listings have two operations on a page. */
  async function startQueue() {
    const queue = await testServer({ config: SMALL_PAGES.replace('DIRECTORY', tempDir()) });
    const submit = async (toolInvocationId) => {
      const client = queue.connect({ requestMetadata: { toolInvocationId } });
      return (await client.start(await client.action({ run: `echo ${randomUUID()}` }))).name;
    };
    const cancel = (...args) => kiln(['operation', 'cancel', ...args], { env: { KILN_REMOTE: queue.grpcUrl } }).exited;
    const listUnfinished = async () =>
      (await queue.client.call(Operations.method.listOperations, {})).operations.map(({ name }) => name);
    return { submit, cancel, listUnfinished };
  }

  test('cancels what a filter selects on every page, and nothing for a filter with no condition', async () => {
    const { submit, cancel, listUnfinished } = await startQueue();
    const kept = await submit('other');
    const names = await Promise.all(Array.from({ length: 5 }, () => submit('doomed')));
    const refused = [['--filter', ''], ['--filter', ' sort_order = name'], ['--filter', 'invocation_id = '], []];
    for (const args of [...refused, [kept, '--filter', 'stage = QUEUED']]) {
      expect(await cancel(...args)).toMatchObject({ code: 1, stderr: expect.stringContaining('filter') });
    }

    const { code, stdout } = await cancel('--filter', 'invocation_id = doomed', '--json');
    expect([code, JSON.parse(stdout).cancelled.sort()]).toEqual([0, names.sort()]);
    expect(await listUnfinished()).toEqual([kept]);
    expect((await cancel('--filter', 'invocation_id = doomed')).stdout).toBe('Cancelled 0 operations.\n');
  });

  test('goes on after a name that fails, and does not count an operation that had finished', async () => {
    const [{ name: finished }] = await json('execute', 'request-dummy', '--wait-for-completion');
    const { name } = await server.client.start(await server.client.action({ run: longSleep().command }));
    expect(await run('operation', 'cancel', 'unknown', finished, name)).toMatchObject({
      code: 1,
      stdout: 'Cancelled 1 operation; 1 had already finished; 1 could not be cancelled.\n',
      stderr: expect.stringContaining('cannot cancel unknown'),
    });
  });
});

test('request-dummy creates one job per request, for the action that upload-dummy stores', async () => {
  const names = (await json('execute', 'request-dummy', '--number', '3', '--wait-for-completion')).map(
    ({ name }) => name,
  );
  expect(new Set(names).size).toBe(3);
  const { digest } = await json('cas', 'upload-dummy');
  expect((await run('operation', 'status', names[0])).stdout).toMatch(new RegExp(`exit code 0\nAction +${digest}`));
  expect((await run('execute', 'request-dummy')).code).toBe(0);
});
