import { join } from 'node:path';
import { expect, test } from 'vitest';
import { fillLanes } from '../../../src/ci/workflows/lanes-migration.ts';
import { openSqlite } from '../../../src/lib/db/sqlite.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { api } from '../../support/builds.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { deliver, pulled, pushed, reviewed } from '../../support/github.ts';
import { guardedServer } from '../../support/keys.ts';
import { finishNextRun, leaseRun } from '../../support/run-leases.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { project, workflow } from '../../support/workflows.ts';

const TEST = workflow({ Test: 'true' });

/** Adds to `project` what these tests ask of the repository's page and of its runs. */
async function setUp(server, files = TEST, options = {}) {
  const made = await project(server, files, options);
  const key = server.keys?.write;
  const getLane = async (name) => (await made.page()).lanes.find((lane) => lane.name === name);
  return {
    ...made,
    getStatus: async (name) => (await getLane(name))?.latest.map(({ action, state }) => `${action} ${state}`),
    listLanes: async () => (await made.page()).lanes.map(({ name }) => name).sort(),
    runAgain: async (id) => (await api(server, `/runs/${id}/again`, { method: 'POST', key })).id,
    getRun: (id) => api(server, `/runs/${id}`, { key }),
    /** Waits until the repository has this many runs, and returns the newest. */
    async untilRuns(count) {
      await expect.poll(made.runs).toHaveLength(count);
      return (await made.runs())[0];
    },
    deleteRef: made.hub.deleteRef,
  };
}

describeWith(['git'], "a branch's status", () => {
  test("is its tip's, whatever runs or finishes later", async () => {
    const server = await testServer();
    const { repo, hub, hook, push, runs, getStatus, runAgain, getRun } = await setUp(server);
    const old = await push('main');
    const slow = await leaseRun(server);
    const undelivered = repo.commit({ a: '' });
    const tip = await push('main', { b: '' });
    const failed = await finishNextRun(server, 1);
    await slow.finish();
    await deliver(hook, pushed('main', undelivered));
    await finishNextRun(server);
    const again = await runAgain(slow.id);
    await finishNextRun(server);
    expect(await getStatus('main')).toEqual(['Test failed']);
    expect(await api(server, '/repos')).toMatchObject([{ commit: tip, latest: [{ id: failed }] }]);
    expect((await runs())[0]).toMatchObject({ id: again, commit: old, cause: 'rerun (push to main)' });
    expect((await getRun(again)).rerunOf).toBe(slow.id);

    // A cancelled run says nothing about its commit.
    await api(server, `/runs/${await runAgain(failed)}/cancel`, { method: 'POST' });
    expect(await getStatus('main')).toEqual(['Test failed']);
    await expect
      .poll(() => hub.of(tip, 'Test').at(-1))
      .toMatchObject({ state: 'failure', target_url: expect.stringContaining(failed) });

    await deliver(hook, pushed('main', hub.push('main', old), { forced: true, before: tip }));
    const forced = await finishNextRun(server);
    expect(await api(server, '/repos')).toMatchObject([{ commit: old, latest: [{ id: forced }] }]);
  });

  onEachDatabase(
    (startServer) => {
      test('leaves out a file that was fixed, and deleted actions, branches and tags', async () => {
        const triggers = { push: { branches: ['*'], tags: ['*'] } };
        const files = workflow({ Test: { run: 'true', triggers } });
        const server = await startServer();
        const { hook, push, page, getStatus, listLanes, untilRuns, deleteRef } = await setUp(server, files);
        await push('main', workflow({ Gone: 'true' }));
        const gone = await leaseRun(server);
        await gone.begin();
        await gone.finish(1);
        expect((await page()).coldActions).toEqual(['Gone']);
        await push('main', { 'buildbuddy.yaml': 'actions: 7' });
        await expect.poll(() => getStatus('main')).toEqual(['buildbuddy.yaml failed']);
        await push('main', files);
        await expect.poll(() => getStatus('main')).toEqual(['Test queued']);
        expect((await page()).coldActions).toEqual([]);

        for (const ref of ['topic', 'kept', 'refs/tags/v1']) await push(ref);
        await untilRuns(6);
        expect(await listLanes()).toEqual(['kept', 'main', 'tag v1', 'topic']);
        // One deletion is never delivered, and another is delivered after its branch has been pushed again.
        for (const ref of ['topic', 'refs/tags/v1']) deleteRef(ref);
        for (const ref of ['kept', 'topic']) await deliver(hook, pushed(ref, '0'.repeat(40), { deleted: true }));
        await expect.poll(listLanes).toEqual(['kept', 'main']);
      });
    },
    { isSlow: true },
  );

  test('is found for the runs that an earlier release stored', async () => {
    const server = await testServer();
    const { push, getStatus, listLanes, runAgain, deleteRef, getRun, untilRuns } = await setUp(server);
    await push('main');
    const old = await finishNextRun(server);
    await push('main', { a: '' });
    await finishNextRun(server, 1);
    await runAgain(old);
    await finishNextRun(server);
    await push('topic');
    const queued = await untilRuns(4);
    deleteRef('topic');

    await using db = await openSqlite(join(server.dataDir, 'builds.sqlite'));
    await db.transaction(async ({ query }) => {
      for (const table of ['kiln_lanes', 'kiln_lane_checks']) await query.deleteFrom(table).execute();
      await fillLanes(query, db.dialect);
    });
    expect(await getStatus('main')).toEqual(['Test failed']);
    await expect.poll(listLanes).toEqual(['main']);

    // That release removed a repository, and left its runs in the queue.
    await db.transaction(({ query }) => query.deleteFrom('kiln_repos').execute());
    await expect.poll(async () => (await getRun(queued.id)).cancellation).toEqual({ reason: 'repo-removed' });
  });

  test('follows a polled repository', async () => {
    const server = await testServer();
    const options = { request: { pollMs: SECOND } };
    const { repo, hub, getStatus, listLanes, untilRuns, deleteRef } = await setUp(server, TEST, options);
    repo.commit({ a: '' });
    for (const branch of ['main', 'topic']) hub.push(branch);
    await untilRuns(2);
    repo.commit(workflow({ Manual: { run: 'true', triggers: null } }));
    hub.push('main');
    deleteRef('topic');
    await expect.poll(listLanes).toEqual(['main']);
    await expect.poll(() => getStatus('main')).toEqual([]);
  });
});

