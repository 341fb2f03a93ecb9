import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { anyUnpack, timestampMs } from '@bufbuild/protobuf/wkt';
import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { HOUR, MINUTE, SECOND } from '../../../src/lib/units.ts';
import { BotStatus, Bots, LeaseState } from '../../../src/protocol/proto/bots.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import {
  ActionSchema,
  ExecutedActionMetadataSchema,
  ExecuteOperationMetadataSchema,
} from '../../../src/protocol/proto/reapi.ts';
import { unpackExecuteMetadata, unpackExecuteResponse } from '../../../src/transport/client/execution-client.ts';
import { failure } from '../../support/blobs.ts';
import { active, completed, TestBot } from '../../support/bot.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';
import { onEachQueue } from '../../support/queues.ts';

onEachQueue((testServer) => {
  const LONG_POLLING = { configs: { capacity: '2', 'kiln.hold-updates': 'true' } };

  async function setUp(flags = {}) {
    const clock = new ManualClock();
    const server = await testServer({ clock, ...flags, limit: { idleTransfer: NEVER, ...flags.limit } });
    const submit = async (spec) => server.client.start(await server.client.action(spec));
    return { ...server, clock, submit, join: (options) => TestBot.join(server.client, options) };
  }

  /** Waits for long polls to block. Each sets a timer for 80% of the one-minute session timeout. */
  const waitForPolls = (clock, polls = 1) =>
    expect.poll(() => clock.timersBetween(47 * SECOND, 49 * SECOND)).toBe(polls);

  describe('a session', () => {
    test('is named after its instance, and says when it expires', async () => {
      const { connect, clock } = await setUp();
      const reply = await new TestBot(connect({ instance: 'a/b' })).create({ status: BotStatus.UNHEALTHY });
      expect(reply.name).toMatch(/^a\/b\/[\da-f-]{36}$/);
      expect(timestampMs(reply.expireTime)).toBe(clock.now() + MINUTE);
    });

    test('that is malformed or unknown is refused, naming the field', async () => {
      const { client, join } = await setUp();
      const refusal = (field) => failure(Code.INVALID_ARGUMENT, field);
      await expect(join({ id: '' })).rejects.toEqual(refusal('bot_id'));
      await expect(join({ configs: { capacity: 'many' } })).rejects.toEqual(refusal('capacity'));
      await expect(client.call(Bots.method.createBotSession, {})).rejects.toEqual(refusal('bot_session'));
      const { session } = await join();
      const update = (name, botSession) => client.call(Bots.method.updateBotSession, { name, botSession });
      await expect(update('/nobody', { botId: 'x' })).rejects.toEqual(refusal('no session'));
      await expect(update(session.name, { ...session, botId: 'other' })).rejects.toEqual(refusal('bot_id'));
      await expect(update(session.name, { ...session, name: '/other' })).rejects.toEqual(refusal('bot_session.name'));
    });

    test('with a known id replaces the old one, and gets its lease at once', async () => {
      const { client, submit, join } = await setUp();
      await submit();
      const old = await join({ id: 'same' });
      const lease = await old.take();
      expect((await new TestBot(client, { id: 'same' }).create()).leases).toMatchObject([{ id: lease.id }]);
      await expect(old.update([active(lease)])).rejects.toEqual(failure(Code.DATA_LOSS, 'same id'));
    });
  });

  describe('a long poll', () => {
    test('is answered by new work, with the whole action', async () => {
      const { client, clock, submit } = await setUp();
      const polling = new TestBot(client).create();
      await waitForPolls(clock);
      await submit({ salt: Buffer.from('this one') });
      const [lease] = (await polling).leases;
      expect(lease.state).toBe(LeaseState.PENDING);
      expect(Buffer.from(anyUnpack(lease.payload, ActionSchema).salt).toString()).toBe('this one');
    });

    test('ends empty before its deadline, and keeps the session alive', async () => {
      const { clock, join } = await setUp({ limit: { sessionTimeout: NEVER } });
      const bot = await join();
      const start = clock.now();
      const polling = bot.update([], { timeoutMs: 100 * SECOND });
      await expect.poll(() => clock.timersBetween(60 * SECOND + 1, 90 * SECOND)).toBe(1);
      clock.advance(90 * SECOND);
      const reply = await polling;
      expect(reply.leases).toEqual([]);
      expect(timestampMs(reply.expireTime)).toBe(start + 90 * SECOND + NEVER);
    });

    test('that overlaps another of the same session is ABORTED, and the first still gets work', async () => {
      const { clock, submit, join } = await setUp();
      const bot = await join();
      const first = bot.update();
      await waitForPolls(clock);
      await expect(bot.update()).rejects.toEqual(failure(Code.ABORTED));
      await submit();
      expect((await first).leases).toHaveLength(1);
    });

    test('that was abandoned leaves the work to others', async () => {
      const { clock, submit, join } = await setUp();
      const [leaver, stayer] = [await join(), await join()];
      const leave = new AbortController();
      const abandoned = leaver.update([], { signal: leave.signal }).catch(() => {});
      const staying = stayer.update();
      await waitForPolls(clock, 2);
      leave.abort();
      await abandoned;
      await waitForPolls(clock);
      await submit();
      expect((await staying).leases).toHaveLength(1);
    });

    test('of many bots gives each job of a burst to one that fits', async () => {
      const { clock, submit, join } = await setUp();
      const pools = Array.from({ length: 20 }, (_, index) => (index % 2 ? 'odd' : 'even'));
      const bots = await Promise.all(pools.map((pool) => join({ properties: { pool } })));
      const polls = bots.map((bot) => bot.update());
      await waitForPolls(clock, 20);
      await Promise.all(pools.map((pool) => submit({ platform: { pool } })));
      const leases = (await Promise.all(polls)).flatMap((reply) => reply.leases);
      expect(leases.map(({ payload }) => anyUnpack(payload, ActionSchema).platform.properties[0].value)).toEqual(pools);
      expect(new Set(leases.map(({ id }) => id)).size).toBe(20);
    });

    test('of a busy Kiln worker brings work and cancellations, and ends at its next call', async () => {
      const { client, clock, submit, join } = await setUp();
      const bot = await join(LONG_POLLING);
      const { name } = await submit();
      const [first] = (await bot.update()).leases;
      const forWork = bot.update([active(first)]);
      await waitForPolls(clock);
      await submit();
      const second = (await forWork).leases[1];
      const forCancellation = bot.update([active(first), active(second)]);
      await waitForPolls(clock);
      await client.call(Operations.method.cancelOperation, { name });
      expect((await forCancellation).leases.map(({ state }) => state)).toEqual([
        LeaseState.CANCELLED,
        LeaseState.ACTIVE,
      ]);
      const superseded = bot.update([active(second)]);
      await waitForPolls(clock);
      expect((await bot.update([completed(second)])).leases).toEqual([]);
      expect((await superseded).leases).toMatchObject([{ id: second.id }]);
    });
  });

  describe('a lease', () => {
    test('is given for each free slot, and may go from PENDING straight to COMPLETED', async () => {
      const { submit, join } = await setUp();
      const bot = await join({ configs: { capacity: '2' } });
      const [{ done }] = [await submit(), await submit(), await submit()];
      const [first, second, ...none] = (await bot.update()).leases;
      expect(none).toEqual([]);
      const { leases } = await bot.update([completed(first, { exitCode: 4 }), active(second)]);
      expect(leases.map(({ id, state }) => [id === second.id, state])).toEqual([
        [true, LeaseState.ACTIVE],
        [false, LeaseState.PENDING],
      ]);
      expect((await done).result.exitCode).toBe(4);
    });

    test("comes with its operation's metadata, and takes the bot's progress", async () => {
      const { client, submit, join } = await setUp();
      const bot = await join();
      const { name, updates } = await submit();
      let trailers;
      const [lease] = (await bot.update([], { onTrailers: (received) => (trailers = received) })).leases;
      await expect.poll(() => trailers).toBeDefined();
      const sent = fromBinary(ExecuteOperationMetadataSchema, trailers.get('executeoperationmetadata-bin')[0]);
      expect(sent.actionDigest).toEqual(unpackExecuteMetadata(updates[0]).actionDigest);
      const progress = create(ExecutedActionMetadataSchema, { executionStartTimestamp: { seconds: 42n } });
      const headers = {
        [`partial-execution-metadata-${lease.id}-bin`]: toBinary(ExecutedActionMetadataSchema, progress),
      };
      await bot.update([active(lease)], { headers });
      expect(
        unpackExecuteMetadata(await client.operation(name)).partialExecutionMetadata.executionStartTimestamp.seconds,
      ).toBe(42n);
    });

    test('whose offer was lost is offered again', async () => {
      const { submit, join } = await setUp({ limit: { attempts: 1 } });
      const bot = await join();
      await submit();
      expect((await bot.update()).leases).toEqual((await bot.update()).leases);
    });

    test('that a terminating bot never started goes to another, and costs no attempt', async () => {
      const { submit, join } = await setUp({ limit: { attempts: 1 } });
      const [leaver, other] = [await join(), await join()];
      await submit();
      const [lease] = (await leaver.update()).leases;
      expect((await leaver.update([], { status: BotStatus.BOT_TERMINATING })).leases).toEqual([]);
      expect((await other.take()).id).toBe(lease.id);
    });

    test.each([
      [
        'fails with INTERNAL',
        (bot, lease) => bot.finish(lease, null, { code: Code.INTERNAL, message: 'disk' }),
        'INTERNAL: disk',
      ],
      ['fails with UNAVAILABLE', (bot, lease) => bot.finish(lease, null, { code: Code.UNAVAILABLE }), 'UNAVAILABLE'],
      ['reports no result', (bot, lease) => bot.finish(lease, null), 'lease.result'],
      ['reports a malformed one', (bot, lease) => bot.finish(lease, { outputFiles: [{}] }), 'output_files[0]'],
      ['forgets it', (bot) => bot.update([], { status: BotStatus.UNHEALTHY }), 'stopped reporting its lease'],
      ['cancels it', (bot, { id }) => bot.update([{ id, state: LeaseState.CANCELLED }]), 'cancelled its lease'],
    ])('whose bot %s is queued again, five times in all', async (_, fail, reason) => {
      const { submit, join } = await setUp();
      const bot = await join();
      const { done } = await submit();
      const ids = new Set();
      for (let attempt = 0; attempt < 5; attempt++) {
        const lease = await bot.take();
        ids.add(lease.id);
        await fail(bot, lease);
      }
      expect(ids.size).toBe(1);
      const { status } = await done;
      expect(status).toEqual(failure(Code.ABORTED, 'attempt 5, its last'));
      expect(status.message).toContain(reason);
    });

    test.each([
      ['dies', {}, MINUTE],
      ['hangs with its session alive', { sessionTimeout: NEVER }, 16 * MINUTE],
    ])('whose bot %s goes to another, and its late result changes nothing', async (_, limit, wait) => {
      const { client, clock, join } = await setUp({ limit });
      const action = await client.action({ timeout: { seconds: 60n } });
      const { name, done } = await client.start(action);
      const stuck = await join();
      const lease = await stuck.take();
      clock.advance(wait);
      await expect.poll(() => client.stage(name)).toBe('QUEUED');
      const other = await join();
      expect((await other.take()).id).toBe(lease.id);

      const late = () => stuck.finish(lease, { stdoutRaw: Buffer.from('late') }).catch(() => {});
      await late();
      expect(await client.stage(name)).toBe('EXECUTING');
      await expect(client.cached(action)).rejects.toEqual(failure(Code.NOT_FOUND));
      await other.finish(lease);
      await late();
      expect((await done).result.stdoutDigest).toBeUndefined();
      expect((await client.cached(action)).stdoutDigest).toBeUndefined();
    });

    test('outlives a restart of the server, however long that took', async () => {
      const before = await setUp();
      const { name, done } = await before.submit();
      const bot = await before.join();
      const lease = await bot.take();
      await before.drain();
      await expect(done).rejects.toEqual(failure(Code.UNAVAILABLE));

      before.clock.advance(5 * HOUR);
      const { client } = await testServer({ clock: before.clock, dataDir: before.dataDir });
      // Each task that runs every second has run once when its timer is set again.
      const tasks = before.clock.timersBetween(SECOND, SECOND);
      before.clock.advance(30 * SECOND);
      await expect.poll(() => before.clock.timersBetween(SECOND, SECOND)).toBeGreaterThanOrEqual(tasks);
      bot.client = client;
      expect((await bot.update([active(lease)])).leases).toMatchObject([{ state: LeaseState.ACTIVE }]);
      await bot.finish(lease, { exitCode: 9 });
      expect(unpackExecuteResponse(await client.operation(name)).result.exitCode).toBe(9);
    });
  });
});
