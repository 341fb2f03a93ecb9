import { join } from 'node:path';
import { expect, test } from 'vitest';
import { forgetRemovedRepos } from '../../../src/ci/workflows/removal.ts';
import { openSqlite } from '../../../src/lib/db/sqlite.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { Repos } from '../../../src/protocol/proto/repos.ts';
import { api } from '../../support/builds.ts';
import { serverOn } from '../../support/databases.ts';
import { deliver, pulled, pushed, reviewed } from '../../support/github.ts';
import { scrape } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { finishNextRun } from '../../support/run-leases.ts';
import { thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';
import { project, workflow } from '../../support/workflows.ts';

const TEST = workflow({ Test: 'true' });
const untilProcessed = (server) =>
  expect.poll(() => scrape(server)).toMatchObject({ 'kiln_workflow_backlog{kind="events"}': 0 });

describeWith(['git'], 'starting a workflow by hand', () => {
  test('lists the actions of a revision, and starts the chosen ones for a caller who may write', async () => {
    const server = await guardedServer();
    const files = workflow({
      Test: 'true',
      Deploy: { run: 'true', triggers: null },
      Long: { run: 'true', timeout: '9h' },
    });
    const { repo, hub, runs, page } = await project(server, files);
    const commit = repo.git('rev-parse', 'HEAD');
    const asked = { name: hub.name, key: server.keys.write };
    const start = (more) => api(server, '/repo/runs', { method: 'POST', ...asked, ...more });
    expect([(await page()).mayStart, (await api(server, '/repo', asked)).mayStart]).toEqual([false, true]);
    expect(await api(server, '/repo/workflow', { ...asked, branch: 'main' })).toEqual({
      commit,
      file: 'buildbuddy.yaml',
      actions: [
        { name: 'Test', refusal: '' },
        { name: 'Deploy', refusal: '' },
        { name: 'Long', refusal: expect.stringContaining('run-timeout') },
      ],
    });
    const [{ id }] = await start({ branch: 'main', action: 'Deploy' });
    expect(await runs()).toMatchObject([{ id, action: 'Deploy', commit, cause: 'request', actor: 'key:write' }]);
    expect((await start({ commit })).map(({ action }) => action)).toEqual(['Test', 'Deploy', 'Long']);

    await expect(start({})).rejects.toThrow('a branch or a commit is required');
    await expect(start({ commit: 'abc' })).rejects.toThrow('is not 40 hexadecimal digits');
    await expect(start({ branch: 'gone' })).rejects.toThrow('has no branch');
    await expect(api(server, `/runs/${id}/again`, { method: 'POST', key: server.keys.execute })).rejects.toThrow(
      'only a caller who may write results',
    );
    expect(await api(server, `/runs/${id}/options`, { key: server.keys.write })).toEqual({
      mayRunAgain: true,
      resume: { refusal: expect.stringContaining('encrypted') },
    });
  });
});

describeWith(['git', 'PostgreSQL'], 'two replicas', () => {
  test('start one run for a double click or an approval that races, also across a restart', async () => {
    const url = await (await startPostgres(thisTest)).newDatabase();
    const [one, other] = [await serverOn(url), await serverOn(url)];
    const { repo, hub, hook, runs } = await project(one, TEST);
    const post = (server, path, params) => api(server, path, { method: 'POST', ...params });
    const start = async (server) => (await post(server, '/repo/runs', { name: hub.name, branch: 'main' }))[0].id;
    const started = await Promise.all([one, other, one].map(start));
    expect(started).toEqual(Array(3).fill(await finishNextRun(one, 1)));

    const runAgain = async (server) => (await post(server, `/runs/${started[0]}/again`)).id;
    const [again, ...repeats] = await Promise.all([one, other, other].map(runAgain));
    await other.drain();
    const restarted = await serverOn(url);
    expect([...repeats, await runAgain(restarted)]).toEqual([again, again, again]);
    // Only unfinished operations are listed.
    const countJobs = async () => (await one.client.call(Operations.method.listOperations, {})).operations.length;
    await expect.poll(countJobs).toBe(1);

    // None of these events is planned until all have arrived. They are then applied in any order, on either replica.
    repo.commit({ a: '' });
    const pull = { isFork: true, commit: hub.push('refs/pull/7/head') };
    hub.isGitDown = true;
    for (const event of [reviewed(pull, 'maintainer'), pulled('opened', pull), pulled('reopened', pull)])
      await deliver(hook, event);
    await restarted.drain();
    hub.isGitDown = false;
    await untilProcessed(one);
    await deliver(hook, pulled('synchronize', pull));
    await untilProcessed(one);
    expect(await runs('fork #7')).toMatchObject([{ cause: 'approval of pull request #7 into main' }]);
    expect(await countJobs()).toBe(1);

    await deliver(hook, pulled('reopened', pull));
    await expect.poll(() => runs('fork #7')).toHaveLength(2);

    await one.client.call(Repos.method.removeRepo, { repo: hub.name });
    expect((await api(one, `/runs/${again}`)).state).toBe('cancelled');
    await hub.until(repo.git('rev-parse', 'HEAD~'), 'Test', 'failure');
  });
});

describeWith(['git'], 'a push whose commit has a run of its pull request', () => {
  test('can still be run again', async () => {
    const server = await testServer();
    const { hub, hook, repo, runs } = await project(server, TEST);
    repo.commit({ a: '' });
    const commit = hub.push('topic');
    await deliver(hook, pushed('topic', commit));
    const id = await finishNextRun(server);
    await deliver(hook, pulled('opened', { commit }));
    await finishNextRun(server);
    const again = await api(server, `/runs/${id}/again`, { method: 'POST' });
    expect((await runs())[0]).toMatchObject({ id: again.id, cause: 'rerun (push to topic)' });
  });
});

describeWith(['git'], 'removing a repository', () => {
  test('cancels its runs and ends its pending statuses, even if the server stops before GitHub has them', async () => {
    const first = await testServer();
    const { hub, push, propose } = await project(first, TEST);
    const commit = await push('main');
    const fork = await propose({ a: '' }, { isFork: true });
    const { id } = await hub.until(commit, 'Test', 'pending');
    await hub.until(fork.commit, 'Kiln: approval', 'pending');
    hub.faults.push(...Array(100).fill([502, {}]));
    await first.client.call(Repos.method.removeRepo, { repo: hub.name });
    await first.drain();
    hub.faults.length = 0;
    await using db = await openSqlite(join(first.dataDir, 'builds.sqlite'));
    const listKeptCredentials = async () => {
      await db.transaction((tx) => forgetRemovedRepos(tx, Date.now()));
      return db.query.selectFrom('kiln_removed_repos').select('name').execute();
    };
    expect(await listKeptCredentials()).toEqual([{ name: hub.name }]);

    const second = await testServer({ dataDir: first.dataDir });
    expect(await api(second, '/repos')).toEqual([]);
    expect(await api(second, `/runs/${id}`)).toMatchObject({
      state: 'cancelled',
      cancellation: { reason: 'repo-removed' },
    });
    expect((await hub.until(commit, 'Test', 'error')).description).toContain('the repository was removed');
    expect((await hub.until(fork.commit, 'Kiln: approval', 'error')).description).toContain('was removed');
    expect((await api(second, `/runs/${id}/options`)).mayRunAgain).toBe(false);
    await expect.poll(listKeptCredentials).toEqual([]);
  });

  test('leaves no status of its own to hide that of a run after it is added again', async () => {
    const server = await testServer();
    const { hub, add, push } = await project(server, TEST);
    const commit = await push('main');
    await hub.until(commit, 'Test', 'pending');
    hub.faults.push(...Array(100).fill([502, {}]));
    await server.client.call(Repos.method.removeRepo, { repo: hub.name });
    await add();
    const [{ id }] = await api(server, '/repo/runs', { method: 'POST', name: hub.name, branch: 'main' });
    hub.faults.length = 0;
    await expect.poll(() => scrape(server)).toMatchObject({ 'kiln_workflow_backlog{kind="statuses"}': 0 });
    expect(hub.of(commit, 'Test').at(-1)).toMatchObject({ state: 'pending', target_url: expect.stringContaining(id) });
  });
});