describeWith(['git'], 'a commit whose event was given up', () => {
  test('loses its red status once it runs', async () => {
    const server = await testServer();
    const { hub, push } = await project(server, TEST);
    hub.isGitDown = true;
    const commit = await push('main');
    await using db = await openSqlite(join(server.dataDir, 'builds.sqlite'));
    const useUpRetries = async () => {
      const spent = { failures: 100, created_at: 0 };
      await db.transaction(({ query }) => query.updateTable('kiln_repo_events').set(spent).execute());
      return hub.of(commit, 'Kiln').at(-1)?.state;
    };
    await expect.poll(useUpRetries).toBe('error');
    hub.isGitDown = false;
    await api(server, '/repo/runs', { method: 'POST', name: hub.name, branch: 'main' });
    await expect.poll(() => hub.of(commit, 'Kiln').at(-1).state).toBe('success');
  });
});

describeWith(['git'], 'the run of a tip', () => {
  test('supersedes older runs and says so, and no rerun of an old commit supersedes it', async () => {
    const files = workflow({ Test: { run: 'true', triggers: { push: { tags: ['*'] } } } });
    const { push, getStatus, runAgain, getRun, untilRuns } = await setUp(await testServer(), files);
    await push('refs/tags/nightly');
    const old = await untilRuns(1);
    const commit = await push('refs/tags/nightly', { a: '' });
    const tip = await untilRuns(2);
    const again = await runAgain(old.id);
    expect(await getRun(old.id)).toMatchObject({
      state: 'cancelled',
      cancellation: { reason: 'superseded', run: tip.id, commit },
    });
    expect([(await getRun(tip.id)).state, (await getRun(again)).state]).toEqual(['queued', 'queued']);
    expect(await getStatus('tag nightly')).toEqual(['Test queued']);
  });

  test("of a fork outlasts a late webhook, and never speaks for the repository's own main", async () => {
    const server = await guardedServer();
    const { repo, hub, hook, push, propose, getStatus, listLanes, getRun, untilRuns } = await setUp(server);
    const main = await push('main');
    const failed = await finishNextRun(server, 1);
    // The fork proposes main's own tip for another branch.
    const same = { isFork: true, branch: 'main', base: 'release', number: 8, commit: hub.push('refs/pull/8/head') };
    await deliver(hook, reviewed(same, 'maintainer'));
    const forked = await finishNextRun(server);
    expect([await getStatus('main'), await getStatus('fork #8')]).toEqual([['Test failed'], ['Test succeeded']]);
    expect((await api(server, `/builds/${forked}`, { key: server.keys.read })).facts.branch).toBe('fork #8');

    const old = { isFork: true, branch: 'main', commit: repo.commit({ a: '' }) };
    const head = await propose({ b: '' }, { isFork: true, branch: 'main' });
    await deliver(hook, reviewed(head, 'maintainer'));
    const tip = await untilRuns(3);
    await deliver(hook, reviewed(old, 'maintainer'));
    const late = await untilRuns(4);
    await api(server, `/runs/${late.id}/cancel`, { method: 'POST', key: server.keys.write });
    await hub.until(old.commit, 'Test', 'error');
    expect((await getRun(tip.id)).state).toBe('queued');
    expect((await hub.until(main, 'Test', 'failure')).id).toBe(failed);
    expect(hub.of(main, 'Test').filter(({ target_url }) => target_url.includes(forked))).toEqual([]);

    await deliver(hook, pulled('closed', { ...same, state: 'closed' }));
    expect(await listLanes()).toEqual(['fork #7', 'main']);
  });
});
