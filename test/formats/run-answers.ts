import { expect } from 'vitest';
import { api } from '../support/builds.ts';
import { gitHub } from '../support/github.ts';
import { repository } from '../support/runs.ts';
import { beginRun } from './begin-run.ts';
import { REMOTE_SPEC, VM_RUNNER } from './run-sample.ts';

/** What a server says of the runs of run-sample.ts. The fields that follow the present time are left out. */
export async function readRuns(server, { key, reruns, github: { kept, removed } }) {
  const page = (path, params) => api(server, path, { key, ...params });
  const { state, rerunOf } = await page(`/runs/${reruns.waiting}`);
  const { lanes, warnings } = await page('/repo', { name: kept.name });
  return {
    original: await page(`/runs/${reruns.original}`),
    cancelled: await page(`/runs/${reruns.cancelled}`),
    waiting: { state, rerunOf },
    removed: await page(`/runs/${removed.run}`),
    lanes,
    warnings,
  };
}

/** Checks, before a fixture is saved, that its answers have what the sample is meant to store. */
export function expectSampledRuns(answers, { reruns, github: { commit, kept } }) {
  expect(answers).toMatchObject({
    original: { state: 'succeeded', savedAt: expect.any(Number) },
    cancelled: { rerunOf: reruns.original, cancellation: { reason: 'requested', caller: 'key:admin' } },
    waiting: { state: 'queued', rerunOf: reruns.original },
    removed: { cancellation: { reason: 'repo-removed' } },
    lanes: [{ name: 'main', commit, latest: [{ id: kept.run, state: 'failed', queuedMs: expect.any(Number) }] }],
    warnings: [expect.stringContaining('has no unit')],
  });
}

/** Checks the states of the workflow runs that every format has, and that the newer one is its branch's status. */
export async function expectBranchStatus(server, { key, repo, runs: [ended, waiting] }) {
  const page = (path, params) => api(server, path, { key, ...params });
  const { rows } = await page('/repo/runs', { name: repo });
  expect(rows).toMatchObject([
    { id: waiting, state: 'queued' },
    { id: ended, state: 'succeeded' },
  ]);
  const status = { commit: rows[0].commit, latest: [{ id: waiting, state: 'queued' }] };
  expect((await page('/repos')).find(({ name }) => name === repo)).toMatchObject(status);
  expect(await page('/repo', { name: repo })).toMatchObject({ lanes: [{ name: 'main', ...status }], problems: [] });
  expect(await page(`/runs/${waiting}`)).toMatchObject({ state: 'queued' });
  expect(await page(`/runs/${ended}`)).toMatchObject({ state: 'succeeded' });
}

/** Checks that the waiting rerun is not started twice, and that its runner gets its whole spec and the snapshot. */
export async function expectRerunGoesOn(server, client, { key, reruns: { original, waiting } }) {
  expect(await api(server, `/runs/${original}/again`, { key, method: 'POST' })).toEqual({ id: waiting });
  expect((await beginRun(client, VM_RUNNER)).assignment).toMatchObject({
    invocationId: waiting,
    spec: REMOTE_SPEC,
    snapshots: [{ id: original }],
  });
}

/**
 * Checks that the removed repository's last status is posted, and that the other's branches are compared with GitHub's.
 * The sample's GitHub is gone, so the stored addresses are changed to a new one's, and the tasks are made due.
 */
export async function expectGitHubTasksGoOn(place, serve, { key, github: { origin, commit, kept, removed } }) {
  const repo = repository();
  const hub = await gitHub(repo);
  const update = (table, change) => place.queryEach(`update ${table} set ${change} returning id`, table);
  for (const table of ['kiln_repos', 'kiln_removed_repos'])
    await update(table, `settings = replace(settings, '${origin}', '${new URL(hub.url).origin}')`);
  for (const table of ['kiln_lane_checks', 'kiln_statuses'])
    await update(table, `due_at = 0 where repo not in (select id from kiln_polls)`);
  const server = await serve();

  expect(await hub.until(commit, 'Deploy (part 2)', 'error')).toMatchObject({ id: removed.run });
  await expect
    .poll(async () => (await api(server, '/repo', { key, name: kept.name })).commit)
    .toBe(repo.git('rev-parse', 'HEAD'));
  // GitHub already shows the result of the other repository's run.
  expect(hub.statuses).toHaveLength(1);
}
