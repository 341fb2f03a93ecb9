import { beforeAll, describe, expect, test } from 'vitest';
import { KiB, MINUTE, SECOND } from '../../../src/lib/units.ts';
import { active, completed } from '../../support/bot.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';
import { connectPlacement, getOfferedNames, startPlacementServer } from './placement.ts';

const withTool = (key) => ({ platform: { persistentWorkerKey: key } });

onEachDatabase((testServer) => {
  const scope = suiteScope();
  let shared;
  beforeAll(async () => {
    shared = await startPlacementServer(testServer, { scope });
  });

  async function setUp() {
    const server = connectPlacement(shared);
    const leaving = new AbortController();
    thisTest.defer(() => {
      leaving.abort();
      return server.waitForPolls(0);
    });
    /** Joins a bot that has run one action. */
    async function joinWarm(spec, slots = 1) {
      const bot = await server.join(slots);
      await server.submit('earlier', spec);
      await bot.finish((await bot.update()).leases[0]);
      return bot;
    }
    /** Starts each bot's long poll in turn, so that the first is next in line. */
    async function startPolls(...calls) {
      const polls = [];
      for (const [bot, leases] of calls) {
        const poll = bot.update(leases, { signal: leaving.signal });
        poll.catch(() => {});
        await server.waitForPolls(polls.push(poll));
      }
      return polls;
    }
    return { ...server, joinWarm, startPolls };
  }

  /** Returns the name of the first job that is offered, after the index of the poll that got it. */
  const getFirstOffer = (polls) =>
    Promise.race(polls.map(async (poll, index) => [index, ...getOfferedNames(await poll)]));

  /** Lets a bot with one slot run this many jobs, one after another, and returns their names. */
  async function runInTurn(bot, count, afterEach = () => {}) {
    const names = [];
    for (let ended = []; names.length < count; afterEach()) {
      const reply = await bot.update(ended);
      names.push(...getOfferedNames(reply));
      ended = reply.leases.map((lease) => completed(lease));
    }
    return names;
  }

  describe('on an idle fleet, a job', () => {
    const large = 'x'.repeat(256 * KiB);
    test.each([
      ['its persistent worker', withTool('javac'), withTool('javac')],
      ['its previous version', { outputs: ['a.o'], inputs: { a: '1' } }, { outputs: ['a.o'], inputs: { a: '2' } }],
      ['a directory of its inputs', { inputs: { sdk: { cc: 'cc' }, a: '' } }, { inputs: { sdk: { cc: 'cc' }, b: '' } }],
      ['a large input', { inputs: { large, a: '' } }, { inputs: { large, b: '' } }],
    ])('goes to the worker that has %s', async (_, earlier, later) => {
      const { joinWarm, join, startPolls, submit } = await setUp();
      const warm = await joinWarm(earlier);
      const polls = await startPolls([await join(1)], [warm]);
      await submit('later', later);
      expect(await getFirstOffer(polls)).toEqual([1, 'later']);
    });

    test('goes to a cold worker at once if the warm one is full, or much busier', async () => {
      const { joinWarm, join, startPolls, submit } = await setUp();
      const warm = await joinWarm(withTool('javac'), 4);
      for (const name of ['a', 'b', 'c']) await submit(name, withTool('javac'));
      const running = (await warm.update()).leases.map(active);
      const polls = await startPolls([await join(1)], [warm, running]);
      await submit('d', withTool('javac'));
      expect(await getFirstOffer(polls)).toEqual([0, 'd']);
    });

    test('waits for a worker that is between two calls, but only for a moment', async () => {
      const { join, startPolls, submit, clock } = await setUp();
      const warm = await join(1);
      await submit('a', withTool('javac'));
      const [a] = (await warm.update()).leases;
      const [coldPoll] = await startPolls([await join(1)]);
      await warm.update([completed(a)]);
      await submit('b', withTool('javac'));
      const reply = await warm.update();
      expect(getOfferedNames(reply)).toEqual(['b']);

      await warm.update([completed(reply.leases[0])]);
      await submit('c', withTool('javac'));
      expect(getOfferedNames(await clock.advanceUntil(coldPoll, 50))).toEqual(['c']);
    });

    test('does not prefer a worker whose persistent worker has timed out', async () => {
      const { joinWarm, join, startPolls, submit, clock } = await setUp();
      const warm = await joinWarm(withTool('javac'));
      clock.advance(10 * MINUTE);
      const polls = await startPolls([await join(1)], [warm]);
      await submit('later', withTool('javac'));
      expect(await getFirstOffer(polls)).toEqual([0, 'later']);
    });
  });

  describe('under a long queue, a worker', () => {
    async function setUpQueue(javaJobs, request) {
      const server = await setUp();
      await server.joinWarm(withTool('scalac'));
      const java = await server.joinWarm(withTool('javac'));
      await server.submit('scala', withTool('scalac'), request);
      const names = Array.from({ length: javaJobs }, (_, index) => `java ${index}`);
      for (const name of names) await server.submit(name, withTool('javac'));
      return { ...server, java, names };
    }

    test("takes its own tool's jobs first, and then another's rather than stay idle", async () => {
      const { java, names } = await setUpQueue(2);
      expect(await runInTurn(java, 3)).toEqual([...names, 'scala']);
    });

    test('passes over a job at most 16 times', async () => {
      const { java, names } = await setUpQueue(17);
      expect(await runInTurn(java, 17)).toEqual([...names.slice(0, 16), 'scala']);
    });

    test('passes over a job for at most 5 seconds', async () => {
      const { java, clock } = await setUpQueue(3);
      expect(await runInTurn(java, 3, () => clock.advance(3 * SECOND))).toEqual(['java 0', 'java 1', 'scala']);
    });

    test('never passes over a job of higher priority', async () => {
      const { java } = await setUpQueue(1, { executionPolicy: { priority: -1 } });
      expect(await runInTurn(java, 2)).toEqual(['scala', 'java 0']);
    });
  });
});
