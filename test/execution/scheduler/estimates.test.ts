import { anyUnpack } from '@bufbuild/protobuf/wkt';
import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { GiB, SECOND } from '../../../src/lib/units.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { ActionSchema } from '../../../src/protocol/proto/reapi.ts';
import { failure } from '../../support/blobs.ts';
import { active, completed, TestBot } from '../../support/bot.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';
import { onEachQueue } from '../../support/queues.ts';

onEachQueue((testServer) => {
  async function setUp() {
    const clock = new ManualClock();
    const { client } = await testServer({ clock, limit: { idleTransfer: NEVER } });
    const submit = async (name, platform) => client.start(await client.action({ platform, salt: Buffer.from(name) }));
    const join = (slots, properties) => {
      const configs = { capacity: String(slots), 'kiln.memory-bytes': String(8 * GiB), 'kiln.hold-updates': 'true' };
      return TestBot.join(client, { configs, properties });
    };
    /** Waits for long polls to block. Each sets a timer for 80% of the one-minute session timeout. */
    const waitForPolls = (polls) => expect.poll(() => clock.timersBetween(47 * SECOND, 49 * SECOND)).toBe(polls);
    return { client, submit, join, waitForPolls };
  }

  const getOffers = ({ leases }) => leases.filter(({ payload }) => payload);
  const getOfferedNames = (reply) =>
    getOffers(reply).map(({ payload }) => Buffer.from(anyUnpack(payload, ActionSchema).salt).toString());

  describe('estimates', () => {
    test('decide how many actions fit in 6 slots and 8 GiB', async () => {
      const { submit, join } = await setUp();
      for (const [platform, count] of [
        [{ EstimatedCPU: '1200m' }, 5],
        [{ EstimatedCPU: '0.5' }, 6],
        [{ EstimatedMemory: '4GB' }, 2],
        [{ EstimatedComputeUnits: '1' }, 3],
        [{ EstimatedComputeUnits: '3', EstimatedMemory: '1M' }, 2],
      ]) {
        const pool = JSON.stringify(platform);
        await Promise.all(Array.from({ length: count + 1 }, (_, n) => submit(`job ${n}`, { ...platform, pool })));
        expect((await (await join(6, { pool })).update()).leases, pool).toHaveLength(count);
      }
    });

    test('keep small actions from overtaking a large one', async () => {
      const { submit, join } = await setUp();
      for (const [name, platform] of [['a'], ['b'], ['large', { EstimatedCPU: '3' }], ['c']])
        await submit(name, platform);
      const bot = await join(3);
      const first = await bot.update();
      expect(getOfferedNames(first)).toEqual(['a', 'b']);
      const [a, b] = first.leases;
      expect(getOfferedNames(await bot.update([completed(a), active(b)]))).toEqual([]);
      const third = await bot.update([completed(b)]);
      expect(getOfferedNames(third)).toEqual(['large']);
      expect(getOfferedNames(await bot.update(third.leases.map((lease) => completed(lease))))).toEqual(['c']);
    });

    test.each(['taken by another', 'cancelled'])(
      'free a worker once the action that it reserves capacity for is %s',
      async (how) => {
        const { client, submit, join, waitForPolls } = await setUp();
        await submit('running');
        const large = await submit('large', { EstimatedCPU: '2' });
        await submit('small');
        const bot = await join(2);
        const poll = bot.update((await bot.update()).leases.map(active));
        await waitForPolls(1);
        if (how === 'cancelled') await client.call(Operations.method.cancelOperation, { name: large.name });
        else expect(getOfferedNames(await (await join(2)).update())).toEqual(['large']);
        expect(getOfferedNames(await poll)).toEqual(['small']);
      },
    );

    test('do not let a full worker use up the wake-up that a free one needs', async () => {
      const { submit, join, waitForPolls } = await setUp();
      await submit('running', { EstimatedMemory: '7G' });
      const [crowded, free] = [await join(2), await join(2)];
      crowded.update((await crowded.update()).leases.map(active)).catch(() => {});
      await waitForPolls(1);
      const poll = free.update();
      await waitForPolls(2);
      await submit('next', { EstimatedMemory: '2G' });
      expect(getOfferedNames(await poll)).toEqual(['next']);
    });

    test('are refused if malformed, and are ignored for a bot that reports no size', async () => {
      const { client, submit } = await setUp();
      await expect(submit('bad', { EstimatedMemory: 'lots' })).rejects.toEqual(
        failure(Code.INVALID_ARGUMENT, 'EstimatedMemory'),
      );
      await submit('huge', { EstimatedCPU: '16' });
      expect(getOfferedNames(await (await TestBot.join(client)).update())).toEqual(['huge']);
    });
  });
});
