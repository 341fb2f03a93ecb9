import { randomBytes } from 'node:crypto';
import { getEventListeners, once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/app/config/limits.ts';
import { METHOD_RULES } from '../../../src/app/server/rules.ts';
import { systemClock } from '../../../src/lib/clock.ts';
import { Code } from '../../../src/lib/errors.ts';
import { createTelemetry } from '../../../src/lib/telemetry/telemetry.ts';
import { KiB, MINUTE, MiB, SECOND } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import { Health, HealthCheckResponse_ServingStatus as ServingStatus } from '../../../src/protocol/proto/health.ts';
import { Execution } from '../../../src/protocol/proto/reapi.ts';
import { TrafficMonitor } from '../../../src/transport/admission/traffic-monitor.ts';
import { PolicyAuthorizer } from '../../../src/transport/auth/authorizer.ts';
import { createHealthService } from '../../../src/transport/grpc/health-service.ts';
import { RpcServer } from '../../../src/transport/grpc/server.ts';
import { defineService, methodPath, StatusReply } from '../../../src/transport/grpc/service.ts';
import { FrameFlag, FrameType, Http2ErrorCode } from '../../../src/transport/http2/frames.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { TestClient } from '../../support/client.ts';
import { ManualClock } from '../../support/clock.ts';
import { createKey, guardedServer } from '../../support/keys.ts';
import { serverProcess } from '../../support/processes.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { recordingLog } from '../../support/server.ts';
import { framed, rawConnection } from '../../system/limits/capped.ts';
import { data, frame, RawPeer, requestBlock } from '../http2/peer.ts';

const EMPTY_MESSAGE = framed(Buffer.alloc(0));

/** Starts a gRPC server that has only these ByteStream handlers. */
async function startRpcServer(handlers, options = {}) {
  const { log } = recordingLog();
  const telemetry = createTelemetry(log);
  const admission = {
    authorizer: new PolicyAuthorizer({ method: 'none' }, systemClock),
    traffic: new TrafficMonitor(DEFAULT_LIMITS, telemetry),
  };
  const services = [defineService(ByteStream, handlers)];
  const limits = { stallTimeoutMs: MINUTE, maxMessageSize: 16 * MiB, ...options };
  const rpc = new RpcServer({ admission, log, clock: systemClock, services, rules: METHOD_RULES, ...limits });
  thisTest.defer(() => rpc.close(0));
  const port = await rpc.listen('127.0.0.1:0');
  return { rpc, port, metrics: telemetry.metrics, client: new TestClient(`127.0.0.1:${port}`) };
}

test('a handler may return a status in place of its reply, at once or later', async () => {
  const missing = new StatusReply(Code.NOT_FOUND, 'there is 100% no café');
  const { client, metrics } = await startRpcServer({
    queryWriteStatus: ({ resourceName }) => (resourceName === 'now' ? missing : Promise.resolve(missing)),
  });
  for (const resourceName of ['now', 'later']) {
    const calling = client.call(ByteStream.method.queryWriteStatus, { resourceName });
    await expect(calling).rejects.toEqual(failure(Code.NOT_FOUND, missing.message));
  }
  expect(await metrics.read('kiln_requests_total', { code: 'NOT_FOUND' })).toBe(2);
  expect(await metrics.read('kiln_request_duration_seconds', {}, '_count')).toBe(2);
});

test('the bytes of a message do not change while a handler keeps them', async () => {
  const kept = [];
  const { client } = await startRpcServer({
    async write(requests) {
      for await (const request of requests) kept.push(request.data);
      return {};
    },
  });
  const sent = [1, 100, 5000, 16 * KiB, 3, MiB, 9 * MiB, 7, 70 * KiB].flatMap((size) => [
    randomBytes(size),
    randomBytes(size),
  ]);
  await client.channel.clientStream(
    ByteStream.method.write,
    sent.map((bytes) => ({ data: bytes })),
  );
  expect(kept.map((bytes, index) => sent[index].equals(bytes))).toEqual(sent.map(() => true));
});

test('a download that a drain interrupts arrives whole', async () => {
  const chunk = randomBytes(MiB);
  let closing;
  const { client, rpc } = await startRpcServer({
    async *read() {
      closing = rpc.close(MINUTE);
      for (let count = 0; count < 20; count++) yield { data: chunk };
    },
  });
  const replies = await collect(client.stream(ByteStream.method.read, {}));
  expect(replies.filter((reply) => chunk.equals(reply.data))).toHaveLength(20);
  await closing;
});

describe.each(['directly', 'through a relay'])('a handler that is called %s', (route) => {
  /** Starts a server whose Read sends one message and then waits. `ended` resolves to `wasCancelledByClient`. */
  async function startWaitingServer() {
    let report;
    const ended = new Promise((resolve) => {
      report = resolve;
    });
    const primary = await startRpcServer({
      async *read(_, call) {
        call.signal.addEventListener('abort', () => report(call.wasCancelledByClient));
        yield {};
        await ended;
      },
    });
    if (route === 'directly') return { ...primary, ended };
    const relayTo = `${tempDir()}/relay`;
    await primary.rpc.listen(`unix:${relayTo}`, { isRelayed: true });
    return { ...(await startRpcServer({}, { services: [], relayTo })), ended };
  }

  const reset = (code) => (peer) => peer.send(frame(FrameType.RST_STREAM, 0, 1, Buffer.of(0, 0, 0, code)));

  test.each([
    ['a cancellation', true, '1H', reset(Http2ErrorCode.CANCEL)],
    ['a cancellation and then a close', true, '1H', (peer) => reset(Http2ErrorCode.CANCEL)(peer).socket.end()],
    ['a cancellation just before the deadline', false, '2S', reset(Http2ErrorCode.CANCEL)],
    ['a reset for an error', false, '1H', reset(Http2ErrorCode.INTERNAL_ERROR)],
    ['a lost connection', false, '1H', (peer) => peer.socket.destroy()],
    ['the stop of the server', false, '1H', (_, rpc) => rpc.close(0)],
    ['the deadline', false, '500m', () => {}],
  ])('sees after %s that wasCancelledByClient is %s', async (_, expected, timeout, end) => {
    const { rpc, port, ended } = await startWaitingServer();
    const block = requestBlock(methodPath(ByteStream.method.read), [
      ['content-type', 'application/grpc'],
      ['grpc-timeout', timeout],
    ]);
    const peer = new RawPeer(port);
    peer.send(frame(FrameType.HEADERS, FrameFlag.END_HEADERS, 1, block), data(1, EMPTY_MESSAGE, FrameFlag.END_STREAM));
    await peer.headers(1);
    await end(peer, rpc);
    expect(await ended).toBe(expected);
  });

  test('sees that grpc-js cancelled its call', async () => {
    const { client, ended } = await startWaitingServer();
    for await (const _ of client.stream(ByteStream.method.read, {})) break;
    expect(await ended).toBe(true);
  });
});

test('every handler has seen its call end once a server with thousands of waiting calls has closed', async () => {
  let waiting = 0;
  const execution = defineService(Execution, {
    async *waitExecution(_, { signal }) {
      waiting++;
      yield {};
      if (!signal.aborted) await once(signal, 'abort');
      waiting--;
    },
  });
  const { rpc, port } = await startRpcServer({}, { services: [execution] });
  const block = requestBlock(methodPath(Execution.method.waitExecution), [['content-type', 'application/grpc']]);
  const peer = new RawPeer(port);
  for (let id = 1; id < 4000; id += 2) {
    peer.send(
      frame(FrameType.HEADERS, FrameFlag.END_HEADERS, id, block),
      data(id, EMPTY_MESSAGE, FrameFlag.END_STREAM),
    );
  }
  await expect.poll(() => waiting).toBe(2000);
  await rpc.close(0);
  expect(waiting).toBe(0);
});

test('health watches share one timer and one listener, and each sees a change of readiness and the stop', async () => {
  const clock = new ManualClock();
  const stop = new AbortController();
  let isReady = false;
  const health = createHealthService({ services: [], isReady: () => isReady, stopping: stop.signal, clock });
  const { client } = await startRpcServer({}, { services: [health] });
  const watches = Array.from({ length: 5 }, () => client.stream(Health.method.watch, {}));
  const readStatuses = () => Promise.all(watches.map(async (watch) => (await watch.next()).value?.status));
  expect(await readStatuses()).toEqual(watches.map(() => ServingStatus.NOT_SERVING));
  expect([clock.timersBetween(0, MINUTE), getEventListeners(stop.signal, 'abort').length]).toEqual([1, 1]);
  await watches.pop().return();

  isReady = true;
  clock.advance(SECOND);
  expect(await readStatuses()).toEqual(watches.map(() => ServingStatus.SERVING));
  stop.abort();
  expect(await readStatuses()).toEqual(watches.map(() => undefined));
  await expect.poll(() => clock.timersBetween(0, MINUTE)).toBe(0);
});

test('a key in the header table stops working when it expires or is revoked', async () => {
  const clock = new ManualClock();
  const server = await guardedServer({ clock });
  const expiring = await server.newKey({ name: 'brief', role: 'read', lifetime: { seconds: 3600n } });
  const block = requestBlock(methodPath(Access.method.whoAmI), [['content-type', 'application/grpc']]);
  for (const [key, end] of [
    [server.keys.read, () => server.admin.call(Access.method.revokeKey, { idOrName: 'read' })],
    [expiring, () => clock.advance(61 * MINUTE)],
  ]) {
    const peer = new RawPeer(new URL(server.grpcUrl).port);
    const call = (id, field) => {
      const headers = frame(FrameType.HEADERS, FrameFlag.END_HEADERS, id, Buffer.concat([block, field]));
      return peer.send(headers, data(id, EMPTY_MESSAGE, FrameFlag.END_STREAM)).headers(id);
    };
    const addedToTable = Buffer.from(`\x40\x14x-buildbuddy-api-key${String.fromCharCode(key.length)}${key}`, 'latin1');
    const fromTable = Buffer.of(0xbe);
    expect(await call(1, addedToTable)).not.toHaveProperty('grpc-status');
    expect(await call(3, fromTable)).not.toHaveProperty('grpc-status');
    await end();
    expect(await call(5, fromTable)).toHaveProperty('grpc-status', String(Code.UNAUTHENTICATED));
  }
});

describe.each([1, 2])('a server of %i processes', (processes) => {
  /** Connections go to the processes in turn. A secondary process relays any call that is not for the cache. */
  const eachProcess = Array.from({ length: processes });
  const flags = ['--slots', '0', '--processes', String(processes)];

  test('accepts a key in the form KEY@host', async () => {
    const dataDir = tempDir();
    const key = await createKey(['--data-dir', dataDir], 'write');
    const server = await serverProcess([...flags, '--auth'], { dataDir });
    for (const _ of eachProcess) {
      const client = server.connect({ transport: { 'grpc.default_authority': `${key}@localhost` } });
      expect((await client.call(Access.method.whoAmI, {})).name).toBe('key:write');
      expect(await client.has(blob('absent'))).toBe(false);
    }
  });

  test('keeps a connection and its other calls through thousands of cancellations', async () => {
    const server = await serverProcess(flags);
    for (const _ of eachProcess) {
      const call = rawConnection(server);
      const pending = call(Access.method.whoAmI, []);
      for (let round = 0; round < 30; round++) {
        const watches = Array.from({ length: 100 }, () => call(Health.method.watch, [EMPTY_MESSAGE]));
        await Promise.all(watches.map(({ stream }) => once(stream, 'data')));
        for (const { stream } of watches) stream.destroy(new Error('cancelled'));
      }
      pending.stream.resume().end(EMPTY_MESSAGE);
      expect((await pending.status).code).toBe(Code.OK);
    }
    expect(server.stderr).not.toMatch(/a connection was|a stream was/);
  });
});
