import { once, setMaxListeners } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { createConnection } from 'node:net';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { KiB } from '../../../src/lib/units.ts';
import { ByteStream, ReadRequestSchema } from '../../../src/protocol/proto/bytestream.ts';
import { Health, HealthCheckResponse_ServingStatus as Status } from '../../../src/protocol/proto/health.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import {
  BatchReadBlobsRequestSchema,
  ContentAddressableStorage as Cas,
  Execution,
} from '../../../src/protocol/proto/reapi.ts';
import { isServerBusyError } from '../../../src/protocol/status.ts';
import { createRemoteLog } from '../../../src/transport/client/log-client.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { message } from '../../support/client.ts';
import { request, scrape } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { workerProcess } from '../../support/processes.ts';
import { thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { framed } from '../../system/limits/capped.ts';

/** Opens streaming calls, and resolves to a function that cancels them once the lane has that many more. */
async function holdCalls(server, client, lane, count, method, body) {
  const expected = (await countCalls(server, lane)) + count;
  const abort = new AbortController();
  setMaxListeners(0, abort.signal);
  thisTest.defer(() => abort.abort());
  for (let n = 0; n < count; n++) {
    collect(client.channel.serverStream(method, body, { signal: abort.signal })).catch(() => {});
  }
  await expect.poll(() => countCalls(server, lane)).toBe(expected);
  return () => abort.abort();
}

/** Starts downloads of a large blob that are never read. Resolves to a function that ends them. */
async function holdDownloads(server, key, { wire }, count) {
  const session = connectHttp2(server.grpcUrl.replace('grpc', 'http'));
  thisTest.defer(() => session.destroy());
  const { data } = message(ReadRequestSchema, { resourceName: `blobs/${wire.hash}/${wire.sizeBytes}` });
  const headers = { ':method': 'POST', ':path': `/${ByteStream.typeName}/Read`, 'content-type': 'application/grpc' };
  for (let n = 0; n < count; n++) {
    const stream = session.request({ ...headers, 'x-buildbuddy-api-key': key }).on('error', () => {});
    await once(stream.end(framed(data)), 'response');
  }
  return () => session.destroy();
}

async function countCalls(server, lane) {
  return (await scrape(server, { 'x-buildbuddy-api-key': server.keys.read }))[
    `kiln_requests_in_flight{lane="${lane}"}`
  ];
}

test('past concurrent-calls clients are refused, while a worker finishes a job and monitoring answers', async () => {
  const server = await guardedServer({ limit: { concurrentCalls: 8 } });
  const client = server.as('write');
  const action = await client.action({ run: 'cat a', inputs: { a: 'from the worker' } });
  const large = blob(1024 * KiB);
  await client.put(large);
  const release = await holdDownloads(server, server.keys.write, large, 8);
  expect(await countCalls(server, 'client')).toBe(8);
  const job = await client.start(action);

  const refusal = await client.has(blob(1)).catch((error) => error);
  expect([refusal, isServerBusyError(refusal)]).toEqual([failure(Code.RESOURCE_EXHAUSTED, 'concurrent-calls'), true]);
  const posing = server.as('write', { headers: { 'kiln-worker': '1' } });
  await expect(posing.has(blob(1))).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED));
  const overHttp = await request(`${server.httpUrl}/kv/a`, { headers: { 'x-buildbuddy-api-key': server.keys.write } });
  expect([overHttp.status, overHttp.headers['retry-after']]).toEqual([429, '1']);
  expect((await request(`${server.httpUrl}/readyz`)).status).toBe(200);
  expect((await client.call(Health.method.check, {})).status).toBe(Status.SERVING);

  await workerProcess(server.grpcUrl, ['--sandbox', 'none', '--api-key', server.keys.worker]);
  const { result } = await job.done;
  release();
  await expect.poll(() => countCalls(server, 'client')).toBe(0);
  expect(await client.text(result.stdoutDigest)).toBe('from the worker');
});

test('waiting calls have an allowance of their own, of which one caller cannot take all', async () => {
  const server = await guardedServer({ limit: { concurrentCalls: 4, waitingCalls: 20 } });
  const [greedy, other] = [server.as('write'), server.as('admin')];
  const { name } = await greedy.start(await greedy.action({ run: 'true' }));
  const { waitExecution } = Execution.method;
  const release = await holdCalls(server, greedy, 'waiting', 17, waitExecution, { name });

  const ownShare = failure(Code.RESOURCE_EXHAUSTED, 'key:write has 18 waiting calls, and the rest of the 20 are kept');
  await expect(collect(greedy.stream(waitExecution, { name }))).rejects.toEqual(ownShare);
  await expect(greedy.call(Operations.method.waitOperation, { name })).rejects.toEqual(ownShare);
  await holdCalls(server, other, 'waiting', 2, waitExecution, { name });
  const full = failure(Code.RESOURCE_EXHAUSTED, 'has 20 waiting calls (raise it with --limit waiting-calls=COUNT)');
  await expect(collect(other.stream(waitExecution, { name }))).rejects.toEqual(full);
  expect(await greedy.has(blob(1))).toBe(false);

  release();
  await expect.poll(() => countCalls(server, 'waiting')).toBe(3);
});

