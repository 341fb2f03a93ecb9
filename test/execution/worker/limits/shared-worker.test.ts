import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../../src/app/config/limits.ts';
import { Code } from '../../../../src/lib/errors.ts';
import { KiB, MiB } from '../../../../src/lib/units.ts';
import { blob } from '../../../support/blobs.ts';
import { createExt4Image, mountExt4Image } from '../../../support/disk.ts';
import { kiln, longSleep, serverProcess, workerProcess } from '../../../support/processes.ts';
import { tempDir } from '../../../support/scope.ts';
import { testServer } from '../../../support/server.ts';
import { describeWith } from '../../../support/tools.ts';
import { testWorker } from '../../../support/workers.ts';
import { expectStopped, holdMemory, newFlag, persistent } from './runaways.ts';

const countLines = (path) => readFileSync(path, 'utf8').split('\n').length - 1;

describeWith(['bubblewrap', 'ext4'], "on the data directory's disk", () => {
  test.each([
    ['appends to /tmp', 'for i in $(seq 100); do head -c 8M /dev/zero >>/tmp/log; done', /disk limit/],
    ['preallocates all of it', 'fallocate -l 1G /tmp/big; sleep 20', /disk limit/],
    ['uses up its inodes', 'cd /tmp; seq 8000 | xargs touch; sleep 20', /limit of \d+ files/],
  ])('an action that %s fails, and the cache loses nothing', async (_, run, message) => {
    const dataDir = `${await mountExt4Image(await createExt4Image({ size: 400 * MiB }))}/data`;
    const { client } = await serverProcess(['--slots', '2', '--max-size', '1G'], { dataDir });
    const stored = Array.from({ length: 1500 }, () => blob(10 * KiB));
    await client.put(...stored);
    let hasEnded = false;
    const runaway = expectStopped(client, { run }, message).finally(() => (hasEnded = true));
    // Another client writes all the while. A write that is under way when `fallocate` takes the disk can fail.
    const onError = (error) => expect(run, error.message).toContain('fallocate');
    while (!hasEnded) await client.put(blob(10 * KiB)).catch(onError);
    await runaway;
    const kept = await Promise.all(stored.filter((_, index) => index % 50 === 0).map((each) => client.has(each)));
    expect(kept).not.toContain(false);
    expect((await client.run({ run: 'echo again' })).stdout).toBe('again\n');
  });
});

describe.runIf(process.platform === 'linux').each(['auto', 'off'])('with --cgroups %s', (cgroups) => {
  test('when actions exhaust the memory together, the largest gets another attempt and the others go on', async () => {
    const { client, grpcUrl } = await testServer();
    await testWorker(grpcUrl, { slots: 2, memory: 200 * MiB, actionLimits: { cgroups } });
    const [smallRuns, largeRuns, started, retried] = Array.from({ length: 4 }, () => newFlag(tempDir()));
    const small = client.run({
      run: `echo >>${smallRuns.path}; ${holdMemory(80)} & ${started.raise}; ${retried.wait}`,
    });
    await started.raised();
    // The large action's processes are each smaller than the other action's.
    const grow = `for i in $(seq 13); do ${holdMemory(10)} & sleep 0.02; done; wait`;
    const run = `echo >>${largeRuns.path}; if test $(wc -l <${largeRuns.path}) = 1; then ${grow}; else ${retried.raise}; fi`;
    const responses = await Promise.all([small, client.run({ run })]);
    expect(responses.map(({ status, result }) => [status.code, result.exitCode])).toEqual([
      [Code.OK, 0],
      [Code.OK, 0],
    ]);
    expect([countLines(smallRuns.path), countLines(largeRuns.path)]).toEqual([1, 2]);
  });

  test('an action that is evicted just within a small limit of its own gets another attempt', async () => {
    const { client, grpcUrl } = await testServer();
    await testWorker(grpcUrl, { slots: 2, memory: 170 * MiB, actionLimits: { cgroups } });
    const [started, retried, runs] = Array.from({ length: 3 }, () => newFlag(tempDir()));
    const run = `echo >>${runs.path}; test -e ${started.path} && exec ${retried.raise}; ${started.raise}; ${holdMemory(100)}`;
    const large = client.run({ run, platform: { 'memory-limit': '110M' } });
    await started.raised();
    const small = client.run({ run: `${holdMemory(80)} & ${retried.wait}` });
    expect([(await large).status.code, (await small).status.code]).toEqual([Code.OK, Code.OK]);
    expect(countLines(runs.path)).toBe(2);
  });

  test('an idle persistent worker is ended when it passes a limit, or when an action needs its memory', async () => {
    const { client, grpcUrl } = await testServer();
    await testWorker(grpcUrl, { memory: 250 * MiB, actionLimits: { cgroups } });
    const [first, second, idle] = [longSleep(), longSleep(), newFlag(tempDir())];
    const inBackground = (script) => `(${script}) >/dev/null 2>&1 &`;
    const fill = `${first.command} & ${idle.wait}; head -c 30M /dev/zero >junk; wait`;
    await client.run(persistent(inBackground(fill), { 'disk-limit': '8M' }));
    await expect.poll(first.isRunning).toBe(true);
    writeFileSync(idle.path, '');
    await expect.poll(first.isRunning).toBe(false);

    await client.run(persistent(inBackground(`${second.command} & ${holdMemory(90)}`)));
    await expect.poll(second.isRunning).toBe(true);
    const done = newFlag(tempDir());
    const needy = client.run({ run: `${holdMemory(160)} & ${done.wait}` });
    await expect.poll(second.isRunning).toBe(false);
    writeFileSync(done.path, '');
    expect((await needy).status.code).toBe(Code.OK);
  });
});

