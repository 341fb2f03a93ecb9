import { durationFromMs } from '@bufbuild/protobuf/wkt';
import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { DAY, GiB, MINUTE, MiB, SECOND } from '../../../src/lib/units.ts';
import { BotStatus } from '../../../src/protocol/proto/bots.ts';
import { packResourceUsage } from '../../../src/protocol/resource-usage.ts';
import { active, completed } from '../../support/bot.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { request } from '../../support/http.ts';
import { connectPlacement, getOfferedNames, startPlacementServer } from './placement.ts';

const LINK = { outputs: ['bin/app'] };

onEachDatabase((testServer) => {
  async function setUp(limit) {
    const server = connectPlacement(await startPlacementServer(testServer, { limit }));
    const { submit, join, httpUrl } = server;
    let runs = 0;
    /** Runs a new version of an action with the given usage. Returns the size that the action's page showed for it. */
    async function run({ memory, cpus = 1, ms = 10 * SECOND, exitCode = 0, code = Code.OK }, spec = LINK) {
      const platform = { ...server.platform, ...spec.platform };
      const action = await server.client.action({ ...spec, platform, inputs: { source: `version ${runs++}` } });
      const { name, done } = await server.client.start(action);
      const bot = await join(64, 1024 * GiB);
      const [lease] = (await bot.update()).leases;
      const usage = { peakMemoryBytes: memory, userTimeMs: cpus * ms, systemTimeMs: 0 };
      const auxiliaryMetadata = memory ? [packResourceUsage(usage)] : [];
      const executionMetadata = { virtualExecutionDuration: durationFromMs(ms), auxiliaryMetadata };
      const report = completed(lease, { exitCode, executionMetadata }, { code });
      await bot.update([report], { status: BotStatus.BOT_TERMINATING });
      await done;
      const query = `digest=${action.digest.hash}/${action.digest.size}&operation=${name.split('/').at(-1)}`;
      return JSON.parse((await request(`${httpUrl}/api/action?${query}`)).text).execution.size;
    }
    const submitAll = async (...jobs) => {
      for (const [name, spec] of jobs) await submit(name, spec);
    };
    return { ...server, run, submitAll };
  }

  describe("an action's history", () => {
    test('gives each run the size that the run before it showed', async () => {
      const { run } = await setUp();
      let expected;
      for (const [usage, cpus, memoryBytes] of [
        [{ memory: 100 * MiB, cpus: 1.5 }],
        [{ memory: 100 * MiB, cpus: 8, ms: 500 }],
        [{ memory: 2.5 * GiB, cpus: 3.8 }, 4, 3 * GiB],
        // These runs measured nothing, timed out, failed early, or were killed for memory.
        [{}, 4, 3 * GiB],
        [{ memory: MiB, code: Code.DEADLINE_EXCEEDED }, 4, 3 * GiB],
        [{ memory: MiB, exitCode: 1 }, 2, 1.5 * GiB],
        [{ memory: MiB, exitCode: 137 }, 2, 1.5 * GiB],
        [{ memory: 2 * GiB, code: Code.FAILED_PRECONDITION }, 2, 4 * GiB],
        [{ memory: 2 ** 60, cpus: 1e6 }, 1024, 4096 * GiB],
        [{ memory: 100 * MiB }],
        [{ memory: 100 * MiB }],
      ]) {
        expect(await run(usage), JSON.stringify(usage)).toEqual(expected);
        expected = cpus && { cpus, memoryBytes, source: 'history' };
      }
    });

    test('is not used for another action or against an estimate, and expires', async () => {
      const { run, clock } = await setUp();
      await run({ memory: 3 * GiB });
      expect(await run({ memory: MiB }, { outputs: ['bin/other'] })).toBeUndefined();
      expect(await run({ memory: MiB }, { ...LINK, platform: { EstimatedCPU: '1' } })).toBeUndefined();
      await run({ memory: 3 * GiB }, {});
      expect(await run({ memory: MiB }, {})).toBeUndefined();
      expect(await run({})).toMatchObject({ memoryBytes: 3 * GiB });
      clock.advance(31 * DAY);
      await expect.poll(() => run({})).toBeUndefined();
    });

    test('decides what runs together, but holds a job back for at most two minutes', async () => {
      const { run, submitAll, join, clock, httpUrl } = await setUp();
      await run({ memory: 3 * GiB });
      await submitAll(['a', LINK], ['b', LINK], ['c', LINK], ['small']);
      const bot = await join(4);
      const first = await bot.update();
      expect(getOfferedNames(first)).toEqual(['a', 'b']);
      const { queued } = JSON.parse((await request(`${httpUrl}/api/cluster`)).text).pools[0];
      expect(queued[0].detail).toBe('waiting for 1 slot and 3 GiB of memory, which it needed when it last ran');
      clock.advance(2 * MINUTE);
      expect(getOfferedNames(await bot.update(first.leases.map(active)))).toEqual(['c']);
    });

    test('never makes a job wait for CPUs, but counts them once it runs', async () => {
      const { run, submitAll, join } = await setUp();
      await run({ memory: MiB, cpus: 8 });
      await submitAll(['long'], ['wide', LINK], ['small']);
      expect(getOfferedNames(await (await join(8)).update())).toEqual(['long', 'wide']);
    });

    test('does not add up the waits of jobs that were queued together', async () => {
      const { run, submitAll, join, clock } = await setUp();
      await run({ memory: 5 * GiB });
      await submitAll(['a', LINK], ['b', LINK], ['c', LINK]);
      const bot = await join(4);
      const held = (await bot.update()).leases.map(active);
      clock.advance(2 * MINUTE);
      const { leases } = await bot.update(held);
      expect(getOfferedNames({ leases })).toEqual(['b']);
      expect(getOfferedNames(await bot.update([...held, completed(leases.at(-1))]))).toEqual(['c']);
    });

    test('wakes an idle large worker when another has no room and a small one leaves the job', async () => {
      const { run, submit, join, waitForPolls } = await setUp();
      await run({ memory: 20 * GiB });
      await submit('first', LINK);
      const busy = await join(2, 32 * GiB);
      busy.update((await busy.update()).leases.map(active)).catch(() => {});
      await waitForPolls(1);
      (await join(1)).update().catch(() => {});
      await waitForPolls(2);
      const idlePoll = (await join(1, 32 * GiB)).update();
      await waitForPolls(3);
      await submit('second', LINK);
      expect(getOfferedNames(await idlePoll)).toEqual(['second']);
    });

    test('runs a job that is too large for every worker alone', async () => {
      const { run, submitAll, join } = await setUp();
      await run({ memory: 100 * GiB, cpus: 32 });
      await submitAll(['huge', LINK], ['small']);
      const bot = await join(4);
      const first = await bot.update();
      expect(getOfferedNames(first)).toEqual(['huge']);
      expect(getOfferedNames(await bot.update([completed(first.leases[0])]))).toEqual(['small']);
    });

    test('leaves a job to a larger worker, unless that one does not take it in time', async () => {
      const { run, submit, submitAll, join, clock, waitForPolls } = await setUp({ queueTimeout: MINUTE });
      await run({ memory: 12 * GiB });
      const small = await join(1);
      const large = await join(1, 32 * GiB);
      const smallPoll = small.update();
      await waitForPolls(1);
      const largePoll = large.update();
      await waitForPolls(2);
      await submit('first', LINK);
      expect(getOfferedNames(await largePoll)).toEqual(['first']);

      await submitAll(['second', LINK], ['ordinary']);
      const reply = await smallPoll;
      expect(getOfferedNames(reply)).toEqual(['ordinary']);
      clock.advance(30 * SECOND);
      expect(getOfferedNames(await small.update([completed(reply.leases[0])]))).toEqual(['second']);
    });
  });
});
