import { generateKeyPairSync } from 'node:crypto';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { systemClock } from '../../../src/lib/clock.ts';
import { Code } from '../../../src/lib/errors.ts';
import { DAY, SECOND } from '../../../src/lib/units.ts';
import { Repos } from '../../../src/protocol/proto/repos.ts';
import { failure } from '../../support/blobs.ts';
import { api } from '../../support/builds.ts';
import { onEachDatabase, serverOn } from '../../support/databases.ts';
import { deliver, pulled, pushed, reviewed } from '../../support/github.ts';
import { scrape } from '../../support/http.ts';
import { kiln } from '../../support/processes.ts';
import { host, repository, runnerProcess } from '../../support/runs.ts';
import { thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';
import { project, RECYCLED, workflow } from '../../support/workflows.ts';

const TEST = workflow({ Test: 'true' });

describeWith(['git'], 'webhooks', () => {
  onEachDatabase(
    (startServer) => {
      test('start a run once, however often and however they are delivered', async () => {
        const server = await startServer();
        const { hub, hook, runs } = await project(server, TEST);
        const delivery = pushed('main', hub.push('main'));
        const answers = await Promise.all([1, 2, 3].map(() => deliver(hook, delivery)));
        expect(answers.map(({ status }) => status).sort()).toEqual([200, 200, 202]);
        const form = {
          event: 'push',
          body: String(new URLSearchParams({ payload: pushed('other', hub.push('other')).body })),
        };
        expect((await deliver(hook, form, { 'content-type': 'application/x-www-form-urlencoded' })).status).toBe(202);
        await expect.poll(() => scrape(server)).toMatchObject({ 'kiln_workflow_backlog{kind="events"}': 0 });
        expect((await runs()).map(({ lane }) => lane).sort()).toEqual(['main', 'other']);
      });

      test("show a file's warnings, and give a broken file a failed status and a page with all of its errors", async () => {
        const server = await startServer();
        const triggers = { push: { branches: ['“main”', 'release-.*'] } };
        const { hub, push, page, expectNote } = await project(server, workflow({ Test: { run: 'true', triggers } }));
        await push('release-1');
        await expectNote().toMatch(/^no action's triggers match\n.*\n.*"release-\.\*" looks like a regular expression/);
        const warnings = async () => (await page()).warnings.join('\n');
        await expect
          .poll(warnings)
          .toMatch(/^buildbuddy\.yaml:1:\d+: warning: .* is read as "main".*\n.*regular expression/);

        const commit = await push('main', {
          'kiln.yaml': `actions:\n  - name: A\n    os: 🐛${'x'.repeat(150)}\n    arch: z80\n`,
        });
        const status = await hub.until(commit, 'kiln.yaml', 'failure');
        expect(status.description).toMatch(/^kiln\.yaml:3:9: error: unknown value/);
        expect((await api(server, `/builds/${status.id}`)).facts.failure).toContain(
          'kiln.yaml:4:11: error: unknown value "z80"',
        );
        expect(hub.of(commit, 'Test')).toEqual([]);
        expect(await warnings()).toBe('');
      });

      test('leave a commit the status of its run on another branch, when one is cancelled', async () => {
        const server = await startServer();
        const { hub, push, runs } = await project(server, TEST);
        const commit = await push('main');
        const { id } = await hub.until(commit, 'Test', 'pending');
        await push('topic');
        await expect.poll(() => hub.of(commit, 'Test')).toHaveLength(2);
        await push('topic', { a: '' });
        await expect.poll(async () => (await runs('topic')).at(-1).state).toBe('cancelled');
        await expect
          .poll(() => hub.of(commit, 'Test').at(-1))
          .toMatchObject({ state: 'pending', target_url: expect.stringContaining(id) });
      });
    },
    { isSlow: true },
  );

  test('fail a file that is a link to nothing, or that expands without end', async () => {
    const { repo, hub, push } = await project(await testServer(), TEST);
    symlinkSync('ci/gone.yaml', join(repo.path, 'kiln.yaml'));
    expect((await hub.until(await push('main', {}), 'kiln.yaml', 'failure')).description).toContain(
      'a symlink that does not point to a file',
    );
    const steps = `[${Array(200).fill('{run: *long}')}]`;
    const commit = await push('main', {
      'ci/gone.yaml': `x: &long ${'x'.repeat(100_000)}\nactions: [{name: A, steps: ${steps}}]`,
    });
    expect((await hub.until(commit, 'kiln.yaml', 'failure')).description).toContain('aliases expand to more than');
  });

  test('with a wrong signature are refused and start nothing, as do events that call for no run', async () => {
    const { hub, hook, page, runs, expectNote } = await project(await testServer(), TEST);
    const commit = hub.push('main');
    const delivery = pushed('main', commit);
    const refused = [
      await deliver({ ...hook, webhookSecret: 'another secret altogether' }, delivery),
      await deliver(hook, delivery, { 'x-hub-signature-256': '' }),
      await deliver(hook, { ...delivery, body: delivery.body.replaceAll('acme/widgets', 'acme/unknown') }),
      await deliver(hook, { ...delivery, body: '{' }),
      await deliver(hook, { ...delivery, body: delivery.body.replace(commit, '--upload-pack=x') }),
    ];
    expect(refused.map(({ status }) => status)).toEqual([401, 401, 401, 401, 400]);
    const ignored = [
      { ...delivery, event: 'ping' },
      pushed('gone', '0'.repeat(40), { deleted: true }),
      pulled('labeled', { commit }),
      pulled('opened', { commit }, {}),
      reviewed({ commit }, 'maintainer', { state: 'commented' }),
    ];
    ignored[3].body = ignored[3].body.replace('"opened"', '"edited"');
    for (const each of ignored) expect((await deliver(hook, each)).status).toBe(200);
    await expectNote().toBe('buildbuddy.yaml has Test');
    expect([(await page()).events.length, await runs(), hub.statuses]).toEqual([1, [], []]);
  });

  test('run the default config only where that was asked for', async () => {
    const { push, add, expectNote } = await project(await testServer(), { a: '' });
    await push('main');
    await expectNote().toBe('there is no buildbuddy.yaml or kiln.yaml');
    await add({ useDefaultConfig: true });
    await push('main', { b: '' });
    await expectNote().toBe('started Test all targets');
  });
});

describeWith(['git'], 'commit statuses', () => {
  test("outlast GitHub's errors and a restart", async () => {
    const first = await testServer();
    const { hub, push, page } = await project(first, TEST);
    hub.faults.push([502, {}], ['hang up']);
    hub.faults.push(...Array(100).fill([401, { message: 'Bad credentials' }]));
    const commit = await push('main');
    await expect
      .poll(async () => (await page()).problems)
      .toEqual([expect.stringContaining('GitHub answered 401: Bad credentials')]);

    await first.drain();
    hub.faults.length = 0;
    // The clock is ahead, so that the next attempt is due at once.
    const clock = { ...systemClock, now: () => Date.now() + 30 * SECOND };
    await testServer({ dataDir: first.dataDir, publicUrl: 'https://ci.example.com', clock });
    expect((await hub.until(commit, 'Test', 'pending')).target_url).toMatch(
      /^https:\/\/ci\.example\.com\/invocation\//,
    );
  });

  test('are posted as a GitHub App, and a run gets a token that only reads its repository', async () => {
    const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
    const app = { id: 'Iv1.42', key: privateKey.export({ type: 'pkcs1', format: 'pem' }) };
    const server = await testServer();
    const { repo, hub, hook, push, logOf, runs, add } = await project(
      server,
      workflow({ Test: { run: 'echo "$REPO_TOKEN" | tr - " "', timeout: 600 } }),
      {
        app,
      },
    );
    await runnerProcess(server, RECYCLED);
    // A rate limit holds up the statuses, and not the run.
    hub.faults.push([403, { message: 'rate limit' }, { 'retry-after': '900' }]);
    await push('main');
    await expect.poll(runs).toMatchObject([{ state: 'succeeded' }]);
    expect(hub.statuses).toEqual([]);
    await add();
    const log = await logOf(await hub.until(repo.git('rev-parse', 'HEAD'), 'Test', 'success'));
    // A run's log also has the warnings of its file.
    expect(log).toMatch(/kiln: buildbuddy\.yaml:1:\d+: warning: the 600 in the duration/);
    const token = /installation .*/.exec(log)[0].replaceAll(' ', '-');
    expect(hub.tokens.get(token)).toEqual({ repositories: ['widgets'], permissions: { contents: 'read' } });
    expect((await deliver(hook, { event: 'installation', body: '{}' })).status).toBe(200);
  });
});

describeWith(['git'], 'polling', () => {
  test('runs the pushes and tags of any git remote, and none of what was there before', async () => {
    const server = await testServer();
    const repo = repository({
      files: workflow({ Test: { run: 'true', triggers: { push: { branches: ['*'], tags: ['*'] } } } }),
    });
    const url = await host(repo);
    const command = (...args) => kiln(['repo', ...args, '--remote', server.grpcUrl]).exited;
    expect((await command('add', url, '--poll', '1s')).stdout).toContain('(polled every 1s)');
    const commit = repo.commit({ a: '' });
    repo.git('tag', '--annotate', '--message=One', 'v1');
    repo.git('push', '--quiet', '--atomic', 'origin', 'main', 'v1');
    const runs = async () =>
      (await api(server, '/repo/runs', { name: url })).rows.map(({ lane, commit }) => [lane, commit]).sort();
    await expect.poll(runs).toEqual([
      ['main', commit],
      ['tag v1', commit],
    ]);

    expect((await command('list')).stdout).toMatch(/\/repo +main +polled every 1s +none/);
    expect((await command('remove', 'repo')).code).toBe(0);
    expect(await api(server, '/repos')).toEqual([]);
  });
});

describeWith(['git'], 'adding a repository', () => {
  test('is refused, with the cause, unless the server can read it', async () => {
    const server = await testServer();
    const { hub, hook, add } = await project(server, TEST);
    const refusals = [
      [{ token: 'wrong-token' }, Code.FAILED_PRECONDITION, 'Bad credentials'],
      [{ url: hub.url.replace('widgets', 'other'), githubApi: '' }, Code.FAILED_PRECONDITION, 'git ls-remote failed'],
      [{ url: hub.url.replace('//', '//me:password@') }, Code.INVALID_ARGUMENT, '--token-file'],
      [{ url: 'file:///etc' }, Code.INVALID_ARGUMENT, 'is not an https'],
      [{ token: '', appId: '1', appKey: 'no key' }, Code.INVALID_ARGUMENT, 'PEM'],
      [{ images: { 'ubuntu-22.04': 'plain' } }, Code.INVALID_ARGUMENT, 'docker://'],
    ];
    for (const [request, code, words] of refusals) await expect(add(request)).rejects.toEqual(failure(code, words));
    expect(await add({ token: '', githubApi: '' })).toMatchObject({
      webhookSecret: hook.webhookSecret,
      repo: { statuses: 'token' },
    });
    expect((await server.client.call(Repos.method.listRepos, {})).repos).toHaveLength(1);
  });
});

describeWith(['git', 'PostgreSQL'], 'replicas', () => {
  test('fire a schedule once between them, also for times that they all missed', async () => {
    const url = await (await startPostgres(thisTest)).newDatabase();
    // The clock runs in real time from a Saturday noon, and jumps ahead when `shift` is increased.
    let shift = Date.parse('2030-01-05T12:00:00Z') - Date.now();
    const clock = { ...systemClock, now: () => Date.now() + shift };
    const [one, other] = [await serverOn(url, { clock }), await serverOn(url, { clock })];
    const at = (cron) => ({ run: 'true', triggers: { schedule: { crons: [cron] } } });
    const { runs, page } = await project(one, workflow({ Nightly: at('0 3 * * *'), Mondays: at('0 3 * * 1') }));
    await expect.poll(async () => (await page()).nextScheduledAt).toBe(Date.parse('2030-01-06T03:00:00Z'));
    const actions = async () => (await runs()).map(({ action }) => action).sort();
    shift += DAY;
    await expect.poll(actions).toEqual(['Nightly']);
    shift += 3 * DAY;
    await expect.poll(actions).toEqual(['Mondays', 'Nightly', 'Nightly']);
    expect((await api(other, '/repo', { name: 'widgets' })).events).toHaveLength(3);

    const keyless = await serverOn(url, { clock, hasKey: false });
    const setting = keyless.client.call(Repos.method.setSecret, { repo: 'widgets', name: 'A', value: 'long enough' });
    await expect(setting).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'set builds.secret-key'));
  });
});
