import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { toBinary } from '@bufbuild/protobuf';
import { expect, test } from 'vitest';
import { formatDefaultConfig } from '../../src/app/config/default-config.ts';
import { configFromFile, configFromFlags } from '../../src/app/config/server-config.ts';
import { computeActionKey } from '../../src/builds/history/keys.ts';
import { DAY, MINUTE, parsePercent } from '../../src/lib/units.ts';
import { ActionResultSchema } from '../../src/protocol/proto/reapi.ts';
import { auditedServer } from '../support/audit.ts';
import { blob } from '../support/blobs.ts';
import { TestBot } from '../support/bot.ts';
import { api, buildOf, digestText, TestBuild } from '../support/builds.ts';
import { file } from '../support/client.ts';
import { request } from '../support/http.ts';
import { casOver, configWith } from '../support/parts.ts';
import { kiln } from '../support/processes.ts';
import { onEachQueue } from '../support/queues.ts';
import { tempDir } from '../support/scope.ts';
import { testServer, validConfig } from '../support/server.ts';
import { testWorker } from '../support/workers.ts';

const STAMP = { run: 'date +%N > out' };
const STEADY = { run: 'date +%N; date +%N >&2; mkdir -p out/sub; echo same > out/sub/file' };
/** Only its second run is slow. */
const SLOW_AUDIT = { run: 'if [ "$AGAIN" = x ]; then sleep 600; fi; echo same > out' };

onEachQueue((start) => {
  test('the audit runs each action once more, reports the one that differs, and keeps its cached result', async () => {
    const { server, clock, until, execute, countRuns, metric, outcomes, logged } = await auditedServer(start);
    const actions = await execute({ '//:stamp': STAMP, '//:steady': STEADY });
    const cached = await server.client.cached(actions['//:stamp']);
    await until(async () => (await outcomes('differs')) + (await outcomes('same')) === 2);

    const report = await api(server.replica, '/audit');
    const action = digestText(actions['//:stamp']);
    expect(report).toMatchObject({ percent: 100, audited: 2, differing: 1 });
    expect(report.findings).toMatchObject([{ target: '//:stamp', mnemonic: 'Genrule', action, count: 1 }]);
    const [{ difference }] = report.findings;
    const [{ digest }] = cached.outputFiles;
    expect(difference).toMatchObject({ kind: 'input', name: 'out', before: `${digest.hash}/${digest.sizeBytes}` });
    const rerunOutput = await request(`${server.httpUrl}/api/blob?digest=${difference.after}`);
    expect(rerunOutput.text).toMatch(/^\d{9}\n$/);
    expect(rerunOutput.text).not.toBe(await server.client.text(digest));
    expect(await api(server, '/audit/action', { digest: action })).toMatchObject({ differences: [difference] });
    expect(logged()).toContain('//:stamp is not deterministic: out differed when the audit ran it again');

    // The only hit is the test's own lookup above.
    expect(await metric('kiln_cache_lookups_total{cache="action",outcome="hit"}')).toBe(1);
    expect(await metric('kiln_cache_lookups_total{cache="execute",outcome="hit"}')).toBe(0);
    const after = await server.client.cached(actions['//:stamp']);
    expect(toBinary(ActionResultSchema, after)).toEqual(toBinary(ActionResultSchema, cached));

    // Another version of the action is counted in the same finding, and that pass repeats neither of the first two.
    await execute({ '//:stamp': STAMP });
    clock.advance(MINUTE);
    await until(async () => (await outcomes('differs')) === 2);
    expect((await api(server, '/audit')).findings).toMatchObject([{ target: '//:stamp', count: 2 }]);
    expect([countRuns('stamp'), countRuns('steady')]).toEqual([4, 2]);

    clock.advance(31 * DAY);
    expect(await api(server, '/audit')).toMatchObject({ audited: 0, findings: [] });
  });

  test('a busy worker gets no audit, and real work displaces one', async () => {
    const { server, clock, notes, jobs, until, settle, execute, countRuns, outcomes } = await auditedServer(start);
    await execute({ '//:slow': SLOW_AUDIT });
    // This worker is idle throughout, and cannot run the action.
    await testWorker(server.grpcUrl, { properties: [['Pool', 'other']], reserved: true });
    const release = join(notes, 'release');
    const blocker = await server.client.start(
      await server.client.action({ run: `until [ -e ${release} ]; do sleep 0.05; done` }),
    );
    await settle(expect.poll(() => server.client.stage(blocker.name)).toBe('EXECUTING'));
    await until(async () => (await outcomes('postponed')) === 1);
    expect(countRuns('slow')).toBe(1);
    writeFileSync(release, '');
    await settle(blocker.done);

    clock.advance(10 * MINUTE);
    await until(() => countRuns('slow') === 2);
    expect(await jobs()).toMatchObject([{ isAudit: true, target: '//:slow', build: '' }]);
    expect(await settle(server.client.run({ run: 'echo real' }))).toMatchObject({ stdout: 'real\n' });
    await until(async () => (await outcomes('postponed')) === 2);
    clock.advance(10 * MINUTE);
    await until(async () => (await outcomes('same')) === 1);
    expect([countRuns('slow'), await outcomes('postponed')]).toEqual([3, 2]);
  });
});

