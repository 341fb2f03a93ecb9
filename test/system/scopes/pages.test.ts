import { randomUUID } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { defaultDatabaseUrl } from '../../../src/app/config/paths.ts';
import { Code } from '../../../src/lib/errors.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { ApiService } from '../../../src/protocol/proto/api.ts';
import { failure } from '../../support/blobs.ts';
import { finished, publish, started } from '../../support/build-events.ts';
import { api, buildOf, digestText, TestBuild } from '../../support/builds.ts';
import { serverWithScopes } from '../../support/cache-scopes.ts';
import { ManualClock } from '../../support/clock.ts';
import { purge } from '../../support/purges.ts';
import { memoryDir, suiteScope } from '../../support/scope.ts';
import { startPostgres } from '../../support/services.ts';
import { recordAll, testBuild } from '../../support/test-results.ts';
import { describeWith } from '../../support/tools.ts';

const ON_CI = { ROLE: 'CI' };

function checkPages(createDatabase) {
  const scope = suiteScope();
  const clock = new ManualClock();
  let server;
  beforeAll(async () => {
    const dataDir = memoryDir(scope);
    const url = (await createDatabase?.(scope)) ?? defaultDatabaseUrl(dataDir);
    const byDefault = formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, auth: true, dataDir });
    const config = byDefault.replace('builds: {}', `builds: {connection-string: "${url}"}`);
    server = await serverWithScopes({ scope, clock, dataDir, config });
  });
  const read = (path, params) => api(server, path, { key: server.keys.read, ...params });
  const build = (who, steps) => {
    clock.advance(10 * SECOND);
    return buildOf(server, steps, { key: server.keys[who] });
  };
  const runTests = (who, tests, options) => {
    clock.advance(10 * SECOND);
    return testBuild(server, tests, { key: server.keys[who], metadata: ON_CI, ...options });
  };

  test("a build, a hit and an action's page each say which scope they are of", async () => {
    const steps = { '//:own': { run: 'own' }, '//:shared': { run: 'shared' } };
    await build('write', { '//:shared': steps['//:shared'] });
    const [first, second] = [await build('ana', steps), await build('ana', steps)];
    expect((await second.read()).scope).toBe('user/ana');
    const hits = (await second.read('/requests')).rows.filter(({ status }) => status === 'hit');
    expect(Object.fromEntries(hits.map(({ target, fromScope }) => [target, fromScope]))).toEqual({
      '//:own': true,
      '//:shared': false,
    });
    const search = async (text) => (await read('/builds', { search: text })).rows.map(({ id }) => id);
    expect([await search('scope:user/ana'), await search('scope:user/an')]).toEqual([[second.id, first.id], []]);

    await second.read('/explain');
    await build('bob', { '//:own': { run: 'own', stores: false } }).then((bob) => bob.read('/explain'));
    const digest = digestText(first.actions[0]);
    expect(await read('/action', { digest, build: second.id })).toMatchObject({
      ...{ cache: 'cached', scope: 'user/ana', fromScope: true, otherScopes: [] },
      origin: { caller: 'key:ana', invocation: first.id },
    });
    expect(await read('/action', { digest })).toMatchObject({
      ...{ cache: 'absent', fromScope: false, runs: [] },
      otherScopes: [{ scope: 'user/ana', build: first.id }],
    });
    await purge(server.admin, 'scope', 'user/ana');
    const purges = [{ kind: 'scope', value: 'user/ana' }];
    expect(await read('/action', { digest, build: first.id })).toMatchObject({ cache: 'purged', purges });
    expect((await first.read()).purges).toMatchObject(purges);
  });

  test("another scope's result is not an eviction, a baseline or a sign of nondeterminism", async () => {
    const make = (contents, run) => ({ run, makes: { out: contents } });
    const poisoned = await build('ana', { '//:same': make('poison', 'a'), '//:edited': make('x', 'planted') });
    for (const who of ['bob', 'write']) {
      const missed = await build(who, { '//:same': make('good', 'a'), '//:edited': make('y', `by ${who}`) });
      const { rootCauses, nondeterministic, builds } = await missed.read('/explain');
      expect(rootCauses.map(({ summary }) => summary).sort()).toEqual([
        '//:edited ran because it is new to this cache',
        '//:same ran because its result was stored only in another cache scope',
      ]);
      expect(Object.values(builds).map(({ scope }) => scope)).toEqual([who === 'bob' ? 'user/ana' : 'user/bob']);
      expect(nondeterministic).toEqual([]);
      expect((await missed.read('/explain', { against: poisoned.id })).nondeterministic).toEqual([]);
    }
    const { runs } = await read('/action', { digest: digestText(poisoned.actions[0]) });
    expect(runs.filter(({ variant }) => variant > 1)).toEqual([]);
  });

  test("a scoped caller adds nothing to another's build", async () => {
    const trusted = new TestBuild(server, { key: server.keys.write });
    const intruder = new TestBuild(server, { key: server.keys.ana, id: trusted.id });
    await trusted.step('//:first', { run: 'first', stores: false });
    await intruder.step('//:planted', { run: 'planted before a flush' });
    await trusted.read();
    await intruder.step('//:planted', { run: 'planted after a flush' });
    await expect(publish(server, trusted.id, [started()], { key: server.keys.ana })).rejects.toMatchObject(
      failure(Code.PERMISSION_DENIED, 'began outside the cache scope'),
    );
    const planted = await intruder.client().action();
    await intruder.client().start(planted);
    expect((await read('/action', { digest: digestText(planted), build: trusted.id })).execution).toBeUndefined();
    await trusted.end();
    const { scope, counts } = await trusted.read();
    expect([scope, counts.requests]).toEqual([undefined, 1]);
    expect((await trusted.read('/requests')).rows.map(({ target }) => target)).toEqual(['//:first']);
  });

  test('a scoped caller adds no events to the build of an unscoped one that has its name', async () => {
    // A repository's tokens have one name on every branch, as these two keys have in turn.
    const id = randomUUID();
    await publish(server, id, [started()], { key: await server.newKey({ name: 'twin', role: 'write' }) });
    await server.admin.call(Access.method.revokeKey, { idOrName: 'twin' });
    const key = await server.newKey({ name: 'twin', role: 'write', scope: 'pr/1' });
    await expect(publish(server, id, [started(), finished()], { key })).rejects.toMatchObject(
      failure(Code.PERMISSION_DENIED, 'began outside the cache scope'),
    );
    expect((await read(`/builds/${id}`)).scope).toBeUndefined();
  });

  test("a commit's builds in the API include a scope's only for that scope", async () => {
    const commitSha = 'c'.repeat(40);
    const options = { branch: 'by-commit', metadata: { COMMIT_SHA: commitSha } };
    const [shared, scoped] = [await runTests('write', {}, options), await runTests('ana', {}, options)];
    const list = async (who) => {
      const { invocation } = await server.as(who).call(ApiService.method.getInvocation, { selector: { commitSha } });
      return invocation.map(({ id }) => id.invocationId);
    };
    expect(await Promise.all(['read', 'bob', 'ana-reads'].map(list))).toEqual([
      [shared.id],
      [shared.id],
      [scoped.id, shared.id],
    ]);
  });

  test("a scoped build is not the team's CI, its baseline or its evidence of flakes", async () => {
    const attempt = (status) => ({ status, inputs: 'the same' });
    const main = await runTests('write', { '//:a': 'PASSED', '//:broken': attempt('FAILED') });
    const retried = ['FAILED', { status: 'PASSED', attempt: 2, summary: 'FLAKY' }];
    const claims = { '//:a': 'FAILED', '//:broken': attempt('PASSED'), '//:retried': retried };
    const scoped = await runTests('ana', claims, { metadata: { ...ON_CI, DEFAULT_BRANCH: 'planted' } });
    await recordAll(server, clock, read);

    const judge = async (who) => {
      const failed = await runTests(who, { '//:a': 'FAILED' }, { branch: 'topic' });
      return failed.read('/test-verdicts', { label: '//:a' });
    };
    for (const who of ['write', 'ana']) {
      expect(await judge(who)).toMatchObject({
        defaultBranches: ['main', 'master'],
        verdicts: [{ kind: 'new', baseline: { build: main.id } }],
      });
    }
    expect(await read('/tests/flaky')).toMatchObject({ tests: 0, rows: [] });
    const history = await read('/tests/history', { label: '//:a', branch: 'main' });
    expect(history.rows.map(({ build }) => build)).toEqual([main.id]);
    for (const [role, { id }] of Object.entries({ ci: main, 'scoped-ci': scoped }))
      expect((await read('/builds', { search: `role:${role} branch:main` })).rows).toMatchObject([{ id }]);
  });
}

describe('on SQLite', () => checkPages());
describeWith(['PostgreSQL'], 'on PostgreSQL', () =>
  checkPages(async (scope) => (await startPostgres(scope)).newDatabase()),
);
