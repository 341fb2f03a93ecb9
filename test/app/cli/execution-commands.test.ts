import { readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { beforeAll, expect, test } from 'vitest';
import { gate } from '../../support/gate.ts';
import { kiln, longSleep, serverProcess, workerProcess } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { freePort } from '../../support/services.ts';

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

test('request-dummy creates one job per request, for the action that upload-dummy stores', async () => {
  const names = (await json('execute', 'request-dummy', '--number', '3', '--wait-for-completion')).map(
    ({ name }) => name,
  );
  expect(new Set(names).size).toBe(3);
  const { digest } = await json('cas', 'upload-dummy');
  expect((await run('operation', 'status', names[0])).stdout).toMatch(new RegExp(`exit code 0\nAction +${digest}`));
  expect((await run('execute', 'request-dummy')).code).toBe(0);
});