test('followed logs take neither the calls nor the memory of the cache or of Execute', async () => {
  const server = await guardedServer({ limit: { concurrentCalls: 4, bufferedBytes: 900 * KiB } });
  const client = server.as('write');
  const body = { resourceName: (await createRemoteLog(client.remote, 'quiet')).name };
  await holdCalls(server, client, 'streams', 3, ByteStream.method.read, body);
  const refusal = failure(Code.RESOURCE_EXHAUSTED, 'log and build event streams would buffer over 900 KiB');
  await expect(collect(client.stream(ByteStream.method.read, body))).rejects.toEqual(refusal);

  expect(await countCalls(server, 'client')).toBe(0);
  await client.put(blob(700 * KiB));
  expect((await client.start(await client.action({ run: 'true' }))).name).toBeTruthy();
});

test('health watches, which need no key, cannot keep the metrics or a health check from being answered', async () => {
  const server = await guardedServer({ limit: { monitoringCalls: 3 } });
  const client = server.connect();
  await holdCalls(server, client, 'health', 3, Health.method.watch, {});
  const refusal = failure(Code.RESOURCE_EXHAUSTED, 'monitoring-calls');
  await expect(collect(client.stream(Health.method.watch, {}))).rejects.toEqual(refusal);
  expect((await client.call(Health.method.check, {})).status).toBe(Status.SERVING);
  expect(await countCalls(server, 'monitoring')).toBe(1);
});

test('past buffered-bytes a large call is refused and a small one is not, and a call that is alone always fits', async () => {
  const server = await guardedServer({ limit: { bufferedBytes: 550 * KiB } });
  const [client, other] = [server.as('write'), server.as('admin')];
  const [held, large] = [blob(1024 * KiB), blob(1200 * KiB)];
  await client.put(held);
  await client.put(large);
  const release = await holdDownloads(server, server.keys.write, held, 1);
  const read = async () => (await other.cas.readMany([large.digest]))[0];
  expect(await read()).toEqual(failure(Code.RESOURCE_EXHAUSTED, 'buffered-bytes'));
  await expect(other.put(blob(200 * KiB))).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, 'buffered-bytes'));
  await expect(client.put(blob(KiB))).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, 'kept for other callers'));
  await other.put(blob(KiB));
  release();
  await expect.poll(async () => (await read()).length).toBe(1200 * KiB);
});

test('a reply counts towards buffered-bytes until the client has read it', async () => {
  const { client, ...server } = await testServer();
  const large = blob(1024 * KiB);
  await client.put(large);
  const session = connectHttp2(server.grpcUrl.replace('grpc', 'http'));
  thisTest.defer(() => session.destroy());
  const { data } = message(BatchReadBlobsRequestSchema, { digests: [large.wire] });
  const stream = session.request({
    ':method': 'POST',
    ':path': `/${Cas.typeName}/BatchReadBlobs`,
    'content-type': 'application/grpc',
  });
  await once(stream.end(Buffer.concat([Buffer.of(0, 0, 0, 0, data.length), data])), 'response');
  const held = async () => (await scrape(server))['kiln_buffered_bytes{lane="client"}'];
  expect(await held()).toBeGreaterThan(1024 * KiB);
  stream.resume();
  await expect.poll(held).toBeLessThan(KiB);
});

test('a batch of too many items is refused whole', async () => {
  const { client } = await testServer();
  const items = Array(120_001).fill({});
  const refusal = failure(Code.INVALID_ARGUMENT, 'at most 120000 items');
  await expect(client.call(Cas.method.batchReadBlobs, { digests: items })).rejects.toEqual(refusal);
  await expect(client.call(Cas.method.batchUpdateBlobs, { requests: items })).rejects.toEqual(refusal);
});

test.each([
  ['plain', {}],
  ['compressed', { 'grpc.default_compression_algorithm': 2 }],
])('a %s health check, which needs no key, must be small', async (_, transport) => {
  const { client, connect } = await testServer();
  const checking = connect({ transport }).call(Health.method.check, { service: 'a'.repeat(100 * KiB) });
  await expect(checking).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, '1024'));
  expect((await client.call(Health.method.check, {})).status).toBe(Status.SERVING);
});

test('pipelined requests release their slots when their connection closes', async () => {
  const server = await testServer();
  await request(`${server.httpUrl}/kv/a`, { method: 'PUT', body: blob(20 * 1024 * KiB).data });
  const inFlight = async () => (await scrape(server))['kiln_requests_in_flight{lane="client"}'];
  const socket = createConnection(new URL(server.httpUrl).port, '127.0.0.1');
  socket.write('GET /kv/a HTTP/1.1\r\nhost: localhost\r\n\r\n'.repeat(5));
  await expect.poll(inFlight).toBe(5);
  socket.destroy();
  await expect.poll(inFlight).toBe(0);
});
