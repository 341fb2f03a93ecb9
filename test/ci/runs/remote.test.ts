import { randomBytes } from 'node:crypto';
import { chmodSync, existsSync, readFileSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { api, apiRequest } from '../../support/builds.ts';
import { scrape } from '../../support/http.ts';
import { longSleep, plainUser, processTable } from '../../support/processes.ts';
import { host, remote, repository, runnerProcess, startRemote } from '../../support/runs.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const RECYCLED = ['--workspaces', 'recycled'];
const DESCRIBE = `git status --porcelain; git rev-parse HEAD; git branch --show-current; git log -2 --format=%H
  find . -path ./.git -prune -o -type f -exec cksum {} + -o -type l -exec readlink {} + | grep -v ignored | sort; find . -name '*.sh' -perm -u+x`;

describeWith(['git'], 'kiln remote', () => {
  const scope = suiteScope();
  let server;

  beforeAll(async () => {
    server = await testServer({ scope });
    await runnerProcess(server, RECYCLED, { scope });
  });

  /** Creates a repository with every kind of local change. */
  async function createChangedRepo(prepare) {
    const repo = repository({
      files: { 'a.txt': 'a', gone: '', 'run.sh': '', 'sub/x': '', '.gitignore': 'ignored\n' },
    });
    await prepare(repo);
    repo.git('switch', '--quiet', '--create', "it's-$(a)/topic");
    repo.commit({ unpushed: 'committed' });
    repo.write({ staged: 'first', ignored: '' });
    repo.git('add', 'staged');
    repo.write({ staged: 'second', 'a.txt': 'edited', 'new folder/é\n.bin': Buffer.of(0, 255, 13, 10) });
    rmSync(join(repo.path, 'gone'));
    chmodSync(join(repo.path, 'run.sh'), 0o755);
    symlinkSync('../nowhere', join(repo.path, 'link'));
    return repo;
  }

  async function expectMirrored(repo) {
    const here = repo.git('-c', `alias.describe-here=!${DESCRIBE}`, 'describe-here');
    const objects = repo.git('count-objects');
    const run = await remote(server, repo, '--script', `${DESCRIBE}; test ! -e ignored; touch left-behind`);
    expect([run.stdout.trimEnd(), run.code], run.stderr).toEqual([here, 0]);
    expect([repo.git('count-objects'), repo.git('-c', `alias.describe-here=!${DESCRIBE}`, 'describe-here')]).toEqual([
      objects,
      here,
    ]);
    return run;
  }

  test.each([
    ['that the runner fetches', host, false],
    ['that has no remote', () => {}, false],
    [
      'that the runner cannot fetch',
      async (repo) => repo.git('remote', 'set-url', 'origin', `${await host(repo)}-moved`),
      true,
    ],
  ])('mirrors a repository %s, time after time', async (_, prepare, fallsBack) => {
    const repo = await createChangedRepo(prepare);
    repo.commit();
    repo.write({ 'a.txt': 'edited again', untracked: '' });
    const first = await remote(server, repo, '--script', 'true');
    expect([first.code, first.stderr.includes('sending the repository through the cache')]).toEqual([0, fallsBack]);

    repo.commit({ later: '' });
    repo.write({ staged: 'third' });
    repo.git('add', 'staged');
    repo.write({ staged: 'fourth', 'sub/y': Buffer.of(0, 1) });
    rmSync(join(repo.path, 'untracked'));
    const second = await expectMirrored(repo);
    expect(second.stderr).toContain('reusing a warm workspace');
    expect(second.stderr).not.toContain('sending the repository through the cache');
    repo.git('stash', '--quiet', '--include-untracked');
    await expectMirrored(repo);
  });

  test('mirrors every kind of change in a first run', async () => {
    expect((await expectMirrored(await createChangedRepo(host))).stderr).toContain('starting cold');
  });

  test('sends only what the remote lacks, and keeps the history of a merge', async () => {
    const repo = repository({ files: { large: randomBytes(2_000_000) } });
    repo.git('switch', '--quiet', '--create', 'topic');
    repo.commit({ mine: '' });
    repo.git('switch', '--quiet', 'main');
    repo.commit({ large: 'small now' });
    await host(repo);
    repo.git('push', '--quiet', '--delete', 'origin', 'topic');
    repo.git('switch', '--quiet', 'topic');
    repo.git('merge', '--quiet', '--no-edit', 'main');
    repo.git('switch', '--quiet', 'main');
    repo.commit({ tiny: '' });
    const stored = async () => (await scrape(server)).kiln_store_bytes;
    const before = await stored();
    expect((await remote(server, repo, '--script', ':')).code).toBe(0);
    expect((await stored()) - before).toBeLessThan(1_000_000);

    repo.git('switch', '--quiet', 'topic');
    const log = ['log', '--topo-order', '--format=%H:%P'];
    expect((await remote(server, repo, '--script', `git ${log.join(' ')}`)).stdout.trim()).toBe(repo.git(...log));
  });

  test('is not misled by what an earlier run did to git, by changed attributes, or by a file that git overlooks', async () => {
    const repo = repository({
      files: { 'a.txt': 'one\n', 'b.txt': 'b\n', t: '', '.gitattributes': '*.txt text eol=crlf' },
    });
    const show = async () => (await remote(server, repo, '--script', 'git tag; cat a.txt b.txt')).stdout;
    await remote(server, repo, '--script', 'git sparse-checkout set --no-cone /t; git tag left');
    expect(await show()).toBe('one\r\nb\r\n');
    rmSync(join(repo.path, '.gitattributes'));
    repo.git('update-index', '--assume-unchanged', 'b.txt');
    repo.write({ 'b.txt': 'edited\n' });
    repo.git('init', '--quiet', 'nested');
    expect(await show()).toBe('one\nedited\n');
  });

  test("leaves out Bazel's own links", async () => {
    const repo = repository();
    symlinkSync('/nowhere', join(repo.path, 'bazel-bin'));
    repo.write({ 'bazel-notes.txt': '' });
    expect((await remote(server, repo, '--script', 'ls')).stdout).toBe('a.txt\nbazel-notes.txt\n');
  });

  test('takes a branch or a commit from the remote, without local changes', async () => {
    const repo = repository();
    const first = repo.git('rev-parse', 'HEAD');
    repo.commit({ 'a.txt': 'two\n' });
    await host(repo);
    repo.write({ 'a.txt': 'local\n' });
    const show = async (...flags) =>
      (await remote(server, repo, ...flags, '--script', 'cat a.txt; git rev-list --count HEAD')).stdout;
    expect(await show('--run_from_branch=main', '--git_fetch_depth', '1')).toBe('two\n1\n');
    expect(await show('--run_from_branch=main')).toBe('two\n2\n');
    expect(await show('--run_from_commit', first.slice(0, 9))).toBe('one\n1\n');
    expect(await remote(server, repo, '--run_from_branch=nothing', '--script', ':')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/cannot fetch the repository.*nothing/),
    });
  });

  test('passes variables as they are, works in the same directory, keeps artifacts, and exits with the remote code', async () => {
    const repo = repository({ files: { 'sub/here': '' } });
    const file = join(tempDir(), 'id');
    const script =
      'ls; echo "$ODD"; echo warned >&2; cd "$BUILDBUDDY_ARTIFACTS_DIRECTORY"; echo x >report; ln -s /etc/passwd link; exit 7';
    const flags = [
      '--env',
      'ODD=first',
      '--env=ODD=$(false) "a=b"',
      '--invocation_id_file',
      file,
      '--disable_retry=true',
    ];
    const run = await remote(server, { path: join(repo.path, 'sub') }, ...flags, '--script', script);
    expect(run).toMatchObject({ code: 7, stdout: 'here\n$(false) "a=b"\n', id: readFileSync(file, 'utf8') });
    expect(run.stderr).toMatch(
      /recycled workspaces, because it is configured to.*warned\n.*skipped 1 of the artifacts/s,
    );
    await expect
      .poll(() => api(server, `/builds/${run.id}`))
      .toMatchObject({
        state: 'failed',
        facts: { exit: '7', branch: 'main', artifacts: [{ name: 'report' }] },
      });
    expect((await apiRequest(server, `/builds/${run.id}/log`)).text).toContain('warned');
  });

  test('streams output, and on Ctrl-C cancels the run and its processes', async () => {
    const sleep = longSleep();
    const run = startRemote(server, repository(), '--script', `echo so far; ${sleep.command}`);
    await run.printed(/so far/);
    run.child.kill('SIGINT');
    expect((await run.exited).code).toBe(130);
    await expect.poll(sleep.isRunning).toBe(false);
    await expect
      .poll(() => api(server, `/builds/${/invocation\/(\S+)/.exec(run.stderr)[1]}`))
      .toMatchObject({ state: 'cancelled' });
  });

  test('ends a run at its timeout', async () => {
    const slow = longSleep();
    const late = await remote(server, repository(), '--timeout=0m1s', '--script', slow.command);
    expect(late).toMatchObject({ code: 1, stderr: expect.stringContaining('exceeded its timeout of 1s') });
    await expect.poll(slow.isRunning).toBe(false);
  });

  test('starts again in a new workspace if an earlier run broke the warm one', async () => {
    const repo = repository();
    await remote(server, repo, '--script', 'rm -rf .git/objects');
    const run = await remote(server, repo, '--script', 'cat a.txt');
    expect(run).toMatchObject({
      code: 0,
      stdout: 'one\n',
      stderr: expect.stringContaining('the warm workspace failed'),
    });
  });

  test('says what is wrong with its arguments', async () => {
    const refusal = async (place, ...args) => (await remote(server, place, ...args)).stderr;
    expect(await refusal(repository())).toContain('either a Bazel command');
    expect(await refusal({ path: tempDir() }, 'build')).toContain('not in a git repository');
    expect(await refusal(repository(), '--timeout=9h', 'build')).toContain(
      'raise it with --limit run-timeout=DURATION',
    );
    expect(await refusal(repository(), '--use_system_git_credentials', 'build')).toContain('--share-git-credentials');
  });
});

