import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { toBlobStream, verifyStream } from '../../../src/protocol/blob.ts';
import { executeRemotely } from '../../../src/transport/client/execution-client.ts';
import { blob, expectBytes } from '../../support/blobs.ts';
import { filesUnder } from '../../support/disk.ts';
import { gate } from '../../support/gate.ts';
import { longSleep, processTable, serverProcess } from '../../support/processes.ts';

const NO_SANDBOX = ['--sandbox', 'none'];
const findWorkerPid = ({ child }) => processTable().find(({ parent }) => parent === child.pid).pid;

describe('SIGTERM', () => {
  test('lets a running action end, is not ready meanwhile, and leaves no process', async () => {
    const server = await serverProcess(NO_SANDBOX);
    const { client } = server;
    const worker = findWorkerPid(server);
    const held = gate();
    const { done } = await client.start(await client.action({ run: `${held.command}; exit 5` }));
    await expect.poll(held.arrivals).toBe(1);
    server.child.kill('SIGTERM');
    await expect.poll(async () => (await fetch(`${server.httpUrl}/readyz`)).status).toBe(503);
    held.open();
    expect((await done).result.exitCode).toBe(5);
    expect((await server.exited).code).toBe(0);
    expect(processTable().map(({ pid }) => pid)).not.toContain(worker);
  });

  test('lets an upload end', async () => {
    const server = await serverProcess(['--slots', '0']);
    const stored = blob(2 * MiB);
    async function* halves() {
      yield stored.data.subarray(0, MiB);
      await expect.poll(() => filesUnder(join(server.dataDir, 'store/files'))).toHaveLength(1);
      server.child.kill('SIGTERM');
      await server.printed(/stopping/, 'stderr');
      yield stored.data.subarray(MiB);
    }
    await server.client.cas.write(verifyStream(stored.digest, halves()));
    expect((await server.exited).code).toBe(0);
    expect(await (await serverProcess(['--slots', '0'], { dataDir: server.dataDir })).client.has(stored)).toBe(true);
  });

  test.each([
    ['outlasts the drain', 'drain=100ms', false],
    ['is running at a second signal', 'drain=1h', true],
  ])('queues an action again, without using up an attempt, if it %s', async (_, drain, signalsAgain) => {
    const server = await serverProcess(['--limit', drain, '--limit', 'attempts=1']);
    const sleep = longSleep();
    const { name } = await server.client.start(await server.client.action({ run: sleep.command }));
    await expect.poll(sleep.isRunning).toBe(true);
    server.child.kill('SIGTERM');
    if (signalsAgain) {
      await server.printed(/stopping/, 'stderr');
      // A signal within a second of the first would be ignored as a duplicate.
      await setTimeout(1100);
      server.child.kill('SIGTERM');
    }
    expect([(await server.exited).code, sleep.isRunning()]).toEqual([0, false]);
    expect(await (await serverProcess(['--slots', '0'], { dataDir: server.dataDir })).client.stage(name)).toBe(
      'QUEUED',
    );
  });
});

describe('kill -9', () => {
  test('during uploads loses no acknowledged blob, and leaves no partial one', async () => {
    const sizes = [100, 2 * KiB, 20 * KiB, 100 * KiB, MiB];
    const [acknowledged, sent] = [new Set(), []];
    let server = await serverProcess(['--slots', '0']);
    for (const killAfter of [60, 130, 200]) {
      const { client, child, exited } = server;
      const uploader = async (_, lane) => {
        for (let count = lane; ; count++) {
          const stored = blob(sizes[count % sizes.length]);
          sent.push(stored);
          await (lane % 2 ? client.put(stored) : client.cas.write(toBlobStream(stored)));
          if (acknowledged.add(stored).size >= killAfter) child.kill('SIGKILL');
        }
      };
      await Promise.allSettled(Array.from({ length: 16 }, uploader));
      expect((await exited).signal).toBe('SIGKILL');
      server = await serverProcess(['--slots', '0'], { dataDir: server.dataDir });
    }
    expect(sent.length).toBeGreaterThan(acknowledged.size);
    let large = 0;
    for (const stored of sent) {
      if (!acknowledged.has(stored) && !(await server.client.has(stored))) continue;
      expectBytes(await server.client.bytes(stored.wire), stored.data);
      if (stored.data.length > 128 * KiB) large++;
    }
    await expect.poll(() => filesUnder(join(server.dataDir, 'store/files')).length).toBe(large);
  });

  test('of the server ends its action, which starts again with it and finishes through WaitExecution', async () => {
    // With this session timeout, only the worker's stable id can free the lease.
    const flags = [...NO_SANDBOX, '--limit', 'session-timeout=1h'];
    const server = await serverProcess(flags, { retries: 1000 });
    const { client } = server;
    const [held, sleep] = [gate(), longSleep()];
    const action = await client.action({ run: `${sleep.command} & ${held.command}; echo finished` });
    const names = new Set();
    const done = executeRemotely(client.remote, action.digest, { onUpdate: ({ name }) => names.add(name) });
    await expect.poll(() => [held.arrivals(), sleep.isRunning(), names.size]).toEqual([1, true, 1]);
    server.child.kill('SIGKILL');
    await expect.poll(sleep.isRunning).toBe(false);

    await serverProcess(flags, { dataDir: server.dataDir, port: server.port });
    await expect.poll(held.arrivals).toBe(2);
    held.open();
    expect(await client.text((await done).result.stdoutDigest)).toBe('finished\n');
    expect(names.size).toBe(1);
  });

  test('of the built-in worker gets it replaced', async () => {
    const server = await serverProcess([...NO_SANDBOX, '--limit', 'session-timeout=1h']);
    const held = gate();
    const running = server.client.run({ run: held.command });
    await expect.poll(held.arrivals).toBe(1);
    process.kill(findWorkerPid(server), 'SIGKILL');
    held.open();
    expect((await running).result.exitCode).toBe(0);
    await server.printed(/the built-in worker ended with SIGKILL/, 'stderr');
  });
});
