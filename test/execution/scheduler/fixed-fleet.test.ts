import { describe, expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { Code } from '../../../src/lib/errors.ts';
import { GiB, SECOND } from '../../../src/lib/units.ts';
import { BotStatus, LeaseState } from '../../../src/protocol/proto/bots.ts';
import { Workers } from '../../../src/protocol/proto/workers.ts';
import { failure } from '../../support/blobs.ts';
import { active, completed, TestBot } from '../../support/bot.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const LIMITS = { idleTransfer: NEVER, sessionTimeout: NEVER };

async function setUp(startServer, options) {
  const clock = new ManualClock();
  const { client, connect } = await startServer({ clock, limit: LIMITS, ...options });
  const bazel = connect({ requestMetadata: { toolDetails: { toolName: 'bazel' } } });
  const submit = async (platform, caller = bazel) => caller.start(await caller.action({ platform }));
  const join = (slots, properties, id, memory = 8 * GiB) =>
    TestBot.join(client, {
      id,
      properties,
      configs: { capacity: String(slots), 'kiln.memory-bytes': String(memory) },
    });
  const waitForStatus = async ({ done }) => (await clock.advanceUntil(done, 2 * SECOND)).status;
  const isDone = async ({ name }) => (await client.operation(name)).done;
  return { client, clock, submit, join, waitForStatus, isDone };
}

/** Returns the leases that a bot is offered now. An update that reports an ended lease is answered without waiting. */
async function poll(bot, held = []) {
  const { leases } = await bot.update([{ id: 'old', state: LeaseState.CANCELLED }, ...held]);
  return leases.filter(({ payload }) => payload);
}

const leave = (bot) => bot.update([], { status: BotStatus.BOT_TERMINATING });

onEachDatabase((startServer) => {
  describe('a fixed fleet', () => {
    test('runs a job whose CPU estimate is too large alone on the largest worker that has its properties', async () => {
      const { submit, join } = await setUp(startServer);
      const [small, large] = [await join(2, { disk: 'ssd' }), await join(4, { disk: 'ssd' })];
      await join(8);
      await submit({ EstimatedComputeUnits: '16', disk: 'ssd' });
      expect(await poll(small)).toEqual([]);
      await submit({ disk: 'ssd' });
      const leases = await poll(large);
      expect(leases).toHaveLength(1);
      expect(await poll(large, leases.map(active))).toEqual([]);
      expect(await poll(large, [completed(leases[0])])).toHaveLength(1);
    });

    test('does so too for a job that was queued before any worker joined', async () => {
      const { clock, submit, join } = await setUp(startServer);
      await submit({ 'min-cores': '16' });
      const bot = await join(4);
      expect((await clock.advanceUntil(bot.update(), SECOND)).leases).toHaveLength(1);
    });

    test("fails a build tool's job that no worker fits, and names the flag that fixes it", async () => {
      const { client, submit, join, waitForStatus, isDone } = await setUp(startServer);
      await join(4);
      const polled = await submit({ gpu: 't4' }, client);
      const [gpu, memory] = [await submit({ gpu: 't4', Pool: 'default' }), await submit({ EstimatedMemory: '9G' })];
      const shared = await submit({ gpu: 't4' });
      const flags = /no worker offers "gpu=t4": .*--platform "gpu=t4".*--ignore-property "gpu".*no-worker-timeout/;
      expect(await waitForStatus(gpu)).toEqual(failure(Code.FAILED_PRECONDITION, flags));
      expect(await waitForStatus(memory)).toEqual(failure(Code.FAILED_PRECONDITION, /EstimatedMemory.*--memory/));
      expect((await waitForStatus(shared)).code).toBe(Code.FAILED_PRECONDITION);
      expect(await isDone(polled)).toBe(false);
    });

    test('does not take a drained worker for the largest, and keeps the jobs that need its properties', async () => {
      const { client, submit, join, waitForStatus, isDone } = await setUp(startServer);
      const small = await join(1);
      await join(4, { Pool: 'gpu' }, 'drained', 64 * GiB);
      await client.call(Workers.method.drainWorker, { name: 'drained' });
      const waiting = await submit({ Pool: 'gpu' });
      const large = await submit({ EstimatedCPU: '4', EstimatedMemory: '60G' });
      expect(await poll(small)).toEqual([]);
      await submit({ EstimatedCPU: '3' });
      expect(await poll(small)).toHaveLength(1);
      await waitForStatus(await submit({ Pool: 'other' }));
      expect([await isDone(waiting), await isDone(large)]).toEqual([false, false]);
    });

    test('neither fails nor shrinks the jobs of a worker that may be restarting', async () => {
      const { submit, join, waitForStatus, isDone } = await setUp(startServer);
      const small = await join(1);
      await leave(await join(4, { Pool: 'gpu' }, 'restarting'));
      const waiting = [await submit({ Pool: 'gpu' }), await submit({ EstimatedCPU: '3' })];
      await waitForStatus(await submit({ Pool: 'other' }));
      expect([await isDone(waiting[0]), await isDone(waiting[1]), await poll(small)]).toEqual([false, false, []]);
      // The worker comes back without its pool, which leaves nothing to wait for.
      expect(await poll(await join(4, {}, 'restarting'))).toHaveLength(1);
      expect(await waitForStatus(waiting[0])).toEqual(failure(Code.FAILED_PRECONDITION, 'Pool=gpu'));
    });
  });
});

describe('a job that no worker fits waits for the queue timeout', () => {
  const limit = { ...LIMITS, queueTimeout: 90 * SECOND };

  test('while no worker is connected', async () => {
    const { submit, join, waitForStatus } = await setUp(testServer, { limit });
    await join(1, { 'kiln.runner': 'true' });
    expect(await waitForStatus(await submit({ gpu: 't4' }))).toEqual(
      failure(Code.FAILED_PRECONDITION, 'queue-timeout'),
    );
  });

  test('in a configured fleet, and blocks no other job', async () => {
    const flags = { port: 0, httpPort: 0, slots: 0, runnerSlots: 0, dataDir: tempDir() };
    const config = formatDefaultConfig(flags).replace('fixed-fleet: true', '');
    const { submit, join, waitForStatus } = await setUp(testServer, { config, limit });
    const bot = await join(4);
    const [huge, gpu] = [await submit({ EstimatedCPU: '16' }), await submit({ gpu: 't4' })];
    await submit({});
    expect(await poll(bot)).toHaveLength(1);
    const why = 'no worker is large enough for an estimate of 16 slots; the nearest has 4 slots and 8 GiB of memory';
    expect(Buffer.from(huge.updates[0].metadata.value).toString()).toContain(why);
    expect(await waitForStatus(huge)).toEqual(failure(Code.FAILED_PRECONDITION, why));
    expect(await waitForStatus(gpu)).toEqual(failure(Code.FAILED_PRECONDITION, 'queue-timeout'));
  });
});

test("the server's --ignore-property applies to every worker, and to estimates", async () => {
  const { submit, join } = await setUp(testServer, { ignoreProperty: ['gpu', 'label:*', 'EstimatedMemory'] });
  await submit({ gpu: 't4', 'label:team': 'web', 'min-mem': '1T' });
  expect(await poll(await join(1))).toHaveLength(1);
});
