import { expect } from 'vitest';
import { ApiService } from '../../src/protocol/proto/api.ts';
import { Repos } from '../../src/protocol/proto/repos.ts';
import { Runners, Runs, WantedOutputs } from '../../src/protocol/proto/runs.ts';
import { blob } from '../support/blobs.ts';
import { api, digestText } from '../support/builds.ts';
import { gitHub, TOKEN } from '../support/github.ts';
import { repository } from '../support/runs.ts';
import { workflow } from '../support/workflows.ts';
import { beginRun } from './begin-run.ts';

/* The part of the sample that has reruns, a virtual machine's snapshot and commit statuses. It began with format 6. */

export const VM_RUNNER = { pool: 'machines', snapshotKind: 'vm' };

const BLOBS = Object.fromEntries(
  ['base', 'changes', 'tags', 'tag objects', 'pointers'].map((name) => [name, blob(name)]),
);
const digestOf = (name) => digestText(BLOBS[name]);
const CHANGES = {
  base: 'a'.repeat(40),
  basePack: digestOf('base'),
  changesPack: digestOf('changes'),
  stagedTree: 'b'.repeat(40),
  workTree: 'c'.repeat(40),
};

/** What `kiln remote run` sends for a checkout with tags, Git LFS files and a submodule. */
export const REMOTE_SPEC = {
  repo: 'local:sample',
  branch: 'main',
  commit: CHANGES.base,
  steps: ['bazel run //:tool'],
  platform: { Pool: VM_RUNNER.pool },
  wantedOutputs: WantedOutputs.PROGRAM,
  localState: {
    ...CHANGES,
    hasPartialHistory: true,
    tags: digestOf('tags'),
    tagsPack: digestOf('tag objects'),
    abbrev: 9,
    lfs: { pointers: digestOf('pointers') },
    submodules: [{ path: 'lib', repo: 'local:lib', branch: 'main', commit: CHANGES.base, state: CHANGES }],
  },
};

/** Stores a run that saved a virtual machine, a rerun of it that was cancelled, and another that waits. */
export async function storeReruns(server, client, key) {
  const post = (path) => api(server, path, { key, method: 'POST' });
  await client.put(...Object.values(BLOBS));
  const { invocationId: original } = await client.call(Runs.method.startRun, REMOTE_SPEC);
  const { bot, lease, assignment } = await beginRun(client, VM_RUNNER);
  const { attempt, credential } = assignment;
  for (const step of [0, 1])
    await client.call(Runners.method.beginStep, { lease: { leaseId: lease.id }, attempt, step, at: Date.now() });
  await bot.finish(lease);
  const snapshot = { id: original, branch: 'main', manifest: digestText(blob("a machine's manifest")) };
  await client.call(Runners.method.addSnapshot, { snapshot, credential });

  const { id: cancelled } = await post(`/runs/${original}/again`);
  await post(`/runs/${cancelled}/cancel`);
  const { id: waiting } = await post(`/runs/${original}/again`);
  return { original, cancelled, waiting };
}

/**
 * Stores two repositories on GitHub. One sends webhooks, and has a failed run and a warning. The other was removed while
 * its run waited, and has a last status to post in an hour. Each status is in the second part of its context.
 */
export async function storeGitHubRepos(server, client, key) {
  const repo = repository({ files: workflow({ Test: { run: 'false', timeout: 30 }, Deploy: 'true' }) });
  const hub = await gitHub(repo);
  const commit = repo.git('rev-parse', 'HEAD');
  const addAndStart = async (url, action) => {
    const added = await client.call(Repos.method.addRepo, { url, githubApi: hub.apiUrl, token: TOKEN });
    hub.faults.push([422, { message: 'This SHA and context has reached the maximum number of statuses.' }]);
    const request = { repoUrl: url, branch: 'main', actionNames: [action], async: true };
    const { actionStatuses } = await client.call(ApiService.method.executeWorkflow, request);
    await hub.until(commit, `${action} (part 2)`, 'pending');
    return { name: added.repo.name, run: actionStatuses[0].invocationId };
  };

  const kept = await addAndStart(hub.url, 'Test');
  const { bot, lease } = await beginRun(client);
  await bot.finish(lease, { exitCode: 1 });
  await expect.poll(() => hub.of(commit, 'Test (part 2)').at(-1).state).toBe('failure');

  const removed = await addAndStart(hub.url.replace('widgets', 'widgets-gone'), 'Deploy');
  hub.rateLimit.used = hub.rateLimit.limit;
  await client.call(Repos.method.removeRepo, { repo: removed.name });
  await expect.poll(async () => (await api(server, `/runs/${removed.run}`, { key })).state).toBe('cancelled');
  return { origin: new URL(hub.url).origin, commit, kept, removed };
}
