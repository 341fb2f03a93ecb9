import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { anyUnpack } from '@bufbuild/protobuf/wkt';
import pg from 'pg';
import { beforeAll, expect, test } from 'vitest';
import { forEachConcurrently } from '../../../src/lib/async/batches.ts';
import { Code } from '../../../src/lib/errors.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { ActionSchema, CommandSchema, Execution } from '../../../src/protocol/proto/reapi.ts';
import { executeRemotely, unpackExecuteResponse } from '../../../src/transport/client/execution-client.ts';
import { blob, failure } from '../../support/blobs.ts';
import { active, completed, TestBot } from '../../support/bot.ts';
import { message, TestClient } from '../../support/client.ts';
import { ManualClock } from '../../support/clock.ts';
import { serverOn } from '../../support/databases.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { kiln } from '../../support/processes.ts';
import { scaled } from '../../support/scale.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['PostgreSQL'], 'replicas on PostgreSQL', () => {
  const scope = suiteScope();
  let postgres;
  beforeAll(async () => {
    postgres = await startPostgres(scope);
  });

  test('give each of many jobs to one of 50 bots, and its result to its client', { timeout: 400_000 }, async () => {
    const [url, config] = [await postgres.newDatabase(), join(tempDir(), 'server.yml')];
    const execution = `!execution {scheduler: !sql-scheduler {storage: *served, connection-string: "${url}"}}`;
    writeFileSync(config, configWith(`${casOver('!lru-storage {size: 64M}')}, ${execution}`));
    const start = async () =>
      new TestClient(JSON.parse(await kiln(['server', 'start', config, '--json']).printed(/\n/)).grpcUrl);
    const replicas = await Promise.all([start(), start()]);
    const command = message(CommandSchema, { arguments: ['true'] });
    const fields = { commandDigest: command.wire, inputRootDigest: blob('').wire };
    const actions = Array.from({ length: scaled(5000, 300) }, (_, n) =>
      message(ActionSchema, { ...fields, salt: Buffer.from(String(n)) }),
    );
    for (const replica of replicas) await replica.put(command, ...actions);

    // Each bot changes replica at every call, and says in a result which action it was given.
    const holders = new Map();
    const finished = new AbortController();
    const working = Array.from({ length: 50 }, async (_, n) => {
      const bot = await TestBot.join(replicas[n % 2]);
      for (let reports = [], calls = n; ; calls++) {
        bot.client = replicas[calls % 2];
        const { leases } = await bot.update(reports, { signal: AbortSignal.any([finished.signal]) });
        reports = leases.map((lease) => {
          const number = Number(Buffer.from(anyUnpack(lease.payload, ActionSchema).salt));
          holders.set(number, [...(holders.get(number) ?? []), bot.session.botId]);
          return completed(lease, { exitCode: number });
        });
      }
    });
    const results = [];
    const submitting = forEachConcurrently(actions.entries(), 400, async ([n, { digest }]) => {
      results[n] = (await executeRemotely(replicas[n % 2].remote, digest)).result;
    });
    await Promise.race([submitting, ...working]).finally(() => finished.abort());
    await Promise.allSettled(working);

    expect(results.map(({ exitCode, executionMetadata }) => [exitCode, [executionMetadata.worker]])).toEqual(
      actions.map((_, n) => [n, holders.get(n)]),
    );
    expect(new Set([...holders.values()].flat()).size).toBe(50);
    const { rows } = await postgres.query(url, 'select stage, attempts, count(*)::int from kiln_jobs group by 1, 2');
    expect(rows).toEqual([{ stage: 4, attempts: 1, count: actions.length }]);
  });

  test('run an action once when it reaches both in the same instant', async () => {
    const url = await postgres.newDatabase();
    const replicas = (await Promise.all([serverOn(url), serverOn(url)])).map(({ client }) => client);
    const [action] = await Promise.all(replicas.map((client) => client.action({ salt: Buffer.from('same') })));
    const requests = await Promise.all(Array.from({ length: 20 }, (_, n) => replicas[n % 2].start(action)));
    const bot = await TestBot.join(replicas[0], { configs: { capacity: '20' } });
    const { leases } = await bot.update();
    expect(leases).toHaveLength(1);
    await bot.finish(leases[0], { exitCode: 3 });
    for (const { done } of requests) expect((await done).result.exitCode).toBe(3);
  });

  test('give a busy bot a job that another transaction held when it looked', async () => {
    const url = await postgres.newDatabase();
    const { client } = await serverOn(url, { clock: new ManualClock() });
    const bot = await TestBot.join(client, { configs: { capacity: '2', 'kiln.hold-updates': 'true' } });
    await client.start(await client.action());
    const [lease] = (await bot.update()).leases;
    await client.start(await client.action());
    const holder = new pg.Client(url);
    await holder.connect();
    await holder.query('begin; select 1 from kiln_jobs where stage = 2 for update');
    const polling = bot.update([active(lease)]);
    await expect
      .poll(async () => (await postgres.query(url, 'select 1 from kiln_jobs where lease_state = 2')).rowCount)
      .toBe(1);
    await holder.end();
    expect((await polling).leases).toHaveLength(2);
  });

  test("cancel a build tool's operation whose call was cancelled while it was down", async () => {
    const clock = new ManualClock();
    const { client, connect } = await serverOn(await postgres.newDatabase(), { clock });
    const bazel = connect({ requestMetadata: { toolDetails: { toolName: 'bazel' } } });
    const updates = bazel.stream(Execution.method.execute, { actionDigest: (await bazel.action()).wire });
    const { name } = (await updates.next()).value;
    await postgres.stop();
    thisTest.defer(postgres.start);
    await updates.return();
    await expect(client.operation(name)).rejects.toEqual(failure(Code.UNAVAILABLE));
    await postgres.start();
    const getMessage = async () => unpackExecuteResponse(await client.operation(name))?.status.message;
    await clock.advanceUntil(expect.poll(getMessage).toContain('its caller stopped waiting'), SECOND / 2);
  });

  test('are UNAVAILABLE while it is down, and then go on by notification, with their leases', async () => {
    const [url, clock] = [await postgres.newDatabase(), new ManualClock()];
    const [first, second] = [await serverOn(url, { clock }), await serverOn(url, { clock })];
    const { name } = await first.client.start(await first.client.action());
    const bot = await TestBot.join(second.client);
    const lease = await bot.take();

    await postgres.stop();
    thisTest.defer(postgres.start);
    await expect(first.client.operation(name)).rejects.toEqual(failure(Code.UNAVAILABLE, 'PostgreSQL'));
    await postgres.start();
    await expect.poll(() => first.client.stage(name)).toBe('EXECUTING');
    await expect.poll(() => bot.finish(lease, { exitCode: 8 })).toBeDefined();
    expect(await first.client.stage(name)).toBe('COMPLETED');

    const polling = bot.update();
    await expect.poll(() => clock.timersBetween(47 * SECOND, 49 * SECOND)).toBe(1);
    await first.client.start(await first.client.action());
    expect((await polling).leases).toHaveLength(1);
    expect([...first.logged, ...second.logged].join()).not.toContain('hunter2');
  });
});
