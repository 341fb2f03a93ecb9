import { execFileSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { fromBinary } from '@bufbuild/protobuf';
import { expect, test } from 'vitest';
import { forEachConcurrently } from '../../../src/lib/async/batches.ts';
import { BusMessageSchema } from '../../../src/protocol/proto/monitoring.ts';
import { blob } from '../../support/blobs.ts';
import { TestClient } from '../../support/client.ts';
import { scrape } from '../../support/http.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { kiln } from '../../support/processes.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const METHOD = 'ContentAddressableStorage/FindMissingBlobs';
const createConfig = (section) => `${configWith(casOver('!lru-storage {size: 1M}'))}monitoring: {${section}}\n`;
const startMonitoredServer = (section) => testServer({ config: createConfig(section), httpPort: 0 });
const newPath = () => join(tempDir(), 'sink');

async function startMonitoredProcess(section, options) {
  const path = newPath();
  writeFileSync(path, createConfig(section));
  const run = kiln(['server', 'start', path, '--json', '--http-port', '0'], options);
  const started = JSON.parse(/^\{"grpcUrl.*/m.exec(await run.printed(/"grpcUrl.*\n/))[0]);
  return Object.assign(run, started, { client: new TestClient(started.grpcUrl) });
}

test.each([
  ['influx-statsd', `ci.requests,code=OK,method=${METHOD},site=a_b:1|c`],
  ['dogstatsd', `ci.requests:1|c|#code:OK,method:${METHOD},site:a_b`],
  ['graphite', `ci.requests;code=OK;method=${METHOD};site=a_b:1|c`],
  ['none', 'ci.requests:1|c'],
])('StatsD lines with %s tags arrive at a UDP socket', async (format, expected) => {
  const [socket, lines] = [createSocket('udp4'), []];
  socket.on('message', (datagram) => lines.push(...datagram.toString().trimEnd().split('\n')));
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  thisTest.defer(() => socket.close());
  const endpoint = `endpoint-type: udp, endpoint-location: "127.0.0.1:${socket.address().port}"`;
  const { client } = await startMonitoredServer(
    `${endpoint}, metric-prefix: ci, tag-format: ${format}, additional-tags: {site: "a|b"}`,
  );
  await client.has(blob(1));
  const others = [/^ci\.request_duration\b.*:[\d.]+\|ms/, /^ci\.process_resident_bytes\b.*:\d+\|g/];
  await expect
    .poll(() => lines)
    .toEqual(expect.arrayContaining([expected, ...others.map((form) => expect.stringMatching(form))]));
});

test('a file gets JSON, with the log in it, and all that was waiting at a stop', async () => {
  const path = newPath();
  writeFileSync(path, '{"kept":true}\n');
  const server = await startMonitoredProcess(
    `endpoint-type: file, endpoint-location: ${path}, serialization-format: json`,
  );
  for (const _ of Array(3)) await server.client.has(blob(1));
  server.child.kill('SIGTERM');
  const { stderr } = await server.exited;
  const [first, ...records] = readFileSync(path, 'utf8')
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(first).toEqual({ kept: true });
  expect(records.map(({ sequenceNumber }) => Number(sequenceNumber))).toEqual(records.map((_, n) => n + 1));
  const counts = records.flatMap(({ metricRecord: record }) => (record?.name === 'requests' ? record.count : []));
  expect(counts.reduce((sum, count) => sum + count)).toBe(3);
  const { level, msg } = JSON.parse(stderr.trimEnd().split('\n').at(-1));
  expect([level, records.findLast(({ logRecord }) => logRecord).logRecord]).toMatchObject([
    'info',
    { level: 'INFO', message: msg },
  ]);
});

test('a reader of the Unix socket gets binary messages, each after its length', async () => {
  const path = newPath();
  const { client } = await startMonitoredServer(
    `endpoint-type: socket, endpoint-location: ${path}, serialization-format: binary`,
  );
  const [reader, records] = [connect(path), []];
  thisTest.defer(() => reader.destroy());
  let unread = Buffer.alloc(0);
  reader.on('data', (data) => {
    unread = Buffer.concat([unread, data]);
    while (unread.length >= 4 && unread.length >= 4 + unread.readUInt32LE()) {
      records.push(fromBinary(BusMessageSchema, unread.subarray(4, 4 + unread.readUInt32LE())).record.value);
      unread = unread.subarray(4 + unread.readUInt32LE());
    }
  });
  await once(reader, 'connect');
  await client.has(blob(1));
  await expect
    .poll(() => records.find(({ name }) => name === 'requests'))
    .toMatchObject({ metadata: { method: METHOD, code: 'OK' }, data: { value: 1 } });
});

/** These tags make each record large, so that a few calls fill a sink's buffer. */
const BULKY = `additional-tags: {padding: ${'x'.repeat(50_000)}}`;

async function expectServiceWhileDropping(server) {
  const dropped = async () => {
    await forEachConcurrently(Array(100).keys(), 10, async () => expect(await server.client.has(blob(1))).toBe(false));
    return (await scrape(server)).kiln_monitoring_dropped_total;
  };
  await expect.poll(dropped, { interval: 300 }).toBeGreaterThan(0);
}

test('calls go on while a reader of the socket does not read', async () => {
  const path = newPath();
  const server = await startMonitoredServer(`endpoint-type: socket, endpoint-location: ${path}, ${BULKY}`);
  const reader = connect(path).pause();
  thisTest.defer(() => reader.destroy());
  await expectServiceWhileDropping(server);
});

test('stdout is the default, and calls go on while nobody reads it', async () => {
  const server = await startMonitoredProcess(BULKY);
  await server.client.has(blob(1));
  await server.printed(/^requests,code=OK/m);
  server.child.stdout.pause();
  thisTest.defer(() => server.child.stdout.destroy());
  await expectServiceWhileDropping(server);
});

test.each([
  ['a pipe that has no reader', (path) => execFileSync('mkfifo', [path]) && path],
  ['in a missing directory', (path) => join(path, 'file')],
])('calls go on, with one warning, when the file is %s', async (_, prepare) => {
  const { client, logged, httpUrl } = await startMonitoredServer(
    `endpoint-type: file, endpoint-location: ${prepare(newPath())}`,
  );
  await expect.poll(() => logged).toEqual([expect.stringContaining('monitoring records are being lost')]);
  await expect.poll(async () => (await scrape({ httpUrl })).kiln_monitoring_dropped_total).toBeGreaterThan(0);
  expect(await client.has(blob(1))).toBe(false);
});
