import { join } from 'node:path';
import { expect, test } from 'vitest';
import { setCommitStatus } from '../../../src/ci/workflows/commit-statuses.ts';
import { Keyring } from '../../../src/ci/workflows/keyring.ts';
import { createPostStatusTask } from '../../../src/ci/workflows/post-status.ts';
import { RepoRegistry } from '../../../src/ci/workflows/repos.ts';
import { NEVER_DUE, WORKFLOWS_SCHEMA } from '../../../src/ci/workflows/tables.ts';
import { systemClock as clock } from '../../../src/lib/clock.ts';
import { migrate } from '../../../src/lib/db/migrations.ts';
import { openSqlite } from '../../../src/lib/db/sqlite.ts';
import { gitHub, TOKEN } from '../../support/github.ts';
import { repository } from '../../support/runs.ts';
import { memoryDir, thisTest } from '../../support/scope.ts';
import { recordingLog } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const COMMIT = 'a'.repeat(40);

/** One commit's status, which has been posted `earlier` times. Kiln has counted `counted` of those posts. */
async function setUp({ earlier, counted = earlier }) {
  const hub = await gitHub(repository());
  const sqlite = await openSqlite(join(memoryDir(), 'builds.sqlite'));
  thisTest.defer(() => sqlite[Symbol.asyncDispose]());
  const db = await migrate(sqlite, WORKFLOWS_SCHEMA);
  const repos = new RepoRegistry(db, new Keyring('memory'), clock);
  const deps = { db, repos, clock, log: recordingLog().log, siteUrl: () => '' };
  const settings = { statuses: 'token', github: { apiUrl: hub.apiUrl, owner: 'acme', repo: 'widgets' } };
  const credentials = await repos.encryptCredentials('id', { token: TOKEN });
  const row = { id: 'id', name: hub.name, slug: '', default_branch: 'main', epoch: '', credentials };
  const write = (change) => db.transaction(({ query }) => change(query).execute());
  await write((query) => query.insertInto('kiln_repos').values({ ...row, settings: JSON.stringify(settings) }));

  /** Sets each state in turn, and does the work that is then due. */
  async function set(...states) {
    for (const state of states) {
      const status = { commit_id: COMMIT, context: 'Test', rank: 1, state, description: 'x'.repeat(200), path: '' };
      await db.transaction((tx) => setCommitStatus(deps, tx, { ...row, ...settings }, status));
      const due = db.query.selectFrom('kiln_statuses').selectAll().where('due_at', '<', NEVER_DUE);
      for (let task = await due.executeTakeFirst(); task; task = await due.executeTakeFirst())
        await createPostStatusTask(deps).perform(task, new AbortController().signal);
    }
  }
  await set('pending');
  hub.statuses.push(...Array(earlier - 1).fill(hub.statuses[0]));
  await write((query) => query.updateTable('kiln_statuses').set({ posts: counted }));
  const run = (result) => set('pending', 'pending', result);
  const posted = () => hub.statuses.slice(earlier).map(({ context, state }) => `${context}: ${state}`);
  return { hub, set, run, posted };
}

describeWith(['git'], "GitHub's limit of 1,000 statuses for a commit and context", () => {
  test('is not reached by a schedule, since only changes of the result are posted after the first 100', async () => {
    const { hub, run, posted } = await setUp({ earlier: 97 });
    for (const result of ['success', 'success', 'success', 'success', 'failure', 'failure', 'success'])
      await run(result);
    const states = ['pending', 'pending', 'success', 'pending', 'success', 'failure', 'success'];
    expect(posted()).toEqual(states.map((state) => `Test: ${state}`));
    expect(hub.statuses.at(-1).description).toMatch(/x… \(Updated only when the result changes\)$/);
  });

  test('is avoided by ending the context on a success, and going on in another', async () => {
    const { hub, set, run, posted } = await setUp({ earlier: 979 });
    await set('failure');
    for (const result of ['success', 'success', 'failure', 'success']) await run(result);
    expect(posted()).toEqual(['Test: failure', 'Test: success', 'Test (part 2): failure', 'Test (part 2): success']);
    expect(hub.of(COMMIT, 'Test').at(-1).description).toContain('see part 2');
  });

  test('does not hide the true status if it is reached unawares', async () => {
    const { run, posted } = await setUp({ earlier: 1000, counted: 1 });
    await run('failure');
    expect(posted()).toEqual(['Test (part 2): pending', 'Test (part 2): failure']);
  });

  test('does not leave a status out after a post whose answer was lost', async () => {
    const { hub, set, posted } = await setUp({ earlier: 500 });
    await set('success');
    hub.faults.push(['hang up']);
    await expect(set('failure')).rejects.toThrow('cannot reach');
    await set('success');
    expect(posted()).toEqual(['Test: success', 'Test: success']);
  });
});
