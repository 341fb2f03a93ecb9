import { expect, test } from 'vitest';
import { GitHubClient } from '../../../src/ci/workflows/github/client.ts';
import { findPullChanges } from '../../../src/ci/workflows/github/pull-polling.ts';
import { GitHubSharedState } from '../../../src/ci/workflows/github/shared-state.ts';
import { DAY, HOUR, MINUTE, SECOND } from '../../../src/lib/units.ts';
import { ManualClock } from '../../support/clock.ts';
import { gitHub, gitHubTime, TOKEN } from '../../support/github.ts';
import { repository } from '../../support/runs.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { project, workflow } from '../../support/workflows.ts';

const [OLD, NEW] = ['a'.repeat(40), 'b'.repeat(40)];
const STATUS = { commit_id: OLD, context: 'Test', state: 'success', description: 'Passed', remark: '' };
const { signal } = new AbortController();

/** Acts on pull requests as GitHub's users do. `now` returns GitHub's time. */
function usersOf(hub, now) {
  let id = 0;
  const update = (pull, changes) => Object.assign(pull, changes, { updated_at: gitHubTime(now()) });
  const append = (lists, pull, item) => {
    lists[pull.number] = [...(lists[pull.number] ?? []), { id: ++id, ...item }];
    update(pull);
  };
  const record = (pull, event, changes) => {
    append(hub.issueEvents, update(pull, changes), { event, actor: { login: 'doer' }, created_at: gitHubTime(now()) });
  };
  return {
    update,
    record,
    open(sha = OLD, more = {}) {
      const [head, base] = ['topic', 'main'].map((ref) => ({ ref, sha, repo: { id: 1 } }));
      const pull = { number: hub.pulls.length + 1, state: 'open', user: { login: 'author' }, head, base, ...more };
      hub.pulls.push(update(pull, { created_at: gitHubTime(now()) }));
      return pull;
    },
    close: (pull) => record(pull, 'closed', { state: 'closed' }),
    reopen: (pull) => record(pull, 'reopened', { state: 'open' }),
    review(pull, state = 'APPROVED') {
      const review = { state, commit_id: pull.head.sha, user: { login: 'maintainer' } };
      append(hub.reviews, pull, { ...review, submitted_at: gitHubTime(now()) });
    },
  };
}

/** A stand-in for GitHub, with clients of one token. `watch` starts to poll, a day after what has happened so far. */
async function setUp() {
  const hub = await gitHub(repository());
  const clock = new ManualClock();
  const shared = new GitHubSharedState(clock);
  const connect = (repo = 'widgets') =>
    new GitHubClient({ apiUrl: hub.apiUrl, owner: 'acme', repo }, { token: TOKEN }, shared);
  function watch(client = connect()) {
    clock.advance(DAY);
    let state = { pullsChangedAt: new Date(clock.now()).toISOString(), pulls: [] };
    return async ({ thenWaitMs = 30 * SECOND } = {}) => {
      const changes = await findPullChanges(client, state, new Map([['refs/heads/topic', OLD]]), signal);
      state = JSON.parse(JSON.stringify(changes.state));
      clock.advance(thenWaitMs);
      const events = changes.events.map(([, { pull, actor }]) => `#${pull.number} ${pull.types} by ${actor}`);
      return [...events, ...changes.closed.map((number) => `#${number} closed`)];
    };
  }
  return { hub, clock, connect, watch, users: usersOf(hub, () => clock.now()) };
}

