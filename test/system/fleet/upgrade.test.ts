import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Access } from '../../../src/protocol/proto/access.ts';
import { cacheResult, run } from '../../app/backup/helpers.ts';
import { finished, printed, publish, started } from '../../support/build-events.ts';
import { allRows, apiRequest, digestText } from '../../support/builds.ts';
import { TestClient } from '../../support/client.ts';
import { createKey } from '../../support/keys.ts';
import { kiln, serverProcess, workerProcess } from '../../support/processes.ts';
import { areServed, purge } from '../../support/purges.ts';
import { startRelay } from '../../support/relay.ts';
import { runnerProcess } from '../../support/runs.ts';
import { scaled } from '../../support/scale.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { freePort } from '../../support/services.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';
import { project, RECYCLED, workflow } from '../../support/workflows.ts';
import { startFleetServices } from './services.ts';
import { LOAD_REPO, startLoad } from './upgrade-load.ts';

const RELEASE_PROGRAM = clientProgram('last-release', 'kiln.js');
/** As the option `user` of a process, this runs the last release in place of this one. */
const RELEASE = { kiln: [process.execPath, RELEASE_PROGRAM], own() {} };

async function stop({ child, exited }) {
  child.kill('SIGTERM');
  expect(await exited).toMatchObject({ code: 0 });
}

