import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http2';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { fromBinary } from '@bufbuild/protobuf';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Target } from '../../bench/target.ts';
import { ActionCache, RequestMetadataSchema } from '../../src/protocol/proto/reapi.ts';
import { authority } from '../support/certificates.ts';
import { createKey } from '../support/keys.ts';
import { PROJECT, serverProcess } from '../support/processes.ts';
import { withSlowCases } from '../support/scale.ts';
import { tempDir, thisTest } from '../support/scope.ts';

const QUICK = ['--rounds=1', '--seconds=0.05', '--keys=200', '--actions=2000', '--large=3M', '--no-sync'];

/** This script mostly waits for the server's background work, so it runs alongside the other tests. */
let explaining;

beforeAll(async () => {
  await promisify(execFile)('npx', ['tsc', '-p', 'bench'], { cwd: PROJECT });
  explaining = runScript('explain-log.js', '--spawns=200', '--idle-seconds=0.05');
});
afterAll(() => explaining);

/** Runs a script, and returns the rows of each table that it prints. The exit code is ignored: it depends on speed. */
async function runScript(name, ...args) {
  const { stdout, stderr } = await new Promise((resolve) => {
    execFile(process.execPath, [join(PROJECT, 'dist-bench', name), ...args], (_, stdout, stderr) =>
      resolve({ stdout, stderr }),
    );
  });
  const parseTable = (text) =>
    text
      .trim()
      .split('\n')
      .slice(2)
      .map((line) => line.split(/ ?\| ?/).slice(1, -1));
  const tables = stdout.split('\n\n').filter((text) => text.startsWith('|'));
  return { tables: tables.map(parseTable), stderr };
}

/** Starts Node's own HTTP/2 server, which passes each request's stream and headers to `onStream`. */
async function startMock(onStream, settings = {}) {
  const server = createServer({ settings }).listen(0, '127.0.0.1');
  server.on('stream', (stream, headers) => {
    // A generator that has found a wrong answer exits with its other calls still open.
    stream.on('error', () => {}).on('end', () => stream.destroyed || onStream(stream, headers));
    stream.resume();
  });
  thisTest.defer(() => void server.close());
  await once(server, 'listening');
  return `127.0.0.1:${server.address().port}`;
}

test('the comparison runs every load against each server that it is meant for, with a key and TLS too', async () => {
  const dataDir = tempDir();
  const key = await createKey(['--data-dir', dataDir], 'write');
  const { cert: trusted, issue } = authority();
  const tls = issue('localhost');
  const [plain, guarded] = await Promise.all([
    serverProcess(['--slots', '0']),
    serverProcess(['--slots', '0', '--auth', '--tls-cert', tls.cert, '--tls-key', tls.key], { dataDir }),
  ]);
  const { tables, stderr } = await runScript(
    'compare.js',
    `--server=kiln=127.0.0.1:${plain.port},pid=${plain.child.pid}`,
    `--server=buildbarn=127.0.0.1:${guarded.port},key=${key},tls=${trusted},only=hit|download$`,
    ...QUICK,
  );
  expect(stderr).toBe('');
  const [figures, ratios] = tables;
  const rowsFor = (server) => figures.filter((row) => row[1] === server);
  expect(rowsFor('kiln').map(([load]) => load)).toEqual([
    ...['read-batch', 'read', 'find-missing', 'cache-hit', 'cache-miss', 'write-batch', 'write'],
    ...['download', 'download-zstd', 'upload', 'upload-zstd', 'jobs-one-slot', 'jobs-many-slots'],
  ]);
  for (const row of rowsFor('kiln')) for (const cell of row.slice(4)) expect(cell).toMatch(/^\d/);
  expect(rowsFor('buildbarn').map(([load]) => load)).toEqual(['cache-hit', 'download']);
  expect(ratios.map((row) => [row[0], row[5]])).toEqual([
    ['Action-cache hits with 10 outputs', '2'],
    ['3 MiB down', '1'],
  ]);

  const countBuilds = async () => (await (await fetch(`${plain.httpUrl}/api/builds`)).json()).rows.length;
  await expect.poll(countBuilds).toBe(1);
});

test.each(['write-batch', 'write'])('the load %s fails against a server that only says OK', async (load) => {
  const address = await startMock((stream) => {
    stream.respond({ 'content-type': 'application/grpc' }, { waitForTrailers: true });
    stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': '0' })).end(Buffer.alloc(5));
  });
  const { stderr } = await runScript('compare.js', `--server=mock=${address}`, `--only=^${load}$`, ...QUICK);
  expect(stderr).toContain('a wrong answer');
});

test.each([
  { huffman: false, headerTableSize: 4096 },
  { huffman: true, headerTableSize: 4096 },
  { huffman: true, headerTableSize: 300 },
])('the generator and another HPACK understand each other with %o', async ({ huffman, headerTableSize }) => {
  // The zeros make Huffman coding worthwhile, so that both sides use it for every printable character.
  const key = String.fromCharCode(...Array.from({ length: 95 }, (_, index) => 32 + index)).padStart(400, '0');
  const requests = [];
  const respond = (stream, headers) => {
    const status = requests.push(headers) % 17;
    stream.respond({ 'grpc-status': status, 'grpc-message': `${status}${key}` }, { endStream: true });
  };
  const target = new Target({ name: 'mock', address: await startMock(respond, { headerTableSize }), key, huffman });
  thisTest.defer(() => target.close());

  for (let call = 1; call <= 1200; call++) {
    const response = await target.call(ActionCache.method.getActionResult, [Buffer.alloc(5)]);
    expect(response).toMatchObject({ status: call % 17, statusMessage: `${call % 17}${key}` });
  }
  const actionIds = requests.map((headers) => {
    expect(headers).toMatchObject({
      ':path': '/build.bazel.remote.execution.v2.ActionCache/GetActionResult',
      'grpc-timeout': expect.stringMatching(/^\d{8}u$/),
      'x-buildbuddy-api-key': key,
    });
    const encoded = Buffer.from(headers['build.bazel.remote.execution.v2.requestmetadata-bin'], 'base64');
    const metadata = fromBinary(RequestMetadataSchema, encoded);
    expect(metadata.toolInvocationId).toBe(target.headers.invocationId);
    return metadata.actionId;
  });
  expect(new Set(actionIds).size).toBe(1200);
});

test.each(
  withSlowCases(
    [['large-calls.js', ['--files=1000', '--rounds=1'], 5]],
    [
      ['many-blobs.js', ['--blobs=5000', '--seconds=0.02'], 4],
      ['waiting-jobs.js', ['--jobs=100', '--seconds=0.05', '--leave=disconnect'], 5],
      ['build-events.js', ['--event-mib=0.1', '--repeats=1', '--targets=50', '--idle-seconds=0.05', '--no-sweep'], 4],
      ['feature-cost.js', ['--keys=100', '--seconds=0.25', '--only=mixed'], 1],
    ],
  ),
)('%s prints all of its rows at a small scale', async (script, args, rows) => {
  const { tables, stderr } = await runScript(script, ...args);
  expect(stderr).toBe('');
  expect(tables[0]).toHaveLength(rows);
});

test('explain-log.js prints all of its rows at a small scale', async () => {
  const { tables, stderr } = await explaining;
  expect(stderr).toBe('');
  expect(tables[0]).toHaveLength(3);
});