test('the audit compares executable bits, symlinks, the files in directories and the exit code', async () => {
  const { server, until, execute, outcomes } = await auditedServer(testServer);
  await execute({
    '//:mode': { run: 'echo same > out; if [ "$AGAIN" ]; then chmod +x out; fi' },
    '//:link': { run: 'ln -s "to$AGAIN" out' },
    '//:tree': { run: 'mkdir -p out/a/b; echo > out/a/same; echo "$AGAIN" > out/a/b/c; echo > "out/new$AGAIN"' },
    '//:exit': { run: 'if [ "$AGAIN" ]; then exit 3; fi; echo > out' },
  });
  await until(async () => (await outcomes('differs')) === 4);
  const { findings } = await api(server, '/audit');
  const digest = expect.stringMatching(/^[0-9a-f]{64}\/\d+$/);
  const byName = findings.map(({ target, difference }) => [`${target} ${difference.name}`, difference]);
  const sides = byName.map(([name, { before, after }]) => [name, [before, after]]);
  expect(Object.fromEntries(sides)).toEqual({
    '//:mode out': [digest, expect.stringMatching(/\/5 executable$/)],
    '//:link out': ['a link to to', 'a link to tox'],
    '//:tree out/a/b/c': [digest, digest],
    '//:tree out/new': [digest, undefined],
    '//:tree out/newx': [undefined, digest],
    '//:exit exit code': ['0', '3'],
  });

  const printed = await kiln(['audit', '--remote', server.grpcUrl]).exited;
  expect(printed.stdout).toContain('4 actions ran again in the last 30 days, and 4 differed.');
  expect(printed.stdout).toMatch(/\/\/:exit +Genrule +exit code 3, not 0 +1 +[0-9a-f]{64}/);
  const json = await kiln(['audit', '--json', '--remote', server.grpcUrl]).exited;
  expect(JSON.parse(json.stdout)).toEqual(await api(server, '/audit'));
});

test('the audit skips what is unsafe to repeat, has lost an input or has no worker', async () => {
  const { server, until, settle, execute, countRuns, outcomes } = await auditedServer(testServer);
  const specs = {
    '//:test': { ...STAMP, mnemonic: 'TestRunner' },
    '//:failed': { run: 'date +%N > out; exit 1' },
    '//:unnamed_test': { ...STAMP, env: { PATH: '/usr/bin:/bin', TEST_SRCDIR: 'runfiles' } },
    '//:uncached': { ...STAMP, doNotCache: true },
    '//:network': { ...STAMP, platform: { DockerNetwork: 'standard' } },
    '//:recycled': { ...STAMP, platform: { 'recycle-runner': 'true' } },
    '//:no_outputs': { ...STAMP, outputs: [] },
  };
  await execute(specs);
  await buildOf(server, { '//:local': STAMP });

  // This bot reads no input, and its drain leaves the second action without a worker.
  const bot = await TestBot.join(server.client, { id: 'gpu', properties: { Pool: 'gpu' } });
  const build = new TestBuild(server);
  for (const inputs of [{ sub: { gone: file('evicted', { stored: false }) } }, {}]) {
    const client = build.client({ targetId: '//:gpu' });
    const { done } = await client.start(await client.action({ inputs, outputs: ['out'], platform: { Pool: 'gpu' } }));
    await settle(bot.take().then((lease) => bot.finish(lease)));
    await done;
  }
  const [{ name: pool }] = (await api(server, '/cluster')).pools;
  await api(server, '/workers/drain', { method: 'POST', pool, name: 'gpu' });
  await build.end();

  await until(async () => (await outcomes('skipped')) === 7 && (await outcomes('no-worker')) === 1);
  expect(await api(server, '/audit')).toMatchObject({ audited: 0, findings: [] });
  expect(Object.keys(specs).map((target) => countRuns(target.slice(3)))).toEqual([1, 1, 1, 1, 1, 1, 1]);
});

