import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { createConnection } from 'node:net';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { KiB } from '../../../src/lib/units.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import { Health, HealthCheckResponse_ServingStatus as Status } from '../../../src/protocol/proto/health.ts';
import { BatchReadBlobsRequestSchema, ContentAddressableStorage as Cas } from '../../../src/protocol/proto/reapi.ts';
import { isServerBusyError } from '../../../src/protocol/status.ts';
import { createRemoteLog } from '../../../src/transport/client/log-client.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { message } from '../../support/client.ts';
import { request, scrape } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { workerProcess } from '../../support/processes.ts';
import { thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

/** Opens calls that read a log that nobody writes, so they stay open. Returns a function that cancels them. */
function holdCalls(client, resourceName, count) {
  const abort = new AbortController();
  thisTest.defer(() => abort.abort());
  for (let n = 0; n < count; n++) {
    const options = { signal: abort.signal };
    collect(client.channel.serverStream(ByteStream.method.read, { resourceName }, options)).catch(() => {});
  }
  return () => abort.abort();
}

test('past concurrent-calls clients are refused, while a worker finishes a job and the probes answer', async () => {
  const server = await guardedServer({ limit: { concurrentCalls: 8 } });
  const client = server.as('write');
  const { name } = await createRemoteLog(client.remote, 'quiet');
  const job = await client.start(await client.action({ run: 'cat a', inputs: { a: 'from the worker' } }));
  const release = holdCalls(client, name, 7);
  const asWorker = { 'x-buildbuddy-api-key': server.keys.worker };
  const inFlight = async () => (await scrape(server, asWorker))['kiln_requests_in_flight{lane="client"}'];
  await expect.poll(inFlight).toBe(8);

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
  await expect.poll(inFlight).toBe(0);
  expect(await client.text(result.stdoutDigest)).toBe('from the worker');
});

test('past buffered-bytes a large call is refused and a small one is not, and a call that is alone always fits', async () => {
  const { client, ...server } = await testServer({ limit: { bufferedBytes: 600 * KiB } });
  const large = blob(700 * KiB);
  await client.put(large);
  const release = holdCalls(client, (await createRemoteLog(client.remote, 'quiet')).name, 2);
  const read = async () => (await client.cas.readMany([large.digest]))[0];
  await expect
    .poll(async () => (await scrape(server))['kiln_buffered_bytes{lane="client"}'])
    .toBeGreaterThan(500 * KiB);
  expect(await read()).toEqual(failure(Code.RESOURCE_EXHAUSTED, 'buffered-bytes'));
  await expect(client.put(blob(200 * KiB))).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, 'buffered-bytes'));
  await client.put(blob(KiB));
  release();
  await expect.poll(async () => (await read()).length).toBe(700 * KiB);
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
  await expect.poll(inFlight).toBe(6);
  socket.destroy();
  await expect.poll(inFlight).toBe(1);
});