describeWith(['git'], "polling GitHub's pull requests", () => {
  test('gives each event that a webhook would, once', async () => {
    const { watch, users } = await setUp();
    const poll = watch();
    const expectOnce = async (...events) =>
      expect([await poll(), await poll(), await poll()]).toEqual([events, [], []]);
    const pull = users.open(OLD, { draft: true });
    await expectOnce('#1 opened by author');
    users.update(pull, { head: { ...pull.head, sha: NEW } });
    await expectOnce('#1 synchronize by author');
    users.record(pull, 'base_ref_changed', { base: { ...pull.base, ref: 'release' } });
    await expectOnce('#1 edited by doer');
    users.record(pull, 'ready_for_review', { draft: false });
    await expectOnce('#1 ready_for_review by doer');
    users.record(pull, 'auto_merge_enabled', { auto_merge: {} });
    await expectOnce('#1 auto_merge_enabled by doer');
    users.review(pull);
    await expectOnce('#1 approved by maintainer');
    users.update(pull);
    await expectOnce();

    // These leave the state as it was.
    users.close(pull);
    users.reopen(pull);
    await expectOnce('#1 reopened by doer');
    users.record(pull, 'convert_to_draft', { draft: true });
    users.record(pull, 'ready_for_review', { draft: false });
    await expectOnce('#1 ready_for_review by doer');
  });

  test('sees a push to a new pull request that comes before the first poll of it', async () => {
    const { clock, watch, users } = await setUp();
    const poll = watch();
    const pull = users.open();
    clock.advance(SECOND);
    users.update(pull, { head: { ...pull.head, sha: NEW } });
    expect([await poll(), await poll()]).toEqual([['#1 opened,synchronize by author'], []]);
  });

  test('sees a reopening after a poll has seen the close, and a second change within one second', async () => {
    const { watch, users } = await setUp();
    const [pull, closedBefore] = [users.open(), users.open()];
    users.close(closedBefore);
    const poll = watch();
    expect(await poll()).toEqual([]);
    users.close(pull);
    expect(await poll()).toEqual(['#1 closed']);
    users.reopen(pull);
    users.reopen(closedBefore);
    expect((await poll({ thenWaitMs: 0 })).sort()).toEqual(['#1 reopened by doer', '#2 reopened by doer']);
    users.review(pull);
    expect([await poll(), await poll()]).toEqual([['#1 approved by maintainer'], []]);
  });

  test('still sees a reopening if the token may not read issue events', async () => {
    const { hub, watch, users } = await setUp();
    hub.withholdsEvents = true;
    const pull = users.open();
    const poll = watch();
    await poll();
    users.close(pull);
    await poll();
    users.reopen(pull);
    expect([await poll(), await poll()]).toEqual([['#1 reopened by author'], []]);
  });

  test('starts nothing for a comment on an old pull request, even an approved one on a later page', async () => {
    const { clock, watch, users } = await setUp();
    const [approved, pushed] = [users.open(), users.open()];
    users.close(approved);
    users.reopen(approved);
    users.review(approved);
    clock.advance(SECOND);
    const others = Array.from({ length: 120 }, () => users.open());
    const poll = watch();
    // This comment comes before the first poll, so there is no earlier state to compare with.
    users.update(others[0]);
    expect(await poll()).toEqual([]);
    users.update(approved);
    users.update(pushed, { head: { ...pushed.head, sha: NEW } });
    expect(await poll()).toEqual(['#2 synchronize by author']);
  });

  test('misses nothing on later pages, of pull requests or of reviews', async () => {
    const { clock, watch, users } = await setUp();
    const poll = watch();
    const pulls = Array.from({ length: 105 }, () => {
      clock.advance(SECOND);
      return users.open();
    });
    const events = [];
    for (let polls = 0; polls < 6; polls++) events.push(...(await poll()));
    expect(events).toEqual(pulls.map(({ number }) => `#${number} opened by author`));

    // The full first page keeps its ETag when a second page appears.
    for (let count = 0; count < 100; count++) users.review(pulls[0], 'COMMENTED');
    expect(await poll()).toEqual([]);
    users.review(pulls[0]);
    expect(await poll()).toEqual(['#1 approved by maintainer']);
  });

  test('of an idle repository takes one request, which does not count against the limit', async () => {
    const { hub, watch, users } = await setUp();
    const poll = watch();
    users.review(users.open());
    await poll();
    await poll();
    const { used } = hub.rateLimit;
    hub.requests.length = 0;
    for (let polls = 0; polls < 5; polls++) await poll();
    expect(hub.requests).toEqual(Array(5).fill({ path: '/repos/acme/widgets/pulls', status: 304 }));
    expect(hub.rateLimit.used).toBe(used);
  });

  test("leaves the last of a token's limit to statuses, and sends nothing once it is used up", async () => {
    const { hub, clock, connect, watch } = await setUp();
    const [poll, other] = [watch(), connect('widgets-other')];
    // GitHub's clock is years from this client's.
    Object.assign(hub.rateLimit, { used: 4997, reset: Math.ceil((Date.now() + HOUR / 2) / SECOND) });
    await other.postStatus(STATUS, '', signal);
    await expect(poll()).rejects.toThrow("only 2 of GitHub's 5000 requests an hour are left");
    await other.postStatus(STATUS, '', signal);
    await other.postStatus(STATUS, '', signal);
    clock.advance(20 * MINUTE);
    await expect(connect().postStatus(STATUS, '', signal)).rejects.toThrow('is used up');
    expect(hub.requests.map(({ status }) => status)).toEqual([201, 201, 201]);

    clock.advance(11 * MINUTE);
    hub.rateLimit.used = 0;
    expect(await poll()).toEqual([]);
  });

  test('waits out a secondary limit for as long as GitHub says, or else ever longer', async () => {
    const { hub, clock, connect } = await setUp();
    const refusal = [403, { message: 'You have exceeded a secondary rate limit' }];
    hub.faults.push([...refusal, { 'retry-after': '7' }], refusal, [429, {}], refusal);
    const post = (repo) => connect(repo).postStatus(STATUS, '', signal);
    for (const waitMs of [7 * SECOND, MINUTE, 2 * MINUTE, 4 * MINUTE]) {
      const retryAt = clock.now() + waitMs;
      await expect(post('widgets')).rejects.toMatchObject({ retryAt });
      await expect(post('widgets-other')).rejects.toMatchObject({ retryAt });
      clock.advance(waitMs);
    }
    await post('widgets');
    expect(hub.requests).toHaveLength(5);
  });

  test('starts runs, and goes on finding pushes while the API is rate limited', async () => {
    const on = (types) => ({ run: 'true', triggers: { pull_request: { branches: ['**'], types } } });
    const files = workflow({
      Again: on(['reopened']),
      Later: on(['approved']),
      Push: { run: 'true', triggers: { push: { branches: ['main'] } } },
    });
    const { repo, hub, runs, page } = await project(await testServer(), files, { request: { pollMs: SECOND } });
    const users = usersOf(hub, Date.now);
    const actions = async () => (await runs()).map(({ action }) => action).sort();
    repo.commit({ a: '' });
    const pull = users.open(hub.push('topic'));
    users.close(pull);
    users.reopen(pull);
    users.review(pull);
    await expect.poll(actions).toEqual(['Again', 'Later']);

    hub.rateLimit.used = hub.rateLimit.limit;
    await expect.poll(async () => String((await page()).problems)).toMatch(/Polling fails: .*rate limit.* UTC/);
    hub.push('main');
    await expect.poll(actions).toEqual(['Again', 'Later', 'Push']);
    hub.isGitDown = true;
    await expect.poll(async () => String((await page()).problems)).toMatch(/Polling fails: .*503/);
  });
});
