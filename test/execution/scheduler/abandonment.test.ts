import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { HOUR, MINUTE, SECOND } from '../../../src/lib/units.ts';
import { LeaseState } from '../../../src/protocol/proto/bots.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { Execution } from '../../../src/protocol/proto/reapi.ts';
import { unpackExecuteResponse } from '../../../src/transport/client/execution-client.ts';
import { failure } from '../../support/blobs.ts';
import { active, TestBot } from '../../support/bot.ts';
import { publish, started } from '../../support/build-events.ts';
import { TestClient } from '../../support/client.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';
import { guardedServer } from '../../support/keys.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { onEachQueue } from '../../support/queues.ts';
import { startRelay } from '../../support/relay.ts';
import { thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const LIMITS = { idleTransfer: NEVER, sessionTimeout: NEVER, queueTimeout: NEVER };
const ABANDONED = failure(Code.CANCELLED, 'its caller stopped waiting');

const asTool = (toolName, toolInvocationId = randomUUID()) => ({
  requestMetadata: { toolDetails: { toolName }, toolInvocationId },
});

/** Opens a stream, and resolves at its first update. */
async function open(client, method, request) {
  const controller = new AbortController();
  const options = { headers: client.remote.headers, signal: controller.signal };
  const updates = client.channel.serverStream(method, request, options);
  const { name } = (await updates.next()).value;
  const getResponse = async () => {
    let last;
    for await (const update of updates) last = update;
    return unpackExecuteResponse(last);
  };
  return { name, getResponse, cancel: () => controller.abort() };
}

const execute = async (client, action) =>
  open(client, Execution.method.execute, { actionDigest: (action ?? (await client.action())).wire });
const resume = (client, { name }) => open(client, Execution.method.waitExecution, { name });
const getStatus = async (client, { name }) => unpackExecuteResponse(await client.operation(name))?.status;

/**
 * Moves time on until a new operation of Bazel's has been cancelled and abandoned. Whatever was cancelled before it has
 * then had its chance to be abandoned too.
 */
async function passCancelGrace({ clock, connect, client }) {
  const witness = await execute(connect(asTool('bazel')));
  witness.cancel();
  await clock.advanceUntil(expect.poll(() => getStatus(client, witness)).toEqual(ABANDONED), 100);
}

onEachQueue((testServer) => {
  async function setUp({ clock = new ManualClock(), limit, ...options } = {}) {
    const server = await testServer({ clock, limit: { ...LIMITS, reconnectGrace: HOUR, ...limit }, ...options });
    return { ...server, clock, bazel: server.connect(asTool('bazel')) };
  }

  describe("a build tool's operation", () => {
    test('leaves the queue, or is killed, when the tool cancels its call', async () => {
      const server = await setUp();
      const bot = await TestBot.join(server.client);
      const running = await execute(server.bazel);
      const lease = await bot.take();
      const queued = await execute(server.bazel);
      running.cancel();
      queued.cancel();
      await passCancelGrace(server);
      expect(await getStatus(server.client, running)).toEqual(ABANDONED);
      expect(await getStatus(server.client, queued)).toEqual(ABANDONED);
      expect((await bot.update([active(lease)])).leases).toMatchObject([{ state: LeaseState.CANCELLED }]);
      await expect(resume(server.bazel, queued)).rejects.toEqual(failure(Code.NOT_FOUND, 'call Execute again'));
    });

    test('leaves its job running for another request', async () => {
      const server = await setUp();
      const action = await server.client.action();
      const leaving = await execute(server.bazel, action);
      const staying = await execute(server.connect(asTool('bazel')), action);
      leaving.cancel();
      await passCancelGrace(server);
      expect(await getStatus(server.client, leaving)).toEqual(ABANDONED);
      const bot = await TestBot.join(server.client);
      await bot.finish(await bot.take(), { exitCode: 7 });
      expect((await staying.getResponse()).result.exitCode).toBe(7);
    });

    test('goes on if the tool reopens its stream, before or after it closes the old one, on any replica', async () => {
      const first = await setUp();
      const second = first.replica;
      const siso = asTool('siso go.chromium.org/build/siso');
      let stream = await execute(first.connect(siso));
      for (const server of [first, second, second, first]) {
        stream.cancel();
        stream = await resume(server.connect(siso), stream);
        const overlapping = await resume(second.connect(siso), stream);
        overlapping.cancel();
      }
      await passCancelGrace(first);
      expect(await first.client.stage(stream.name)).toBe('QUEUED');
      stream.cancel();
      await first.clock.advanceUntil(expect.poll(() => getStatus(first.client, stream)).toEqual(ABANDONED), 100);
    });

    test('outlasts a broken connection by the reconnect grace', async () => {
      const server = await setUp();
      const relay = await startRelay(thisTest, [new URL(server.grpcUrl).port]);
      const remote = new TestClient(`grpc://127.0.0.1:${relay.port}`, asTool('bazel'));
      const [resumed, lost] = [await execute(remote), await execute(remote)];
      relay.cut();
      await passCancelGrace(server);
      expect(await server.client.stage(lost.name)).toBe('QUEUED');
      await resume(server.bazel, resumed);
      await server.clock.advanceUntil(expect.poll(() => getStatus(server.client, lost)).toEqual(ABANDONED), 5 * MINUTE);
      expect(await server.client.stage(resumed.name)).toBe('QUEUED');
    });

    test('outlasts a restart by the reconnect grace, however long the server was down', async () => {
      const before = await setUp();
      const [resumed, lost] = [await execute(before.bazel), await execute(before.bazel)];
      await before.drain();
      before.clock.advance(5 * HOUR);
      const server = await setUp({ clock: before.clock, dataDir: before.dataDir });
      await passCancelGrace(server);
      expect(await server.client.stage(lost.name)).toBe('QUEUED');
      await resume(server.bazel, resumed);
      await server.clock.advanceUntil(expect.poll(() => getStatus(server.client, lost)).toEqual(ABANDONED), 5 * MINUTE);
      expect(await server.client.stage(resumed.name)).toBe('QUEUED');
    });

    test("is cancelled when its build's events end, and another build's is not", async () => {
      const server = await setUp();
      const build = randomUUID();
      const leftover = await execute(server.connect(asTool('bazel', build)));
      const [other, polled] = [await execute(server.bazel), await execute(server.connect(asTool('script', build)))];
      await publish(server, build, [started()]);
      expect((await leftover.getResponse()).status).toEqual(ABANDONED);
      expect([await server.client.stage(other.name), await server.client.stage(polled.name)]).toEqual([
        'QUEUED',
        'QUEUED',
      ]);
    });

    test('that somebody cancels, or that fails for good, has a status that the tool does not retry', async () => {
      const { bazel, client } = await setUp({ limit: { attempts: 1 } });
      const cancelled = await execute(bazel);
      await client.call(Operations.method.cancelOperation, { name: cancelled.name });
      expect((await cancelled.getResponse()).status).toEqual(failure(Code.FAILED_PRECONDITION, 'was cancelled'));
      expect(await getStatus(client, cancelled)).toEqual(failure(Code.CANCELLED, 'was cancelled'));

      const bot = await TestBot.join(client);
      for (const code of [Code.RESOURCE_EXHAUSTED, Code.UNAVAILABLE]) {
        const failing = await execute(bazel);
        await bot.finish(await bot.take(), null, { code, message: 'no room' });
        expect((await failing.getResponse()).status).toEqual(failure(Code.FAILED_PRECONDITION, 'no room'));
      }
    });
  });

  test("any other client's operation goes on without a stream", async () => {
    const server = await setUp({ limit: { reconnectGrace: SECOND } });
    const submitted = await execute(server.connect(asTool('script')));
    submitted.cancel();
    await passCancelGrace(server);
    expect(await server.client.stage(submitted.name)).toBe('QUEUED');
  });
});

test("with discard-unwatched-jobs, any client's operation is cancelled when it stops waiting", async () => {
  const clock = new ManualClock();
  const execution = '!execution {storage: *served, discard-unwatched-jobs: yes}';
  const config = configWith(`${casOver('!lru-storage {size: 1M}')}, ${execution}`);
  const { client } = await testServer({ clock, config, limit: LIMITS });
  const submitted = await execute(client);
  submitted.cancel();
  await clock.advanceUntil(expect.poll(() => getStatus(client, submitted)).toEqual(ABANDONED), 100);
});

test("an onlooker who leaves does not cut short the time that an operation's caller has to reconnect", async () => {
  const clock = new ManualClock();
  const server = await guardedServer({ clock, limit: { ...LIMITS, reconnectGrace: HOUR } });
  const relay = await startRelay(thisTest, [new URL(server.grpcUrl).port]);
  const credentials = { token: server.keys.execute };
  const lost = await execute(new TestClient(`grpc://127.0.0.1:${relay.port}`, { credentials, ...asTool('bazel') }));
  relay.cut();
  const asWriter = { clock, connect: (options) => server.as('write', options), client: server.admin };
  await passCancelGrace(asWriter);
  (await resume(server.admin, lost)).cancel();
  await passCancelGrace(asWriter);
  expect(await server.admin.stage(lost.name)).toBe('QUEUED');
});