describeWith(['PostgreSQL', 'Redis', 'seaweedfs', 'git', 'last-release'], 'an upgrade from the last release', () => {
  test('replaces replicas, workers and runners one at a time under load', { timeout: 900_000 }, async () => {
    const { postgres, env } = await startFleetServices(thisTest);
    // Both releases run the last one's config.
    const [config, secretKey] = [join(tempDir(), 'fleet.yml'), join(tempDir(), 'secret.key')];
    writeFileSync(secretKey, 'a key of more than thirty-two characters');
    const released = readFileSync(join(RELEASE_PROGRAM, '../../deploy/fleet.yml'), 'utf8');
    writeFileSync(config, released.replace(/# secret-key: .*/, `secret-key: ${secretKey}`));
    const key = await createKey(['--config', config], 'admin', { env, user: RELEASE });
    const targets = { grpc: [], http: [] };
    const fleet = {
      grpcUrl: `grpc://127.0.0.1:${(await startRelay(thisTest, targets.grpc)).port}`,
      httpUrl: `http://127.0.0.1:${(await startRelay(thisTest, targets.http)).port}`,
    };
    const launchReplica = ({ grpc, http }, user) => {
      const flags = ['--host', '127.0.0.1', '--port', grpc, '--http-port', http, '--public-url', fleet.httpUrl];
      return kiln(['server', 'start', config, ...flags.map(String)], { env, user });
    };
    const replicas = [];
    const start = {
      async replica(user) {
        const ports = { grpc: await freePort(), http: await freePort() };
        const replica = launchReplica(ports, user);
        replicas.push(replica);
        await replica.printed(/is ready/);
        for (const kind of ['grpc', 'http']) targets[kind].push(ports[kind]);
        const leave = () => {
          for (const kind of ['grpc', 'http']) targets[kind].splice(targets[kind].indexOf(ports[kind]), 1);
        };
        return { ...replica, leave };
      },
      worker: (user) => workerProcess(fleet.grpcUrl, ['--sandbox', 'none', '--slots', '2', '--api-key', key], { user }),
      runner: (user) => runnerProcess(fleet, [...RECYCLED, '--api-key', key], { user }),
    };
    const old = [];
    for (const kind of ['replica', 'worker', 'runner', 'replica', 'worker', 'runner'])
      old.push({ kind, running: await start[kind](RELEASE) });

    const client = new TestClient(fleet.grpcUrl, { credentials: { token: key }, retries: 20 });
    const files = workflow({ check: 'test "$TOKEN" = "a secret value"' });
    const ci = await project({ ...fleet, admin: client, keys: { read: key } }, files, { request: { pollMs: 1000 } });
    await ci.setSecret('TOKEN', 'a secret value');
    const pushAndWait = async () => {
      ci.repo.commit({ 'a.txt': String(Math.random()) });
      const commit = ci.hub.push('main');
      const getState = async () => (await ci.runs()).find((run) => run.commit === commit)?.state ?? 'queued';
      await expect.poll(getState, { timeout: 180_000, interval: 300 }).not.toMatch(/queued|running/);
      await expect.poll(getState).toBe('succeeded');
      return commit;
    };
    const load = startLoad({ fleet, client, key, user: RELEASE, pushAndWait });
    thisTest.defer(() => load.stop().catch(() => {}));
    const purged = [];
    const revoked = [];
    const administer = async () => {
      purged.push(await cacheResult(client));
      await purge(client, 'entry', digestText(purged.at(-1)));
      const name = `revoked-${revoked.length}`;
      revoked.push((await client.call(Access.method.createKey, { name, role: 'read' })).secret);
      await client.call(Access.method.revokeKey, { idOrName: name });
      await load.progress();
    };

    await administer();
    // A long history makes the migration hold its locks for longer.
    const history = `insert into kiln_builds select (jsonb_populate_record(build, jsonb_build_object(
        'id', 'older-' || n, 'created_at', build.created_at - n, 'unsettled', 0, 'log_version', '',
        'facts', replace(build.facts, '${LOAD_REPO}', 'acme/older')))).*
      from kiln_builds as build, generate_series(1, ${scaled(100_000, 100)}) as n where id = '${load.done.builds[0]}'`;
    await postgres.query(env.KILN_DATABASE_URL, history);
    const migrationStart = Date.now();
    expect(await kiln(['migrate', config], { env }).exited).toMatchObject({
      stderr: expect.not.stringContaining('kiln: '),
      code: 0,
    });
    console.log(`The migration took ${Date.now() - migrationStart} ms.`);
    await administer();
    // A replica of the last release goes on working, and cannot start again.
    const restarted = await launchReplica({ grpc: 0, http: 0 }, RELEASE).exited;
    expect(restarted).toMatchObject({ code: 1, stderr: expect.stringContaining('a newer Kiln wrote the database') });
    for (const { kind, running } of old) {
      running.leave?.();
      await stop(running);
      await start[kind]();
      await administer();
    }
    await load.stop();

    const { jobs, results, builds, runs, workflows } = load.done;
    for (const { action, output } of results) {
      const [file] = (await client.cached(action)).outputFiles;
      expect((await client.bytes(file.digest)).equals(output.data)).toBe(true);
    }
    expect(await areServed(client, ...purged)).toEqual(purged.map(() => false));
    for (const key of revoked) expect((await apiRequest(fleet, '/builds', { key })).status).toBe(401);
    for (const id of builds)
      expect((await apiRequest(fleet, `/builds/${id}/log`, { key })).text).toBe(`the log of ${id}\n`);
    // The builds that an old replica recorded after the migration are found by the newer filters too.
    const search = `repo:${LOAD_REPO} command:build`;
    const listFound = async () => (await allRows(fleet, '/builds', { key, search })).map(({ id }) => id).sort();
    await expect.poll(listFound, { interval: 1000, timeout: 180_000 }).toEqual(builds.toSorted());
    const { rows } = await postgres.query(
      env.KILN_DATABASE_URL,
      'select stage, attempts, count(*)::int from kiln_jobs group by 1, 2',
    );
    expect(rows).toEqual([{ stage: 4, attempts: 1, count: jobs.length + runs.length + workflows.length }]);
    const errors = replicas.flatMap(({ stderr }) =>
      stderr.split('\n').filter((line) => /"level":("error"|50)/.test(line)),
    );
    expect(errors).toEqual([]);
    console.log(
      Object.entries(load.done)
        .map(([kind, { length }]) => `${length} ${kind}`)
        .join(', '),
    );
  });

  test("backs up the last release's running server, and goes back to it after an upgrade", async () => {
    const dataDir = tempDir();
    const file = join(tempDir(), 'backup');
    const serve = (user) => serverProcess(['--slots', '1', '--sandbox', 'none'], { dataDir, user });
    const before = await serve(RELEASE);
    await publish(before, 'a-build', [started(), printed('its log\n'), finished()]);
    const poisoned = await cacheResult(before.client);
    expect(await run('backup', '--data-dir', dataDir, file)).toMatchObject({ code: 0, stderr: '' });
    await publish(before, 'a-later-build', [started(), finished()]);
    await stop(before);

    const upgraded = await serve();
    await purge(upgraded.client, 'entry', digestText(poisoned));
    await stop(upgraded);
    expect(await run('restore', '--data-dir', dataDir, file)).toMatchObject({ code: 0 });
    rmSync(join(dataDir, 'store'), { recursive: true });
    const after = await serve(RELEASE);
    expect((await allRows(after, '/builds')).map(({ id }) => id)).toEqual(['a-build']);
    expect((await apiRequest(after, '/builds/a-build/log')).text).toBe('its log\n');
    expect((await apiRequest(after, '/purges')).text).toContain(poisoned.digest.hash);
    expect((await after.client.run({ run: 'echo works' })).stdout).toBe('works\n');
  });
});