describe.runIf(process.platform === 'linux')('by watching', () => {
  const actionLimits = { cgroups: 'off' };

  test('an action that fails while the machine is out of memory gets another attempt', async () => {
    const { client, grpcUrl } = await testServer();
    const kills = tempDir();
    // The action simulates the OOM killer: it raises the count, and sends the signal.
    await testWorker(grpcUrl, { actionLimits, oomKills: () => readdirSync(kills).length });
    const run = `test -e ${kills}/1 && exit 0; sleep 0.1; touch ${kills}/1; sh -c 'kill -9 $$' || exit 4`;
    expect(await client.run({ run })).toMatchObject({ status: { code: Code.OK }, result: { exitCode: 0 } });
    expect(await client.run({ run: 'kill -9 $$' })).toMatchObject({ status: { code: Code.OK }, stderr: '' });
  });

  test('an action with many busy processes is made nicer, and its neighbour is not', async () => {
    const { client, grpcUrl } = await testServer();
    await testWorker(grpcUrl, { slots: 2, actionLimits });
    const done = newFlag(tempDir());
    const neighbour = client.run({ run: `before=$(nice); ${done.wait}; echo $(($(nice) - before))` });
    const spin = 'timeout 20 sh -c "while :; do :; done" &';
    const niceness = 'cut -d" " -f19 /proc/$(cat /proc/$!/task/$!/children | tr -d " ")/stat';
    const wait = `until test "$(${niceness})" -gt $(nice); do sleep 0.1; done 2>/dev/null`;
    const greedy = await client.run({ run: `${spin} ${spin} ${spin} ${wait}`, timeout: { seconds: 15n } });
    writeFileSync(done.path, '');
    expect([greedy.status.code, (await neighbour).stdout]).toEqual([Code.OK, '0\n']);
  });
});

describeWith(['cgroups'], 'control groups', () => {
  test('of a worker that crashed are removed by the next one, with their processes', async () => {
    const { client, grpcUrl } = await testServer();
    const crashed = await workerProcess(grpcUrl, ['--sandbox', 'none', '--slots', '1']);
    const { stdout } = await client.run({ run: 'grep :memory: /proc/self/cgroup | cut -d: -f3' });
    const group = dirname(`/sys/fs/cgroup/memory${stdout.trim()}`);
    const sleep = longSleep();
    await client.start(await client.action({ run: `exec ${sleep.command}` }));
    await expect.poll(sleep.isRunning).toBe(true);
    crashed.child.kill('SIGKILL');
    await crashed.exited;
    await workerProcess((await testServer()).grpcUrl, ['--sandbox', 'none']);
    await expect.poll(() => [existsSync(group), sleep.isRunning()]).toEqual([false, false]);
  });
});

test('a live log that is cut says so, and `kiln execute` still prints the output once', async () => {
  const { grpcUrl } = await testServer();
  await workerProcess(grpcUrl, ['--sandbox', 'none', '--limit', 'log-size=1K']);
  const seen = newFlag(tempDir());
  const running = kiln([
    'execute',
    '--remote',
    grpcUrl,
    'command',
    tempDir(),
    '--',
    '/bin/sh',
    '-c',
    `seq 1000; ${seen.wait}`,
  ]);
  await running.printed(/the live log was cut here/);
  writeFileSync(seen.path, '');
  const { stdout } = await running.exited;
  const lines = Array.from({ length: 1000 }, (_, index) => `${index + 1}\n`).join('');
  expect(stdout.replace(/\nkiln: .*\n/, '')).toBe(lines);
});

test('the output of an action that failed is cut at the log size, and says so', async () => {
  const { client, grpcUrl } = await testServer();
  await testWorker(grpcUrl, { limits: { ...DEFAULT_LIMITS, logSize: KiB } });
  expect((await client.run({ run: 'seq 1000' })).stdout).toMatch(/\n1000\n$/);
  expect((await client.run({ run: 'seq 1000; exit 1' })).stdout).toMatch(/kiln: cut off at 1 KiB.*log-size.*\n$/);
});
