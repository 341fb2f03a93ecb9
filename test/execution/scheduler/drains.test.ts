import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { BotStatus } from '../../../src/protocol/proto/bots.ts';
import { Workers } from '../../../src/protocol/proto/workers.ts';
import { failure } from '../../support/blobs.ts';
import { active, completed, TestBot } from '../../support/bot.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';
import { onEachDatabase, serverOn } from '../../support/databases.ts';
import { request, scrape } from '../../support/http.ts';
import { kiln } from '../../support/processes.ts';
import { thisTest } from '../../support/scope.ts';
import { testServer as sqliteServer } from '../../support/server.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const drain = (client, name) => client.call(Workers.method.drainWorker, { name });
const undrain = (client, name) => client.call(Workers.method.undrainWorker, { name });
const submit = async (client) => client.start(await client.action());
const getPool = async ({ httpUrl }) => JSON.parse((await request(`${httpUrl}/api/cluster`)).text).pools[0];
/** Waits for long polls to block. Each sets a timer for 80% of the one-minute session timeout. */
const waitForPolls = (clock, polls) => expect.poll(() => clock.timersBetween(47 * SECOND, 49 * SECOND)).toBe(polls);

onEachDatabase((testServer) => {
  describe('a drained worker', () => {
    test('finishes its action and gets no other, and the job that waits for it says so', async () => {
      const server = await testServer();
      const { client } = server;
      const first = await submit(client);
      const bot = await TestBot.join(client, { id: 'w', configs: { capacity: '2' } });
      const lease = await bot.take();
      expect(await drain(client, 'w')).toMatchObject({ connected: true, running: 1, drainedBy: '127.0.0.1' });
      const second = await submit(client);
      expect((await bot.update([active(lease)])).leases).toHaveLength(1);

      const reason = 'every worker that could run it is drained';
      expect(Buffer.from(second.updates[0].metadata.value).toString()).toContain(reason);
      expect(await getPool(server)).toMatchObject({
        slots: 0,
        runningCount: 1,
        queued: [{ detail: reason }],
        workers: [{ id: 'w', busy: 1, drain: { by: '127.0.0.1' } }],
      });
      const gauges = Object.entries(await scrape(server)).filter(([name]) => /^kiln_worker(s|_slots)/.test(name));
      expect(Object.fromEntries(gauges.map(([name, value]) => [name.replace(/\{.*/, ''), value]))).toEqual({
        kiln_workers: 1,
        kiln_workers_drained: 1,
        kiln_worker_slots: 0,
      });

      expect((await bot.update([completed(lease)])).leases).toEqual([]);
      expect((await first.done).result.exitCode).toBe(0);
      const poll = bot.update();
      await undrain(client, 'w');
      expect((await poll).leases).toHaveLength(1);
    });

    test('does not use up the wake-up that another worker needs', async () => {
      const clock = new ManualClock();
      const { client } = await testServer({ clock, limit: { idleTransfer: NEVER } });
      const drained = await TestBot.join(client, { id: 'w' });
      const other = await TestBot.join(client);
      drained.update().catch(() => {});
      await waitForPolls(clock, 1);
      const poll = other.update();
      await waitForPolls(clock, 2);
      await drain(client, 'w');
      await submit(client);
      expect((await poll).leases).toHaveLength(1);
    });

    test("stays drained in a new session after a restart, and fails no build tool's action early", async () => {
      const before = await testServer();
      await TestBot.join(before.client, { id: 'w' });
      await drain(before.client, 'w');
      await before.drain();

      const clock = new ManualClock();
      const limit = { idleTransfer: NEVER, sessionTimeout: NEVER, queueTimeout: 200 * SECOND };
      const server = await testServer({ dataDir: before.dataDir, clock, limit });
      const client = server.connect({ requestMetadata: { toolDetails: { toolName: 'bazel' } } });
      const { done } = await submit(client);
      const bot = await TestBot.join(client, { id: 'w' });
      expect((await bot.update([completed({ id: 'gone' })])).leases).toEqual([]);
      expect((await clock.advanceUntil(done, 5 * SECOND)).status).toEqual(
        failure(Code.FAILED_PRECONDITION, 'is drained, so the action reached the queue timeout'),
      );
    });

    test('is listed after it leaves, until it is undrained', async () => {
      const server = await testServer();
      const { client } = server;
      const bot = await TestBot.join(client, { id: 'w' });
      await drain(client, 'w');
      await bot.update([], { status: BotStatus.BOT_TERMINATING });
      expect((await client.call(Workers.method.listWorkers, {})).workers).toMatchObject([
        { name: 'w', connected: false },
      ]);
      expect(await getPool(server)).toMatchObject({ workers: [], absentDrained: [{ id: 'w' }] });
      await undrain(client, 'w');
      expect((await client.call(Workers.method.listWorkers, {})).workers).toEqual([]);
      for (const name of ['typo', '', 'a\0b']) {
        for (const method of [Workers.method.drainWorker, Workers.method.undrainWorker, Workers.method.getWorker]) {
          await expect(client.call(method, { name })).rejects.toEqual(failure(Code.NOT_FOUND, 'kiln worker list'));
        }
      }
    });
  });
});

describeWith(['PostgreSQL'], 'two replicas', () => {
  test('both honour a drain, and both see it undone', async () => {
    const url = await (await startPostgres(thisTest)).newDatabase();
    const one = await serverOn(url);
    const two = await serverOn(url);
    const bot = await TestBot.join(two.client, { id: 'w' });
    await drain(one.client, 'w');
    await submit(one.client);
    expect((await bot.update([completed({ id: 'gone' })])).leases).toEqual([]);
    const poll = bot.update();
    await undrain(one.client, 'w');
    expect((await poll).leases).toHaveLength(1);
  });
});

test('kiln worker drains, waits, lists and undrains', async () => {
  const { client, grpcUrl } = await sqliteServer();
  const run = (...args) => kiln(['worker', ...args, '--remote', grpcUrl]);
  await submit(client);
  const bot = await TestBot.join(client, { id: 'w' });
  const lease = await bot.take();

  const waiting = run('drain', 'w', '--wait');
  await waiting.printed(/Waiting for 1 action/, 'stderr');
  const [list, impatient, mistyped] = await Promise.all(
    [run('list'), run('drain', 'w', '--wait-timeout', '1ms'), run('drian', 'w')].map(({ exited }) => exited),
  );
  expect(list.stdout).toMatch(/^w +draining +1 +1 +\S+ by 127.0.0.1$/m);
  expect(impatient).toMatchObject({ code: 1, stderr: expect.stringContaining('still runs 1 action') });
  expect(mistyped.code).toBe(1);
  await bot.finish(lease);
  expect(await waiting.exited).toMatchObject({ code: 0, stdout: 'w is drained and idle.\n' });
  expect(JSON.parse((await run('undrain', 'w', '--json').exited).stdout)).toMatchObject({ name: 'w', connected: true });
});
