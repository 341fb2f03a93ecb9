import { randomBytes, randomUUID } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { createConnection } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { configFromFile } from '../../../src/app/config/server-config.ts';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { Execution } from '../../../src/protocol/proto/reapi.ts';
import { blob, failure } from '../../support/blobs.ts';
import { diskUse } from '../../support/disk.ts';
import { scrape } from '../../support/http.ts';
import { processTable, serverProcess } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { LOOPBACK_CHANNEL, validConfig } from '../../support/server.ts';

const listChildren = ({ child }) => processTable().filter(({ parent }) => parent === child.pid);

/** Connections are handed out round-robin, so each of these three clients reaches a different process. */
async function connectToEachProcess(server, options) {
  const clients = [0, 1, 2].map(() => server.connect(options));
  for (const client of clients) await client.remote.capabilities();
  return clients;
}

describe('a server of three processes', () => {
  const scope = suiteScope();
  let server;
  let clients;
  beforeAll(async () => {
    server = await serverProcess(
      ['--processes', '3', '--slots', '1', '--max-size', '64M', '--limit', 'reconnect-grace=1h'],
      { scope },
    );
    clients = await connectToEachProcess(server, { scope });
  });

  test('finds in each process a blob that another has just stored, and sums their metrics', async () => {
    const calls = async () =>
      (await scrape(server))['kiln_requests_total{method="ContentAddressableStorage/FindMissingBlobs",code="OK"}'] ?? 0;
    const before = await calls();
    for (let turn = 0; turn < 60; turn++) {
      const [stored, reader] = [blob(randomBytes(100)), clients[(turn + 1) % 3]];
      expect(await reader.has(stored)).toBe(false);
      await clients[turn % 3].put(stored);
      expect(await reader.has(stored)).toBe(true);
    }
    expect((await calls()) - before).toBe(120);
    expect((await scrape(server)).kiln_store_max_bytes).toBe(64 * MiB);
  });

  test('resumes an upload that another process began', async () => {
    const { digest, data } = blob(randomBytes(3000));
    const resourceName = `uploads/${randomUUID()}/blobs/${digest.hash}/${digest.size}`;
    for (const [index, client] of clients.entries()) {
      const { committedSize: writeOffset } = await client.call(ByteStream.method.queryWriteStatus, { resourceName });
      expect(writeOffset).toBe(BigInt(1000 * index));
      const part = {
        resourceName,
        writeOffset,
        data: data.subarray(1000 * index, 1000 * index + 1000),
        finishWrite: index === 2,
      };
      expect((await client.remote.channel.clientStream(ByteStream.method.write, [part])).committedSize).toBe(
        writeOffset + 1000n,
      );
    }
    expect(await clients[1].has({ digest })).toBe(true);
  });

  test('runs an action once for all callers, and relays errors and identities', async () => {
    const action = await clients[0].action({ run: 'sleep 1; head -c 8 /dev/urandom | od' });
    const responses = await Promise.all(clients.map(async (client) => (await client.start(action)).done));
    expect(new Set(responses.map(({ result }) => result.stdoutDigest.hash)).size).toBe(1);
    for (const client of clients) {
      await expect(client.operation('none')).rejects.toEqual(failure(Code.NOT_FOUND, 'there is no operation'));
      expect((await client.call(Access.method.whoAmI, {})).name).toBe('127.0.0.1');
    }
  });

  test("cancels a build tool's action when it cancels a call that was relayed", async () => {
    const requestMetadata = { toolDetails: { toolName: 'bazel' } };
    for (const client of await connectToEachProcess(server, { requestMetadata })) {
      const actionDigest = (await client.action({ run: 'sleep 600' })).wire;
      const updates = client.stream(Execution.method.execute, { actionDigest });
      await updates.next();
      await updates.return();
    }
    const listUnfinished = async () => (await clients[0].call(Operations.method.listOperations, {})).operations;
    await expect.poll(listUnfinished).toEqual([]);
  });

  test('refuses a call whose headers cannot be relayed, and goes on serving', async () => {
    const literal = (text) => [text.length, ...Buffer.from(text)];
    const fields = {
      ...{ ':method': 'POST', ':scheme': 'http', ':authority': 'localhost', ':path': '/grpc.health.v1.Health/Check' },
      ...{ 'content-type': 'application/grpc', 'http2-settings': 'AA' },
    };
    // Node's own client will not send this, so it is written as frames: empty settings, and then the headers.
    const block = Object.entries(fields).flatMap(([name, value]) => [0, ...literal(name), ...literal(value)]);
    const frames = Buffer.from([0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0, block.length, 1, 5, 0, 0, 0, 1, ...block]);
    const before = listChildren(server);
    for (const _ of clients) {
      const socket = createConnection(server.port, '127.0.0.1');
      let answer = Buffer.alloc(0);
      socket.on('data', (data) => (answer = Buffer.concat([answer, data])));
      socket.write(Buffer.concat([Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'), frames]));
      await expect.poll(() => answer.includes(Buffer.of(1, 5, 0, 0, 0, 1))).toBe(true);
      socket.destroy();
    }
    expect(listChildren(server)).toEqual(before);
  });

  test('stays within its size when all processes write, and keeps a blob that any of them used', async () => {
    const kept = blob(randomBytes(MiB));
    await clients[0].put(kept);
    for (let round = 0; round < 20; round++) {
      await Promise.all(clients.map((client) => client.put(blob(randomBytes(2 * MiB)))));
      expect(await clients[1].has(kept)).toBe(true);
      expect(diskUse(join(server.dataDir, 'store'))).toBeLessThanOrEqual(64 * MiB);
    }
  });
});

test('a killed secondary is restarted, and none outlives the primary', async () => {
  const server = await serverProcess(['--processes', '3', '--slots', '0']);
  const stored = blob('kept');
  await server.client.put(stored);
  const [victim, other] = listChildren(server);
  process.kill(victim.pid, 'SIGKILL');
  await expect.poll(() => listChildren(server).filter(({ pid }) => pid !== victim.pid)).toHaveLength(2);
  for (const client of await connectToEachProcess(server)) expect(await client.has(stored)).toBe(true);

  server.child.kill('SIGKILL');
  await expect.poll(() => processTable().some(({ pid, args }) => pid === other.pid && args !== '')).toBe(false);
});

test('a starting server removes the temporary directory of a killed one, but not of a live one', async () => {
  const TMPDIR = tempDir();
  const start = () => serverProcess(['--processes', '2', '--slots', '0'], { env: { TMPDIR } });
  const killed = await start();
  const [left] = readdirSync(TMPDIR);
  await start();
  const both = readdirSync(TMPDIR);
  expect(both).toHaveLength(2);
  killed.child.kill('SIGKILL');
  await killed.exited;
  await serverProcess(['--slots', '0'], { env: { TMPDIR } });
  expect(readdirSync(TMPDIR)).toEqual(both.filter((name) => name !== left));
});

test('several processes refuse a config that keeps its blobs in memory', () => {
  const file = (storage) =>
    validConfig(`${LOOPBACK_CHANNEL}\ninstances: [{name: "", services: [!cas {storage: ${storage}}]}]`);
  const memory = '!lru-storage {size: 1M}';
  expect(() => configFromFile(file(memory), { processes: 2 })).toThrow('cannot share what a !lru-storage keeps');
  const layered = `!with-cache-storage {cache: ${memory}, fallback: !disk-storage {path: ${tempDir()}}}`;
  expect(configFromFile(file(layered), { processes: 2 }).processes).toBe(2);
});