test('a request for the same action does not share the job of an audit, and a stop leaves no audit behind', async () => {
  const first = await auditedServer(testServer);
  const { server, clock, until, settle, countRuns } = first;
  const { '//:slow': action } = await first.execute({ '//:slow': SLOW_AUDIT });
  await until(() => countRuns('slow') === 2);
  await testWorker(server.grpcUrl);
  const response = await settle(server.client.start(action, { skipCacheLookup: true }).then(({ done }) => done));
  expect([response.result.exitCode, countRuns('slow')]).toEqual([0, 3]);
  expect(await first.jobs()).toMatchObject([{ isAudit: true }]);

  await server.drain();
  const restarted = await testServer({ dataDir: server.dataDir, clock });
  expect((await api(restarted, '/cluster')).pools).toMatchObject([{ queuedCount: 0, runningCount: 0 }]);
  expect(await api(restarted, '/audit')).toEqual({ percent: 0, audited: 0, differing: 0, findings: [] });
});

test('the sample is the actions whose keys are in the first part of their range', async () => {
  const { server, clock, until, outcomes } = await auditedServer(testServer, { audit: 75 });
  const build = new TestBuild(server);
  const client = build.client();
  // These fill more than one page of the sample. Each is skipped, since no worker ran it.
  const actions = Array.from({ length: 320 }, (_, index) => blob(`action ${index}`));
  await Promise.all(actions.map((action) => client.cache(action, {})));
  await build.end();
  const keys = actions.map((action) => computeActionKey({ instance: '', action: digestText(action) }));
  // Three quarters of base64url's characters sort before k.
  const sampled = keys.filter((key) => key < 'k').length;
  expect(sampled).toBeGreaterThan(200);
  await until(async () => (await outcomes('skipped')) >= sampled);
  const afterNextPass = clock.now() + 2 * MINUTE;
  await until(() => clock.now() > afterNextPass);
  expect(await outcomes('skipped')).toBe(sampled);
});

test('a caller sees only the findings of its instances', async () => {
  const acl = join(tempDir(), 'acl.yaml');
  writeFileSync(acl, '"": {allow: all}\nclosed: {allow: [{actor: robot}]}');
  const { server, until, outcomes } = await auditedServer(
    ({ clock, ...flags }) => {
      const config = formatDefaultConfig({
        port: 0,
        httpPort: 0,
        slots: 0,
        runnerSlots: 0,
        dataDir: tempDir(),
        ...flags,
      });
      return testServer({ clock, config: config.replace('method: none', `method: headers\n  acl-config: ${acl}`) });
    },
    { hasWorker: false },
  );
  const as = (actor) => ({ headers: { 'x-request-actor': actor } });
  // The bot stands in for a worker that may use the closed instance, and gives another exit code the second time.
  const build = new TestBuild(server, { instance: 'closed', ...as('robot') });
  const client = build.client({ targetId: '//:secret' });
  const bot = await TestBot.join(client, { properties: { Pool: 'closed' } });
  const action = await client.action({ outputs: ['out'], platform: { Pool: 'closed' } });
  const { done } = await client.start(action);
  await bot.finish(await bot.take());
  await Promise.all([done, build.end()]);
  const rerun = bot.take().then((lease) => bot.finish(lease, { exitCode: 1 }));
  await until(async () => (await outcomes('differs')) === 1);
  await rerun;

  const get = (actor, path) => request(`${server.httpUrl}/api${path}`, as(actor));
  expect(JSON.parse((await get('robot', '/audit')).text)).toMatchObject({ audited: 1, findings: [{ count: 1 }] });
  expect(JSON.parse((await get('other', '/audit')).text)).toMatchObject({ audited: 0, differing: 0, findings: [] });
  const path = `/audit/action?instance=closed&digest=${digestText(action)}`;
  expect([(await get('robot', path)).status, (await get('other', path)).status]).toEqual([200, 403]);
});

test('the audit is off unless a flag or the config gives a percentage, and the server must be able to run it', () => {
  const flags = { dataDir: tempDir() };
  const audited = validConfig(formatDefaultConfig({ ...flags, audit: 0.25 }));
  expect(configFromFlags(flags).builds.audit).toBeUndefined();
  expect(configFromFile(audited).builds.audit).toBe(0.25);
  expect(configFromFile(audited, { audit: 0 }).builds.audit).toBe(0);
  for (const text of ['1', '101%', '-1%', '%', '1e1%']) expect(() => parsePercent(text)).toThrow('such as 1%');
  const cacheOnly = configWith(casOver('!lru-storage {size: 1M}'));
  expect(() => configFromFile(validConfig(cacheOnly), { audit: 1 })).toThrow('add `builds: {}`');
  expect(() => configFromFile(validConfig(`${cacheOnly}builds: {audit: 1%}`))).toThrow('!execution');
});
