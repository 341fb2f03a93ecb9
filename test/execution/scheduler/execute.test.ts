import { anyUnpack } from '@bufbuild/protobuf/wkt';
import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { HOUR, SECOND } from '../../../src/lib/units.ts';
import { LeaseState } from '../../../src/protocol/proto/bots.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { ActionSchema, Execution, ExecutionStage_Value as Stage } from '../../../src/protocol/proto/reapi.ts';
import { PreconditionFailureSchema } from '../../../src/protocol/proto/status.ts';
import { unpackExecuteMetadata, unpackExecuteResponse } from '../../../src/transport/client/execution-client.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { active, TestBot } from '../../support/bot.ts';
import { message, missingIn, subjectOf } from '../../support/client.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';
import { onEachQueue } from '../../support/queues.ts';

onEachQueue((testServer) => {
  /** The clock is manual, so all progress in these tests is driven by notifications and not by timers. */
  async function setUp({ bot: botOptions, ...flags } = {}) {
    const clock = new ManualClock();
    const server = await testServer({ clock, ...flags, limit: { idleTransfer: NEVER, ...flags.limit } });
    return { ...server, clock, bot: await TestBot.join(server.client, botOptions) };
  }

  const getSalt = (lease) => Buffer.from(anyUnpack(lease.payload, ActionSchema).salt).toString();
  const cancel = (client, name) => client.call(Operations.method.cancelOperation, { name });

  test('an action goes through its stages, and its result is cached by the time it is done', async () => {
    const { client, bot } = await setUp();
    const action = await client.action();
    const { name, updates, done } = await client.start(action, { inlineStdout: true });
    const lease = await bot.take();
    await expect.poll(() => updates.length).toBeGreaterThan(1);
    await bot.finish(lease, { stdoutRaw: Buffer.from('hello') });
    const response = await done;
    const stages = new Set(updates.map((update) => unpackExecuteMetadata(update).stage));
    expect([...stages]).toEqual([Stage.QUEUED, Stage.EXECUTING, Stage.COMPLETED]);
    expect(response).toMatchObject({
      cachedResult: false,
      result: { executionMetadata: { worker: bot.session.botId } },
    });
    expect(Buffer.from(response.result.stdoutRaw).toString()).toBe('hello');
    expect((await client.cached(action)).stdoutDigest).toEqual(blob('hello').wire);
    expect((await (await client.start(action)).done).cachedResult).toBe(true);

    const again = await collect(client.stream(Execution.method.waitExecution, { name }));
    expect(again.map((operation) => unpackExecuteResponse(operation).result.stdoutDigest)).toEqual([
      blob('hello').wire,
    ]);
  });

  test.each(['/unknown', 'other/00000000-0000-7000-8000-000000000000', '', "'; drop table"])(
    'WaitExecution for %j is NOT_FOUND',
    async (name) => {
      const { client } = await setUp();
      await expect(collect(client.stream(Execution.method.waitExecution, { name }))).rejects.toEqual(
        failure(Code.NOT_FOUND),
      );
    },
  );

  test('a quiet stream gets periodic updates', async () => {
    const { client, clock } = await setUp({ limit: { queueTimeout: NEVER } });
    const { updates } = await client.start(await client.action());
    await clock.advanceUntil(expect.poll(() => updates.length).toBeGreaterThanOrEqual(3), 5 * SECOND);
    expect(updates.map(({ done }) => done)).not.toContain(true);
  });

  test.each([
    ['a non-zero exit', {}, { exitCode: 1 }, {}],
    ['a status that is not OK', {}, { exitCode: 0 }, { code: Code.DEADLINE_EXCEEDED, message: 'slow' }],
    ['do_not_cache', { doNotCache: true }, { exitCode: 0 }, {}],
  ])('%s is reported in the response, and is not cached', async (_, fields, result, status) => {
    const { client, bot } = await setUp();
    const action = await client.action(fields);
    const { updates, done } = await client.start(action);
    await bot.finish(await bot.take(), result, status);
    expect(await done).toMatchObject({ result, status });
    expect(updates.at(-1).result.case).toBe('response');
    await expect(client.cached(action)).rejects.toEqual(failure(Code.NOT_FOUND));
    expect((await client.start(action)).updates[0].done).toBe(false);
  });

  test('skip_cache_lookup runs again and replaces the entry', async () => {
    const { client, bot } = await setUp();
    const action = await client.action();
    for (const text of ['first', 'second']) {
      const { done } = await client.start(action, { skipCacheLookup: true });
      await bot.finish(await bot.take(), { stdoutRaw: Buffer.from(text) });
      expect((await done).cachedResult).toBe(false);
      expect((await client.cached(action)).stdoutDigest).toEqual(blob(text).wire);
    }
  });

  test('the queue is in order of priority, then of age, across platforms', async () => {
    const { client, bot } = await setUp({ bot: { properties: { pool: 'a' } } });
    const queued = [
      ['old', 0],
      ['late', 5],
      ['urgent', -1, { pool: 'a' }],
      ['middle', 0, { pool: 'a' }],
      ['new', 0],
    ];
    for (const [salt, priority, platform] of queued) {
      await client.start(await client.action({ salt: Buffer.from(salt), platform }), { executionPolicy: { priority } });
    }
    const order = [];
    for (const _ of queued) {
      const lease = await bot.take();
      order.push(getSalt(lease));
      await bot.finish(lease);
    }
    expect(order).toEqual(['urgent', 'old', 'middle', 'new', 'late']);
  });

  test('at equal priority builds take turns, so a small one does not wait behind a huge one', async () => {
    const { bot, connect } = await setUp();
    const submit = async (build, count) => {
      const client = connect({ requestMetadata: { toolInvocationId: build } });
      for (let n = 0; n < count; n++) await client.start(await client.action({ salt: Buffer.from(`${build}${n}`) }));
    };
    const order = [];
    const serve = async (count) => {
      for (let n = 0; n < count; n++) {
        const lease = await bot.take();
        order.push(getSalt(lease));
        await bot.finish(lease);
      }
    };
    await submit('huge', 7);
    await serve(3);
    await submit('small', 2);
    await serve(6);
    expect(order.join(' ')).toBe('huge0 huge1 huge2 huge3 small0 huge4 small1 huge5 huge6');
  });

  describe('identical actions', () => {
    const wide = { bot: { configs: { capacity: '50' } } };

    test('that arrive in the same instant run once', async () => {
      const { client, bot } = await setUp(wide);
      const action = await client.action();
      const requests = await Promise.all(Array.from({ length: 20 }, () => client.start(action)));
      const { leases } = await bot.update();
      expect(leases).toHaveLength(1);
      await bot.finish(leases[0], { exitCode: 7 });
      for (const { done } of requests) expect((await done).result.exitCode).toBe(7);
      expect(new Set(requests.map(({ name }) => name)).size).toBe(20);
    });

    test('run separately when they are do_not_cache, or of different instances', async () => {
      const { client, bot, connect } = await setUp(wide);
      const [uncached, shared] = [await client.action({ doNotCache: true }), await client.action()];
      await Promise.all([
        client.start(uncached),
        client.start(uncached),
        client.start(shared),
        connect({ instance: 'b' }).start(shared),
      ]);
      expect((await bot.update()).leases).toHaveLength(4);
    });

    test('take the higher priority', async () => {
      const { client, bot } = await setUp();
      await client.start(await client.action());
      const raised = await client.action({ salt: Buffer.from('raised') });
      await client.start(raised);
      await client.start(raised, { executionPolicy: { priority: -1 } });
      expect(getSalt(await bot.take())).toBe('raised');
    });

    test('are cancelled one by one, and the job is cancelled with the last', async () => {
      const { client, bot } = await setUp();
      const action = await client.action();
      const [first, second] = [await client.start(action), await client.start(action)];
      const lease = await bot.take();
      await cancel(client, first.name);
      expect((await first.done).status.code).toBe(Code.CANCELLED);
      expect(await client.stage(second.name)).toBe('EXECUTING');
      expect((await bot.update([active(lease)])).leases).toMatchObject([{ state: LeaseState.ACTIVE }]);
      await cancel(client, second.name);
      expect((await bot.update([active(lease)])).leases).toMatchObject([{ id: lease.id, state: LeaseState.CANCELLED }]);
      expect(await client.stage((await client.start(action)).name)).toBe('QUEUED');
    });

    test('still give the other its result when one is cancelled', async () => {
      const { client, bot } = await setUp();
      const action = await client.action();
      const [first, second] = [await client.start(action), await client.start(action)];
      await cancel(client, first.name);
      await bot.finish(await bot.take(), { exitCode: 3 });
      expect((await second.done).result.exitCode).toBe(3);
      expect(unpackExecuteResponse(await client.operation(first.name)).status.code).toBe(Code.CANCELLED);
    });
  });

  describe('a request is refused', () => {
    test('with the list of what is missing', async () => {
      const { client } = await setUp();
      const [command, root] = [blob(10), blob(10)];
      const action = message(ActionSchema, { commandDigest: command.wire, inputRootDigest: root.wire });
      for (const missing of [[action], [command, root]]) {
        const refusal = await client.start(action).catch((error) => error);
        expect(refusal.code).toBe(Code.FAILED_PRECONDITION);
        expect(missingIn(refusal)).toEqual(missing.map(subjectOf));
        await client.put(action);
      }
    });

    test.each([
      [{ timeout: { seconds: 7201n } }, 'action-timeout'],
      [{ timeout: { seconds: -1n } }, 'action.timeout'],
      [{ commandDigest: undefined }, 'action.command_digest'],
      [{ args: [] }, 'command.arguments'],
      [{ args: ['a\0b'] }, 'command.arguments'],
      [{ env: { 'A=B': '' } }, 'command.environment_variables'],
      [{ outputs: ['a/../../b'] }, 'command.output_paths'],
      [{ outputs: ['/etc/passwd'] }, 'command.output_paths'],
      [{ command: { workingDirectory: 'a', outputFiles: ['../../b'] } }, 'command.output_files'],
      [{ command: { workingDirectory: '..' } }, 'command.working_directory'],
      [{ command: { outputNodeProperties: ['colour'] } }, 'command.output_node_properties'],
      [{ platform: { key: 'v'.repeat(3000) } }, 'action.platform'],
    ])('for a fault %# in $1', async (spec, field) => {
      const { client } = await setUp();
      await expect(client.start(await client.action(spec))).rejects.toEqual(failure(Code.INVALID_ARGUMENT, field));
    });

    test('while the queue is full', async () => {
      const { client, bot } = await setUp({ limit: { queueLength: 2 } });
      const start = async () => client.start(await client.action());
      await Promise.all([start(), start()]);
      await expect(start()).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, 'queue-length'));
      await bot.take();
      expect((await start()).updates[0].done).toBe(false);
    });
  });

  describe('a platform', () => {
    const properties = { OSFamily: 'linux', gpu: ['a100', 'h100'] };

    test.each([
      ['in the action', { platform: { gpu: 'h100', OSFamily: 'linux' } }, true],
      ['in the command', { command: { platform: { properties: [{ name: 'gpu', value: 'a100' }] } } }, true],
      ['that only sets the network', { platform: { network: 'on' } }, true],
      [
        'in the command, with another value',
        { command: { platform: { properties: [{ name: 'gpu', value: 't4' }] } } },
        false,
      ],
      ['that Kiln knows, in another case', { platform: { osfamily: 'LINUX' } }, true],
      ['that Kiln does not know, in another case', { platform: { gpu: 'H100' } }, false],
    ])('%s fits: $2', async (_, spec, fits) => {
      const { client, bot } = await setUp({ bot: { properties } });
      await client.start(await client.action({ ...spec, salt: Buffer.from('picky') }));
      await client.start(await client.action({ salt: Buffer.from('any') }));
      expect(getSalt(await bot.take())).toBe(fits ? 'picky' : 'any');
    });

    test('that no worker offers is named in the operation and the log, and fails at the queue timeout', async () => {
      const { client, clock, logged } = await setUp({ bot: { properties }, limit: { sessionTimeout: NEVER } });
      const { updates, done } = await client.start(await client.action({ platform: { OSFamily: 'linux', gpu: 't4' } }));
      const [detail] = unpackExecuteMetadata(updates[0]).partialExecutionMetadata.auxiliaryMetadata;
      expect(anyUnpack(detail, PreconditionFailureSchema).violations).toMatchObject([
        { type: 'NO_WORKER', subject: 'gpu=t4' },
      ]);
      clock.advance(10 * SECOND);
      await expect.poll(() => logged).toContain('queued actions cannot run: no worker offers "gpu=t4"');
      const { status } = await clock.advanceUntil(done, HOUR / 4);
      expect(status).toEqual(failure(Code.FAILED_PRECONDITION, /no worker offers "gpu=t4".*queue-timeout/));
    });

    test('whose workers are all busy fails at the queue timeout too, with that reason', async () => {
      const { client, clock } = await setUp({ limit: { sessionTimeout: NEVER } });
      const { done } = await client.start(await client.action());
      expect((await clock.advanceUntil(done, HOUR / 4)).status).toEqual(failure(Code.RESOURCE_EXHAUSTED, 'busy'));
    });
  });
});
