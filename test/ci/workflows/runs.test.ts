import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { ApiService } from '../../../src/protocol/proto/api.ts';
import { failure } from '../../support/blobs.ts';
import { api } from '../../support/builds.ts';
import { deliver, pulled, pushed, TOKEN } from '../../support/github.ts';
import { request } from '../../support/http.ts';
import { kiln, longSleep } from '../../support/processes.ts';
import { runnerProcess } from '../../support/runs.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { project, RECYCLED, workflow } from '../../support/workflows.ts';

async function setUp(files, options) {
  const server = await testServer();
  const [made] = await Promise.all([
    project(server, files, options),
    runnerProcess(server, [...RECYCLED, '--slots', '2']),
  ]);
  return { server, ...made };
}

describeWith(['git'], "a workflow's runs", () => {
  test('have the variables, directory and tag of their trigger, and one action failing stops no other', async () => {
    const show = `echo "seen $CI,$GIT_BRANCH,$GIT_BASE_BRANCH,$GIT_REPO_DEFAULT_BRANCH,$GIT_PR_NUMBER,$OWN,$REPO_USER,\${#REPO_TOKEN}"`;
    const { server, repo, hub, hook, push, propose, logOf } = await setUp({
      'sub/file': 'in sub\n',
      ...workflow({
        Show: { run: [show, 'cat file; echo "at $GIT_COMMIT"'], env: { OWN: 1 }, bazel_workspace_dir: 'sub' },
        Fail: { run: ['true', 'exit 7', 'echo never'], triggers: { push: { branches: ['main'] } } },
        Tag: {
          run: 'echo "tag $GIT_TAG $(git describe --tags) $(git rev-list --count HEAD)"',
          triggers: { push: { tags: ['v*'] } },
        },
      }),
    });
    const main = await push('main', { a: '1' });
    const log = await logOf(await hub.until(main, 'Show', 'success'));
    expect(log).toContain(`seen true,main,main,main,0,1,x-access-token,${TOKEN.length}\n`);
    expect(log).toContain(`in sub\nat ${main}\n`);

    const failed = await hub.until(main, 'Fail', 'failure');
    const { steps } = await api(server, `/runs/${failed.id}`);
    expect(steps.map(({ state }) => state)).toEqual(['succeeded', 'succeeded', 'failed', 'skipped']);
    expect((await logOf(failed)).slice(steps[2].log.start, steps[2].log.end)).toBe('kiln: step 2 of 3\n');

    const { commit } = await propose({ b: '1' });
    expect(await logOf(await hub.until(commit, 'Show', 'success'))).toContain('seen true,topic,main,main,7,1,');

    // GitHub reports an annotated tag by the tag's own id.
    repo.git('tag', '--annotate', '--message=One', 'v1');
    await deliver(hook, pushed('refs/tags/v1', hub.push('refs/tags/v1', 'v1')));
    expect(await logOf(await hub.until(main, 'Tag', 'success'))).toContain('tag v1 v1 1\n');
  });

  test('of a pull request merge its base, and name the files of a conflict', async () => {
    const unmerged = { pull_request: { branches: ['*'], merge_with_base: false } };
    const { repo, hub, propose, logOf } = await setUp({
      'one.txt': '0\n',
      'twö.txt': '0\n',
      ...workflow({
        Merged: 'echo "has" $(ls *.md) "changed" $(git diff --name-only origin/main...)',
        Alone: { run: 'echo "has" $(ls *.md)', triggers: unmerged },
      }),
    });
    repo.commit({ 'base.md': '', 'one.txt': 'base\n', 'twö.txt': 'base\n' });
    hub.push('main');
    const conflicting = await propose(
      { 'one.txt': 'mine\n', 'twö.txt': 'mine\n' },
      { from: 'main~', branch: 'other', number: 8 },
    );
    expect((await hub.until(conflicting.commit, 'Merged', 'failure')).description).toBe(
      'the pull request conflicts with main in one.txt, twö.txt',
    );

    const { commit } = await propose({ 'own.md': '' }, { from: 'main~' });
    expect(await logOf(await hub.until(commit, 'Merged', 'success'))).toContain('has base.md own.md changed own.md\n');
    expect(await logOf(await hub.until(commit, 'Alone', 'success'))).toContain('has own.md\n');
  });

  test("merge the base's oldest commit of the interval, and keep what git_clean_exclude names", async () => {
    const triggers = { pull_request: { branches: ['*'], merge_with_base_interval: '3h' } };
    const { repo, hub, propose, logOf } = await setUp(
      workflow({
        Test: {
          run: 'echo "has" $(ls -d [a-z] *.tmp); touch kept.tmp lost.tmp',
          triggers,
          git_clean_exclude: ['kept.*'],
        },
      }),
    );
    const commitAt = (date, name) => {
      process.env.GIT_COMMITTER_DATE = date;
      repo.write({ [name]: '' });
      repo.git('add', name);
      repo.git('commit', '--quiet', '--message=Change', ...(name === 'a' ? ['--amend'] : []));
      delete process.env.GIT_COMMITTER_DATE;
    };
    // The last two commits are dated in the future, so they fall within the merge interval whenever the test runs.
    for (const [year, name] of [
      [2001, 'a'],
      [2002, 'b'],
      [2091, 'c'],
      [2092, 'd'],
    ])
      commitAt(`${year}-01-01T00:00:00Z`, name);
    hub.push('main');
    const first = await propose({ x: '' }, { from: 'main~3' });
    expect(await logOf(await hub.until(first.commit, 'Test', 'success'))).toContain('has a b c x\n');
    const second = await propose({ y: '' }, { from: 'main~3', action: 'synchronize' });
    expect(await logOf(await hub.until(second.commit, 'Test', 'success'))).toContain('has a b c kept.tmp y\n');
  });

  test('are cancelled by a newer push to their branch, but not on the default branch, nor by a late delivery', async () => {
    const sleeper = longSleep();
    const { repo, hub, hook, push, runs } = await setUp(workflow({ Test: `[ ! -s slow ] || ${sleeper.command}` }));
    const undelivered = repo.commit({ older: '' });
    const older = await push('topic', { slow: 'yes' });
    await expect.poll(sleeper.isRunning).toBe(true);
    await deliver(hook, pushed('topic', undelivered));
    await hub.until(undelivered, 'Test', 'success');
    expect(hub.of(older, 'Test').at(-1).description).toBe('Running');

    const newer = await push('topic', { slow: '' });
    expect((await hub.until(older, 'Test', 'error')).description).toBe('Cancelled by a newer run');
    await hub.until(newer, 'Test', 'success');
    await expect.poll(sleeper.isRunning).toBe(false);

    await push('main', { slow: 'yes' });
    await expect.poll(sleeper.isRunning).toBe(true);
    await hub.until(await push('main', { slow: '' }), 'Test', 'success');
    expect((await runs('main')).map(({ state }) => state)).toEqual(['succeeded', 'running']);
  });

  test('of a pull request replace those of the push to its branch, whichever is delivered first', async () => {
    const server = await testServer();
    const { repo, hub, hook, push, propose, runs, expectNote } = await project(server, workflow({ Test: 'true' }));
    const { commit } = await propose({ a: '' });
    await expectNote().toBe('started Test');
    await deliver(hook, pushed('topic', commit));
    await expectNote().toBe("already covered by the pull request's runs");

    repo.git('switch', '--quiet', '--detach', commit);
    const next = await push('topic', { b: '' });
    await expectNote().toBe('started Test');
    await deliver(hook, pulled('synchronize', { commit: next }));
    await expect
      .poll(async () => (await runs()).map(({ state }) => state))
      .toEqual(['queued', 'cancelled', 'cancelled']);
    await expect
      .poll(() => hub.of(next, 'Test').at(-1))
      .toMatchObject({ state: 'pending', target_url: `${server.httpUrl}/invocation/${(await runs())[0].id}` });
  });

  test('are asked for by ExecuteWorkflow and kiln workflow run, whatever their triggers', async () => {
    const { server, repo, hub, logOf } = await setUp(
      workflow({
        Deploy: { run: 'echo "to $TARGET"', triggers: null, env: { TARGET: 'test' } },
        Fail: 'false',
        Long: { run: 'true', timeout: '9h' },
      }),
    );
    const body = JSON.stringify({
      repo_url: hub.url,
      branch: 'main',
      action_names: ['Deploy'],
      env: { TARGET: 'live' },
    });
    const { actionStatuses } = JSON.parse(
      (await request(`${server.httpUrl}/api/v1/ExecuteWorkflow`, { method: 'POST', body })).text,
    );
    const done = await hub.until(repo.git('rev-parse', 'HEAD'), 'Deploy', 'success');
    expect(actionStatuses).toEqual([{ actionName: 'Deploy', invocationId: done.id, status: {} }]);
    expect(await logOf(done)).toContain('to live\n');

    repo.git('remote', 'add', 'origin', hub.url);
    const all = await kiln(['workflow', 'run', '--wait', '--json', '--remote', server.grpcUrl], { cwd: repo.path })
      .exited;
    expect([all.code, JSON.parse(all.stdout)]).toMatchObject([
      1,
      [
        { state: 'succeeded' },
        { state: 'failed' },
        { state: 'refused', problem: expect.stringContaining('run-timeout') },
      ],
    ]);

    const execute = (more) =>
      server.client.call(ApiService.method.executeWorkflow, { repoUrl: 'acme/widgets', branch: 'main', ...more });
    const commitSha = repo.git('rev-parse', 'HEAD');
    repo.commit({ later: '' });
    hub.push('main');
    expect((await execute({ commitSha, actionNames: ['Fail'] })).actionStatuses).toHaveLength(1);
    await expect(execute({ branch: '' })).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'a branch or a commit_sha'));
    await expect(execute({ branch: 'gone' })).rejects.toEqual(failure(Code.NOT_FOUND, 'has no branch "gone"'));
    await expect(execute({ actionNames: ['Deplo'] })).rejects.toEqual(
      failure(Code.INVALID_ARGUMENT, 'did you mean Deploy?'),
    );
    await expect(execute({ repoUrl: 'acme/other' })).rejects.toEqual(failure(Code.NOT_FOUND, 'kiln repo add'));
  });
});
