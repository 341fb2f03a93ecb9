import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { api } from '../../support/builds.ts';
import { longSleep, processTable } from '../../support/processes.ts';
import { registry } from '../../support/registry.ts';
import { host, remote, repository, runnerProcess, saved, startRemote } from '../../support/runs.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const SNAPSHOTTED = ['--workspaces', 'snapshotted'];
/** With these flags every warm run restores a snapshot. */
const RESTORING = [...SNAPSHOTTED, '--live-workspaces', '0'];
const LONG = { timeout: 300_000 };
const COUNT_RUNS = 'echo >>~/runs; wc -l <~/runs';

const listChunkFiles = ({ workDir }) =>
  readdirSync(join(workDir, 'chunks')).map((name) => join(workDir, 'chunks', name));
const listContainerStates = ({ workDir }) =>
  readdirSync(join(workDir, 'live')).map((id) => {
    const state = execFileSync('runc', ['--root', join(workDir, 'live', id, 'runc'), 'state', id], { stdio: 'pipe' });
    return JSON.parse(state).status;
  });

describeWith(['snapshots', 'bazel'], 'Bazel in snapshots', () => {
  test('is warm for a new branch on another runner, and for two branches at once', LONG, async () => {
    const [server, repo] = [await testServer(), repository({ example: true })];
    const url = await host(repo);
    const first = await runnerProcess(server, RESTORING);
    const main = await remote(server, repo, 'build', '//:echo');
    expect(main.code, main.stderr).toBe(0);
    await saved(server, main);
    await first.stop();

    await runnerProcess(server, [...RESTORING, '--slots', '2']);
    /** Makes a separate clone on a new branch, with the branch's name as its greeting. */
    const branch = (name) => {
      const path = tempDir();
      repo.git('clone', '--quiet', url, path);
      repo.git('-C', path, 'switch', '--quiet', '--create', name);
      writeFileSync(join(path, 'greeting.txt'), `${name}\n`);
      return { path };
    };
    const expectWarm = ({ stderr }) => {
      expect(stderr).toContain(`resumed the snapshot ${main.id} of main`);
      expect(stderr).toMatch(/Analyzed target \/\/:echo \(0 packages loaded/);
    };
    const topic = await remote(server, branch('topic'), '--json', 'build', '//:echo');
    expectWarm(topic);
    expect(readFileSync(JSON.parse(topic.stdout).outputs[0], 'utf8')).toBe('TOPIC\nTOPIC\n');
    await expect
      .poll(async () => (await api(server, `/builds/${topic.id}`)).children)
      .toMatchObject([{ state: 'succeeded', counts: { misses: 2 } }]);

    // Each run writes a marker file to its disk, and later lists the markers to show that it cannot see the other's.
    const marked = (name) =>
      `touch ~/mark-${name}; bazel build //:echo; cat "$(bazel info bazel-bin)/echo.txt"; sleep 2; cd; ls -d mark-*`;
    const both = await Promise.all(
      ['left', 'right'].map((name) => remote(server, branch(name), '--script', marked(name))),
    );
    both.forEach(expectWarm);
    expect(both.map(({ stdout }) => stdout)).toEqual(['LEFT\nLEFT\nmark-left\n', 'RIGHT\nRIGHT\nmark-right\n']);
    const again = await remote(server, repo, '--script', 'cat "$(bazel info bazel-bin)/echo.txt"; ls ~');
    expect(again.stdout).toBe('HELLO\nHELLO\nartifacts\noutput\nrepo\n');
  });
});

describeWith(['snapshots', 'skopeo'], 'a container', () => {
  const scope = suiteScope();
  let server;
  let runner;

  beforeAll(async () => {
    server = await testServer({ scope, dataDir: tempDir(scope) });
    runner = await runnerProcess(server, SNAPSHOTTED, { scope });
  });

  test('starts from the image that the run names, or fails the run if that cannot be pulled', async () => {
    const { image, digest } = await registry();
    const run = (name) =>
      remote(
        server,
        { path: tempDir() },
        '--skip_auto_checkout',
        '--container_image',
        name,
        '--script',
        'echo $FLAVOUR',
      );
    expect(await run(`${image}@${digest}`)).toMatchObject({ code: 0, stdout: 'tiny\n' });
    expect(await run(`${image}0`)).toMatchObject({ code: 1, stderr: expect.stringContaining('cannot pull the image') });
  });

  test('resumes a snapshot that is named, of its own repository only, and leaves the branch as it was', async () => {
    const repo = repository();
    const countRun = (place, ...flags) => remote(server, place, ...flags, '--script', COUNT_RUNS);
    const [first, second] = [await countRun(repo), await countRun(repo)];
    expect(second.stderr).toContain(`reused the live workspace of run ${first.id} (main)`);
    await saved(server, second);
    await expect.poll(() => new Set(listContainerStates(runner))).toEqual(new Set(['paused']));
    const named = `--run_from_snapshot={"snapshotId":"${first.id}","instanceName":""}`;
    expect([(await countRun(repo, named)).stdout, (await countRun(repo)).stdout]).toEqual(['2\n', '3\n']);
    expect(await countRun(repository(), named)).toMatchObject({
      stdout: '1\n',
      stderr: expect.stringContaining('has no snapshot'),
    });
  });
});

describeWith(['snapshots'], 'a snapshot', () => {
  test('that is damaged here is fetched again, and one that is gone means a cold start', async () => {
    const [server, repo] = [await testServer({ maxSize: 32 * MiB }), repository()];
    const runner = await runnerProcess(server, RESTORING);
    const countRun = async () => {
      const run = await remote(server, repo, '--script', COUNT_RUNS);
      await saved(server, run);
      return run;
    };
    const damage = () => listChunkFiles(runner).map((path) => writeFileSync(path, 'damaged'));
    await countRun();
    damage();
    expect((await countRun()).stdout).toBe('2\n');
    damage();
    for (let count = 0; count < 48; count++) await server.client.put(blob(MiB));
    expect(await countRun()).toMatchObject({
      code: 0,
      stdout: '1\n',
      stderr: expect.stringMatching(/starting cold, since .* evicted from the cache/),
    });
  });

  test('whose disk fails under a run is given up, and the run starts again cold', async () => {
    const [server, repo] = [await testServer({ maxSize: 32 * MiB }), repository()];
    const runner = await runnerProcess(server, RESTORING);
    await saved(server, await remote(server, repo, '--script', 'head -c 8000000 /dev/urandom >~/large'));
    for (const path of listChunkFiles(runner).filter((path) => statSync(path).size > 256 * 1024)) rmSync(path);
    for (let count = 0; count < 48; count++) await server.client.put(blob(MiB));
    const run = await remote(server, repo, '--script', 'if test -e ~/large; then cksum ~/large; fi; cat a.txt');
    expect(run).toMatchObject({
      code: 0,
      stdout: 'one\n',
      stderr: expect.stringMatching(/the warm workspace failed.*starting cold/s),
    });
  });

  test('has all that was written, though another mount namespace holds its disk', async () => {
    const [server, repo, sleep] = [await testServer(), repository(), longSleep()];
    await runnerProcess(server, RESTORING);
    const first = remote(server, repo, '--script', `${sleep.command} || echo kept >~/note`);
    await expect.poll(sleep.isRunning).toBe(true);
    const holder = spawn('unshare', ['--mount', '--propagation=private', 'sh', '-c', 'echo; exec sleep 100']);
    onTestFinished(() => holder.kill());
    await once(holder.stdout, 'data');
    process.kill(processTable().find(({ args }) => args === sleep.command).pid);
    await saved(server, await first);
    expect(await remote(server, repo, '--script', 'cat ~/note')).toMatchObject({ code: 0, stdout: 'kept\n' });
  });

  test("a killed runner's mounts, loop devices and processes are gone once it has started again", async () => {
    const [server, sleep] = [await testServer(), longSleep()];
    const runner = await runnerProcess(server, RESTORING);
    const run = startRemote(
      server,
      repository(),
      '--disable_retry',
      '--script',
      `head -c 9000000 /dev/urandom >~/x; ${sleep.command}`,
    );
    await expect.poll(sleep.isRunning).toBe(true);
    const [id] = readdirSync(join(runner.workDir, 'live'));
    const traces = () => ({
      mounts: readFileSync('/proc/self/mounts', 'utf8').includes(id),
      loops: execFileSync('losetup', ['--list'], { encoding: 'utf8' }).includes(id),
      helpers: processTable().some(({ args }) => args.includes(id)),
      steps: sleep.isRunning(),
    });
    expect(traces()).toEqual({ mounts: true, loops: true, helpers: true, steps: true });
    runner.child.kill('SIGKILL');
    await runner.exited;
    await runnerProcess(server, RESTORING, { workDir: runner.workDir });
    expect(traces()).toEqual({ mounts: false, loops: false, helpers: false, steps: false });
    expect(await run.exited).toMatchObject({ code: 1, stderr: expect.stringContaining('retries are disabled') });
  });
});
