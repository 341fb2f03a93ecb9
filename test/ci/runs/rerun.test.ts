import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { sql } from 'kysely';
import { expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { openSqlite } from '../../../src/lib/db/sqlite.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { Runs } from '../../../src/protocol/proto/runs.ts';
import { blob } from '../../support/blobs.ts';
import { api, digestText } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { guardedServer } from '../../support/keys.ts';
import { finishNextRun, leaseRun } from '../../support/run-leases.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const SPEC = { repo: 'https://git.example/team/app', branch: 'main', steps: ['true'], env: { BUILD_USER: 'ann' } };

test('a run is run again as the caller, with no more trust than the caller or the original has', async () => {
  const server = await guardedServer();
  const runAgain = async (id, role) =>
    (await api(server, `/runs/${id}/again`, { method: 'POST', key: server.keys[role] })).id;
  const getOptions = (id, role) => api(server, `/runs/${id}/options`, { key: server.keys[role] });
  const startAs = async (role, more) => {
    await server.as(role).call(Runs.method.startRun, { ...SPEC, ...more });
    return execute();
  };
  const execute = async () => {
    const lease = await leaseRun(server, 'runner');
    const assignment = await lease.begin();
    const { facts } = await api(server, `/builds/${await lease.finish()}`, { key: server.keys.read });
    return { ...assignment, id: lease.id, facts };
  };

  const trusted = await startAs('write', { platform: { EstimatedCPU: '2', 'remote-snapshot-save-policy': 'always' } });
  const clicks = await Promise.all([1, 2, 3].map(() => runAgain(trusted.id, 'admin')));
  const again = await execute();
  expect(clicks).toEqual([again.id, again.id, again.id]);
  expect(again).toMatchObject({
    isTrusted: true,
    key: trusted.key,
    facts: { user: 'key:admin', run: { as: 'key:admin' } },
  });
  // Only unfinished operations are listed, so the run had no second job.
  expect((await server.admin.call(Operations.method.listOperations, {})).operations).toEqual([]);
  await expect(runAgain(trusted.id, 'execute')).rejects.toThrow('requires the role write');
  expect(await getOptions(trusted.id, 'execute')).toEqual({
    mayRunAgain: false,
    resume: { refusal: expect.any(String) },
  });
  expect((await getOptions(trusted.id, 'admin')).resume).toEqual({
    repo: 'git.example/team/app',
    flags: [`--run_from_snapshot=${trusted.id}`, '--skip_auto_checkout', '--runner_exec_properties=EstimatedCPU=2'],
  });

  const untrusted = await startAs('execute');
  await runAgain(untrusted.id, 'execute');
  expect(await execute()).toMatchObject({ isTrusted: false, key: untrusted.key, facts: { user: 'ann' } });
  await runAgain(untrusted.id, 'admin');
  const byAdmin = await execute();
  await runAgain(byAdmin.id, 'admin');
  for (const { isTrusted, scope } of [byAdmin, await execute()]) {
    expect(isTrusted).toBe(false);
    expect([trusted.scope, untrusted.scope]).not.toContain(scope);
  }
  expect((await getOptions(untrusted.id, 'read')).mayRunAgain).toBe(false);
});

test('a run whose patches have been evicted cannot be run again, and says so', async () => {
  const first = await testServer();
  const patch = blob('a patch');
  await first.client.put(patch);
  await first.client.call(Runs.method.startRun, { ...SPEC, patches: [digestText(patch)] });
  const id = await finishNextRun(first);
  await first.drain();
  rmSync(join(first.dataDir, 'store'), { recursive: true });
  const second = await testServer({ dataDir: first.dataDir });
  await expect(api(second, `/runs/${id}/again`, { method: 'POST' })).rejects.toThrow('patches have been evicted');
});

test('a cancelled run says who cancelled it', async () => {
  const server = await guardedServer();
  const start = () => server.as('execute').call(Runs.method.startRun, SPEC);
  const [byPage, byOperation, byJob] = [await start(), await start(), await start()];
  await api(server, `/runs/${byPage.invocationId}/cancel`, { method: 'POST', key: server.keys.write });
  for (const { operation } of [byPage, byOperation])
    await server.as('execute').call(Operations.method.cancelOperation, { name: operation });
  const getReason = async ({ invocationId }) =>
    (await api(server, `/runs/${invocationId}`, { key: server.keys.read })).cancellation;
  expect(await getReason(byPage)).toEqual({ reason: 'requested', caller: 'key:write' });
  expect(await getReason(byOperation)).toEqual({ reason: 'requested', caller: 'key:execute' });

  // An operation's name is its instance, which is empty here, a slash and its id.
  const cancelJob = ({ operation }, role) =>
    api(server, '/jobs/cancel', { method: 'POST', operation: operation.slice(1), key: server.keys[role] });
  await cancelJob(byJob, 'admin');
  expect(await getReason(byJob)).toEqual({ reason: 'requested', caller: 'key:admin' });
  // A recorded reason would cancel the run, so a request that is refused must record none.
  const others = await server.as('write').call(Runs.method.startRun, SPEC);
  await expect(cancelJob(others, 'execute')).rejects.toThrow('requires the role write');
  expect((await api(server, `/runs/${others.invocationId}`, { key: server.keys.read })).state).toBe('queued');
});

test("a run's outcome is recorded although more than 1,000 older runs are unfinished", async () => {
  const clock = new ManualClock(Date.now());
  const dataDir = tempDir();
  const config = formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, dataDir });
  const server = await testServer({ clock, config: config.replace("name: '*'", "name: ''") });
  const { invocationId: id, operation } = await server.client.call(Runs.method.startRun, SPEC);
  await using db = await openSqlite(join(dataDir, 'builds.sqlite'));
  // These stand for the runs of another server, which shares the database and serves another instance.
  await db.transaction(({ query }) =>
    sql`with recursive n(i) as (select 1 union all select i + 1 from n where i < 1100)
      insert into kiln_runs (build, instance, action, scope, key, branch, identity, runner, credential, progress, snapshot,
        created_at, ended, attempt, saved_at, spec)
      select 'older-' || i, 'other', '', '', '', '', '{}', '', '', '{}', '', ${clock.now() - SECOND}, 0, 0, 0, x'' from n`.execute(
      query,
    ),
  );
  await server.client.call(Operations.method.cancelOperation, { name: operation });
  await clock.advanceUntil(
    expect.poll(async () => (await api(server, `/builds/${id}`)).state).toBe('cancelled'),
    SECOND,
  );
});
