import { randomBytes } from 'node:crypto';
import { readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { getRelatedAccess, resolveSubmoduleUrl } from '../../../src/ci/git/related-access.ts';
import { MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { gitServer } from '../../support/git-server.ts';
import { request } from '../../support/http.ts';
import { finishNextRun } from '../../support/run-leases.ts';
import { remote, repository, runnerProcess, startRemote } from '../../support/runs.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const LFS_ATTRIBUTES = { '.gitattributes': '*.bin filter=lfs diff=lfs merge=lfs -text\n' };
const GIT_STATE =
  'git rev-parse HEAD; git status --porcelain; git describe --always --dirty; git describe --always --tags';
/** Prints all that a build can see of a checkout and of its submodules. */
const DESCRIBE = `${GIT_STATE}; git submodule foreach --quiet --recursive '${GIT_STATE}'
  find . -name .git -prune -print -o -type f -exec cksum {} + -o -print | LC_ALL=C sort`;

/** Returns the helpers of `repository` for a submodule of it. */
function inside(repo, path) {
  const write = (files) =>
    repo.write(Object.fromEntries(Object.entries(files).map(([name, text]) => [join(path, name), text])));
  return { path: join(repo.path, path), write, git: (...args) => repo.git('-C', path, ...args) };
}

function lfsRepository(files) {
  const repo = repository({ files: LFS_ATTRIBUTES });
  repo.git('lfs', 'install', '--local', '--skip-repo');
  repo.commit(files);
  return repo;
}

/** Stages a submodule at the HEAD of `child`, without cloning it. */
function addGitlink(repo, path, child, url) {
  repo.git('update-index', '--add', '--cacheinfo', `160000,${child.git('rev-parse', 'HEAD')},${path}`);
  repo.git('checkout-index', '--force', path);
  for (const [key, value] of Object.entries({ path, url }))
    repo.git('config', '--file', '.gitmodules', `submodule.${path}.${key}`, value);
}

describeWith(['git', 'git-lfs'], 'checkouts', () => {
  const scope = suiteScope();
  let server;

  beforeAll(async () => {
    server = await testServer({ scope });
    await runnerProcess(server, ['--workspaces', 'recycled'], { scope });
  });

  async function expectMirrored(repo, script = DESCRIBE) {
    const run = await remote(server, repo, '--script', script);
    const here = repo.git('-c', `alias.describe-here=!${script}`, 'describe-here');
    expect([run.stdout.trimEnd(), run.code], run.stderr).toEqual([here, 0]);
    expect(run.stderr).not.toMatch(/starting again|too old/);
    return run;
  }

  const post = (method, body) =>
    request(`${server.httpUrl}/api/v1/${method}`, { method: 'POST', body: JSON.stringify(body) });

  /** Runs a script through the API, and returns its log. */
  async function runByApi(repo, run, more = {}) {
    const started = await post('Run', { repo, branch: 'main', steps: [{ run }], wait_until: 'COMPLETED', ...more });
    const { text } = await post('GetLog', { selector: JSON.parse(started.text) });
    return JSON.parse(text).log.contents;
  }

  test('kiln remote mirrors nested submodules, whether or not the runner can fetch them', async () => {
    const git = await gitServer();
    const [repo, lib, deep] = [repository(), repository(), repository({ files: { deep: '' } })];
    deep.git('tag', '--annotate', '--message=Deep', 'deep-1');
    // The server runs in this process, so the commands that block it clone from paths.
    const submodule = (...args) => repo.git('-c', 'protocol.file.allow=always', 'submodule', '--quiet', ...args);
    addGitlink(lib, 'deep', deep, deep.path);
    lib.commit();
    submodule('add', lib.path, 'third party/lib');
    submodule('add', deep.path, 'other');
    submodule('update', '--init', '--recursive');
    repo.commit();
    repo.git('remote', 'add', 'origin', git.publish(repo, 'app'));
    repo.git('update-ref', 'refs/remotes/origin/main', 'HEAD');
    const [ownLib, ownDeep] = [inside(repo, 'third party/lib'), inside(repo, 'third party/lib/deep')];
    ownLib.git('remote', 'set-url', 'origin', git.publish(lib, 'lib'));
    ownDeep.git('remote', 'set-url', 'origin', git.publish(deep, 'private-deep'));
    inside(repo, 'other').git('remote', 'set-url', 'origin', `${git.url}/moved.git`);
    ownDeep.git('commit', '--quiet', '--allow-empty', '--message=Unpushed');
    ownDeep.write({ untracked: 'new' });
    ownLib.git('commit', '--quiet', '--all', '--message=Unpushed');
    ownLib.write({ 'a.txt': 'edited' });

    const first = await expectMirrored(repo);
    expect(first.stdout).toMatch(/^deep-1-1-g/m);
    expect(first.stderr.match(/sending .*/g)).toEqual([
      'sending the submodule other, the submodule third party/lib/deep through the cache instead',
    ]);

    // One submodule is no longer checked out, and the other becomes plain files.
    ownLib.git('submodule', '--quiet', 'deinit', '--force', 'deep');
    repo.git('rm', '--quiet', '--force', 'other');
    repo.write({ 'other/vendored': '' });
    expect((await expectMirrored(repo)).stderr).toContain('reusing a warm workspace');
  });

  test.each([
    ['a small repository', 'full'],
    ['a repository whose history is sent without its files', 'commits'],
  ])('git describe agrees in %s, and a deleted tag goes', async (_, history) => {
    const repo = repository();
    // A partial clone does not have all of its history's files to send.
    if (history === 'commits') repo.git('config', 'remote.gone.promisor', 'false');
    repo.git('config', 'core.abbrev', '11');
    repo.git('tag', '--annotate', '--message=One', 'v1');
    repo.git('switch', '--quiet', '--create', 'side');
    repo.commit({ side: '' });
    repo.git('tag', 'light/side');
    repo.git('switch', '--quiet', 'main');
    repo.commit({ 'a.txt': 'two' });
    repo.git('tag', '--annotate', '--message=Two', 'inner');
    repo.git('-c', 'advice.nestedTag=false', 'tag', '--annotate', '--message=Nested', 'v2', 'inner');
    repo.git('tag', '--delete', 'inner');
    repo.git('merge', '--quiet', '--no-edit', 'side');
    const script = `${GIT_STATE}; git describe --match v1; git tag; git rev-list --count HEAD`;
    const more = history === 'full' ? '; git show v1:a.txt' : '';
    expect((await expectMirrored(repo, script + more)).stdout).toMatch(/^v2-2-g\w{11}\n.*^v1-3-g/ms);

    repo.git('tag', '--delete', 'v2', 'light/side');
    repo.git('tag', 'light');
    repo.commit({ later: '' });
    repo.write({ 'a.txt': 'dirty' });
    expect((await expectMirrored(repo, script)).stdout).toMatch(/^v1-4-g\w{11}-dirty$/m);
  });

  test('kiln remote sends LFS files as they are here, and rewrites only those that changed', async () => {
    const repo = lfsRepository({
      'large.bin': randomBytes(2_000_000),
      'é dir/b.bin': 'b',
      'c.bin': 'c',
      'empty.bin': '',
    });
    repo.write({ 'c.bin': 'edited', 'untracked.bin': 'new', 'é dir/.gitattributes': '*.bin binary\n' });
    const remember = 'stat -c %i.%y large.bin';
    const { stdout } = await expectMirrored(
      repo,
      `${DESCRIBE}; [ -z "$BUILDBUDDY_INVOCATION_ID" ] || ${remember} >~/before`,
    );
    expect(stdout).toContain('2000000 ./large.bin');

    writeFileSync(join(repo.path, 'é dir/b.bin'), `${repo.git('show', 'HEAD:é dir/b.bin')}\n`);
    repo.git('add', 'é dir/b.bin');
    repo.write({ 'c.bin': 'edited again' });
    await expectMirrored(repo, `${DESCRIBE}; [ -z "$BUILDBUDDY_INVOCATION_ID" ] || ${remember} | diff - ~/before`);
  });

  test('kiln remote says what it cannot send, and what an older runner ignores', async () => {
    const [small, repo] = [await testServer({ maxSize: 16 * MiB }), lfsRepository({ 'a.bin': 'a' })];
    addGitlink(repo, 'loop', repo, '.');
    repo.commit({ 'huge.bin': Buffer.alloc(9 * MiB) });
    repo.git('tag', 'v1');
    // A link in a submodule's place is not followed.
    rmSync(join(repo.path, 'loop'), { recursive: true });
    symlinkSync('.', join(repo.path, 'loop'));

    const started = startRemote(small, repo, '--script', ':');
    await started.printed(/started the run/, 'stderr');
    await finishNextRun(small);
    const run = await started.exited;
    expect(run.code, run.stderr).toBe(0);
    expect(run.stderr.match(/only the LFS pointer of \S+/g)).toEqual([
      `only the LFS pointer of ${repo.path}/huge.bin,`,
    ]);
    expect(run.stderr).toContain('the run did not have your Git LFS files and tags, because the runner is too old');
  });

  test("a run from a remote gets its submodules, LFS files and tags, and only the repository's server gets the login", async () => {
    const login = 'ci:s3cret-token';
    const [git, other] = [await gitServer({ login }), await gitServer({ asksAlways: true })];
    const [repo, lib, deep] = [
      lfsRepository({ 'a.bin': 'large a\n' }),
      lfsRepository({ 'b.bin': 'large b\n' }),
      repository(),
    ];
    const elsewhere = lfsRepository({ 'c.bin': 'large c\n', '.lfsconfig': `[lfs]\nurl = ${other.url}/lfs-of-c\n` });
    addGitlink(lib, 'deep', deep, git.publish(deep, 'private-deep'));
    lib.commit();
    git.publish(lib, 'private-lib');
    addGitlink(repo, 'lib', lib, '../private-lib.git');
    addGitlink(repo, 'foreign', deep, other.publish(deep, 'foreign'));
    addGitlink(repo, 'elsewhere', elsewhere, git.publish(elsewhere, 'elsewhere'));
    addGitlink(repo, 'path', deep, deep.path);
    repo.git('tag', '--annotate', '--message=One', 'v1');
    repo.commit();
    repo.git('tag', 'nightly');
    const url = git.publish(repo, 'private-app').replace('//', `//${login}@`);
    const show =
      'echo "tags: $(git tag | xargs)"; git describe; git status --short; find * -name .git -prune -o -print';

    const first = await runByApi(url, `${show}; cat a.bin lib/b.bin lib/deep/a.txt; grep -rs s3cret .`);
    expect(first).toMatch(/tags: nightly v1\nv1-1-g\w+\na.bin\n/);
    expect(first).toContain('large a\nlarge b\none\n');
    expect(first).toMatch(/the submodule foreign is empty, because the runner cannot fetch it: .*Username/);
    expect(first).toMatch(/the submodule path is empty, .*is not an https, http, git or ssh address/);
    expect(first).toContain('1 of the LFS files of the submodule elsewhere are pointers: ');
    expect([first.includes('s3cret-token'), [...other.logins]]).toEqual([false, []]);

    for (const path of ['lib', 'foreign', 'elsewhere', 'path']) repo.git('rm', '--quiet', '--force', path);
    rmSync(join(repo.path, '.gitmodules'));
    repo.commit({ 'new.bin': 'large new\n' });
    repo.git('tag', '--delete', 'nightly');
    repo.git('tag', '--annotate', '--force', '--message=Moved', 'v1');
    git.publish(repo, 'private-app');
    git.lfsDownloads.length = 0;
    const second = await runByApi(url, `${show}; cat a.bin new.bin`);
    expect(second).toContain('reusing a warm workspace');
    expect(second).toMatch(/\ntags: v1\nv1\na.bin\nnew.bin\nlarge a\nlarge new\n$/);
    expect(git.lfsDownloads).toHaveLength(1);
  });

  test('a shallow checkout has the tags of its commits, and a patch can add the first submodule or LFS file', async () => {
    const git = await gitServer();
    const [repo, lib] = [repository(), repository({ files: { here: 'from lib\n' } })];
    repo.git('tag', 'old');
    repo.commit({ later: '' });
    repo.git('tag', '--annotate', '--message=Two', 'v2');
    const url = git.publish(repo, 'app');
    repo.git('remote', 'add', 'origin', url);
    const flags = ['--run_from_branch=main', '--git_fetch_depth=1'];
    const run = await remote(server, repo, ...flags, '--script', 'git tag; git describe; git rev-list --count HEAD');
    expect(run.stdout, run.stderr).toBe('v2\nv2\n1\n');

    addGitlink(repo, 'lib', lib, git.publish(lib, 'lib'));
    const pointer = `version https://git-lfs.github.com/spec/v1\noid sha256:${'a'.repeat(64)}\nsize ${2 ** 40}\n`;
    repo.write({ ...LFS_ATTRIBUTES, 'huge.bin': pointer });
    repo.git('add', '--all');
    const patches = [btoa(`${repo.git('diff', '--cached')}\n`)];
    const log = await runByApi(url, 'cat lib/here; git tag', { patches });
    expect(log).toContain('from lib\nold\nv2\n');
    expect(log).toContain("the LFS files are pointers, because they exceed the run's disk");
  });

  test('a Run that is refused does not store its patches', async () => {
    const patch = blob(readFileSync(import.meta.filename));
    const body = { repo: 'https://git.invalid/app', patches: [Buffer.from(patch.data).toString('base64')] };
    expect(await post('Run', body)).toMatchObject({ status: 400, text: expect.stringContaining('nothing to run') });
    expect((await request(`${server.httpUrl}/cas/${patch.digest.hash}`)).status).toBe(404);
  });
});

describe('the addresses that a commit names', () => {
  const login = { user: 'ci', password: 'token' };
  const main = { repo: 'https://git.example/team/app', login, useSystemGitCredentials: true };

  test.each([
    ['https://git.example/team/lib', login],
    ['git@git.example:team/lib.git', login],
    ['http://git.example/team/lib', undefined],
    ['https://git.example:8443/team/lib', undefined],
    ['https://git.example@other.example/lib', undefined],
  ])('%s has the login %o', (address, expected) => {
    expect(getRelatedAccess(main, address, { isFork: false }).login).toEqual(expected);
  });

  test("are fetched for a fork with no credentials, and only from the repository's server", () => {
    const repo = 'https://git.example/team/private';
    expect(getRelatedAccess(main, repo, { isFork: true })).toEqual({ repo, useSystemGitCredentials: false });
    expect(() => getRelatedAccess(main, 'https://other.example/lib', { isFork: true })).toThrow('own server');
  });

  test.each([
    ['https://ci:token@git.example/team/app.git/', '../lib.git', 'https://git.example/team/lib.git'],
    ['https://ci:token@git.example/team/app', '../../../other.example/lib', 'https://other.example/lib'],
    ['https://git.example/team/app', './lib', 'https://git.example/team/app/lib'],
    ['git@git.example:team/app.git', '../../org/lib', 'git@git.example:org/lib'],
  ])('relative to %s, %s is %s', (parent, url, expected) => {
    expect(resolveSubmoduleUrl(parent, url)).toBe(expected);
  });
});