describeWith(['git'], 'runners', () => {
  test('a run whose runner is killed is tried again, and the next start ends what that one left', async () => {
    const [server, sleep, repo, flag] = [await testServer(), longSleep(), repository(), join(tempDir(), 'tried')];
    const runner = await runnerProcess(server, RECYCLED);
    const run = startRemote(
      server,
      repo,
      '--script',
      `test -e ${flag} || { touch ${flag}; ${sleep.command}; }; echo done`,
    );
    await expect.poll(sleep.isRunning).toBe(true);
    runner.child.kill('SIGKILL');
    await runner.exited;
    await runnerProcess(server, RECYCLED, { workDir: runner.workDir });
    expect(sleep.isRunning()).toBe(false);
    expect(await run.exited).toMatchObject({ code: 0, stdout: 'done\n', stderr: expect.stringContaining('attempt 2') });
  });

  test('the runner that is warm is preferred, and if it is busy another takes the run', async () => {
    const [server, repo, sleep] = [await testServer(), repository(), longSleep()];
    await Promise.all(['one', 'two'].map((name) => runnerProcess(server, [...RECYCLED, '--name', name])));
    const where = async () => /kiln: on (\w+)/.exec((await remote(server, repo, '--script', ':')).stderr)[1];
    const first = await where();
    expect([await where(), await where(), await where()]).toEqual([first, first, first]);
    const busy = startRemote(server, repo, '--script', sleep.command);
    await expect.poll(sleep.isRunning).toBe(true);
    expect(await where()).not.toBe(first);
    busy.child.kill('SIGINT');
    await busy.exited;
  });
});

