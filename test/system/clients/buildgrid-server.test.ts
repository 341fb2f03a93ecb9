import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { blob, expectBytes } from '../../support/blobs.ts';
import { TestClient } from '../../support/client.ts';
import { kiln, longSleep, workerProcess } from '../../support/processes.ts';
import { suiteScope } from '../../support/scope.ts';
import { daemon, freePort, startPostgres } from '../../support/services.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';
import { largeText, newUser } from './user.ts';

const BGD = clientProgram('buildgrid', 'bgd');

const config = ({ port, database, folder }) => `
server:
  - !channel
    address: 127.0.0.1:${port}
    insecure-mode: true
authorization:
  method: none
monitoring:
  enabled: false
thread-pool-size: 20
connections:
  - !sql-connection &sql
    connection-string: ${database}
storages:
  - !disk-storage &store
    path: ${folder}
caches:
  - !lru-action-cache &results
    storage: *store
    max-cached-refs: 100
schedulers:
  - !sql-scheduler &scheduler
    sql: *sql
    storage: *store
    action-cache: *results
instances:
  - name: ''
    services:
      - !action-cache
        cache: *results
      - !execution
        scheduler: *scheduler
      - !cas
        storage: *store
      - !bytestream
        storage: *store
`;

describeWith(['buildgrid', 'PostgreSQL'], 'a BuildGrid server', () => {
  const scope = suiteScope();
  let buildGrid;
  let configPath;
  let address;
  let client;

  beforeAll(async () => {
    const [database, port] = [await (await startPostgres(scope)).newDatabase(), await freePort()];
    const operator = newUser({}, { scope, env: { PYTHONUNBUFFERED: '1' } });
    operator.write({ 'server.yml': config({ port, database, folder: operator.path('store') }) });
    [configPath, address] = [operator.path('server.yml'), `grpc://127.0.0.1:${port}`];
    await operator.run(BGD, 'migrate', 'apply', database);
    buildGrid = daemon(scope, [BGD, 'server', 'start', configPath], {
      ready: /Starting BuildGrid server/,
      env: operator.env,
    });
    await buildGrid.start();
    client = new TestClient(address, { scope, retries: 200 });
  });

  test("has its actions run, timed out and cancelled by Kiln's worker", async () => {
    const large = largeText();
    const spec = { run: 'tr a-z A-Z <large >loud; echo done', inputs: { large }, outputs: ['loud'] };
    // BuildGrid holds a worker's first call until it has work for it.
    const [worker, ran, failed, late] = await Promise.all([
      workerProcess(address, ['--slots', '2']),
      client.run({ ...spec, platform: { OSFamily: 'linux' } }),
      client.run({ run: 'echo broken >&2; exit 3' }),
      client.run({ run: longSleep().command, timeout: { nanos: 200e6 } }),
    ]);
    expect(ran.stdout).toBe('done\n');
    expectBytes(await client.bytes(ran.result.outputFiles[0].digest), Buffer.from(large.toUpperCase()));
    expect([failed.result.exitCode, failed.stderr]).toEqual([3, 'broken\n']);
    expect(late.status.code).toBe(Code.DEADLINE_EXCEEDED);

    const sleep = longSleep();
    const { name } = await client.start(await client.action({ run: sleep.command }));
    await expect.poll(sleep.isRunning).toBe(true);
    await client.call(Operations.method.cancelOperation, { name });
    await expect.poll(sleep.isRunning).toBe(false);

    expect((await client.run({ run: 'echo still-here' })).stdout).toBe('still-here\n');

    worker.child.kill('SIGTERM');
    expect(await worker.exited).toMatchObject({ code: 0 });
    expect(worker.stderr).not.toContain('the session was lost');
  });

  test('is replaced by Kiln, on its config, database and disk, and can then take them back', async () => {
    const [theirs, ours] = [0, 1].map(() => [blob(100), blob(largeText())]);
    const expectStored = async (blobs) => {
      for (const { wire, data } of blobs) expectBytes(await client.bytes(wire), data);
    };
    await client.put(...theirs);
    await buildGrid.stop();

    const server = kiln(['server', 'start', configPath, '--json']);
    await server.printed(/\n/);
    await expectStored(theirs);
    await client.put(...ours);
    await workerProcess(address);
    expect((await client.run({ run: 'echo on-kiln' })).stdout).toBe('on-kiln\n');
    server.child.kill('SIGTERM');
    await server.exited;

    await buildGrid.start();
    await expectStored([...theirs, ...ours]);
  });
});