describeWith(['bazel'], 'with Bazel, as a user other than root', () => {
  test('a second run is warm, its build is under the run, and the outputs come back', {
    timeout: 300_000,
  }, async () => {
    const [server, repo] = [await testServer(), repository({ example: true })];
    const runner = await runnerProcess(server, [], { user: plainUser() });
    expect(runner.workspaces).toBe('runs use recycled workspaces, because it cannot take snapshots: root is required');
    const first = await remote(server, repo, 'build', '//:echo');
    expect(first.code, first.stderr).toBe(0);

    repo.write({ 'greeting.txt': 'again\n' });
    const second = await remote(server, repo, '--json', 'build', '//:echo');
    expect(second.stderr).toMatch(/Analyzed target \/\/:echo \(0 packages loaded/);
    expect(second.stderr).not.toContain('Starting local Bazel server');
    const [output] = JSON.parse(second.stdout).outputs;
    expect([readFileSync(output, 'utf8'), repo.git('status', '--porcelain')]).toEqual([
      'AGAIN\nAGAIN\n',
      ' M greeting.txt',
    ]);
    await expect
      .poll(async () => (await api(server, `/builds/${second.id}`)).children)
      .toMatchObject([{ state: 'succeeded', counts: { misses: 2 }, facts: { branch: 'main', parent: second.id } }]);

    expect(statSync(output).mode & 0o777).toBe(0o555);

    repo.write({
      'hello/BUILD': `sh_binary(name = "hello", srcs = ["hello.sh"], data = [":data"], args = ["first"])\nfilegroup(name = "data", srcs = ["//:tree", "data.txt"])`,
      'hello/hello.sh': `#!/bin/sh
        echo "$1|$2|$BUILD_WORKSPACE_DIRECTORY|$BUILD_WORKING_DIRECTORY"; cat hello/data.txt tree.dir/link; readlink tree.dir/link; exit 3`,
      'hello/data.txt': 'data\n',
      BUILD: `${readFileSync(join(repo.path, 'BUILD'), 'utf8').replace('name = "tree",', '$& visibility = ["//hello:__pkg__"],')}`,
      'shout_test.sh': '#!/bin/sh\necho it broke; exit 1',
    });
    chmodSync(join(repo.path, 'hello/hello.sh'), 0o755);
    const below = { path: join(repo.path, 'hello') };
    const ranHere = await remote(server, below, '--run_remotely=false', 'run', ':hello', '--', 'a b');
    expect([ranHere.code, ranHere.stdout], ranHere.stderr).toEqual([
      3,
      `first|a b|${repo.path}|${below.path}\ndata\nAGAIN\ncopy\n`,
    ]);

    const tested = await remote(server, repo, 'test', '//:shout_test');
    const [, log] = /\(see (.*)\)/.exec(tested.stderr) ?? [];
    expect([tested.code, log], tested.stderr).toEqual([3, expect.stringContaining(`${repo.path}/bb-out/`)]);
    expect(readFileSync(log, 'utf8')).toContain('it broke');

    await runner.stop();
    expect(processTable().filter(({ args }) => args.includes(runner.workDir))).toEqual([]);
    expect(existsSync(join(runner.workDir, 'scratch'))).toBe(false);
  });
});
