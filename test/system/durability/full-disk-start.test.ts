import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { blob, failure } from '../../support/blobs.ts';
import { api, apiRequest, buildOf, causesIn } from '../../support/builds.ts';
import { createExt4Image, mountExt4Image } from '../../support/disk.ts';
import { createKey } from '../../support/keys.ts';
import { kiln, serverProcess } from '../../support/processes.ts';
import { withSlowCases } from '../../support/scale.ts';
import { describeWith } from '../../support/tools.ts';
import { SeededRandom } from '../faults/random.ts';
import { fillDisk } from './fill-disk.ts';
import { describeWrite, History } from './history.ts';
import { Writer } from './writer.ts';

const { createKey: createKeyMethod, revokeKey: revokeKeyMethod } = Access.method;

/** A machine with one disk, which holds both the data directory and the temporary directory. */
async function smallMachine() {
  const disk = await mountExt4Image(await createExt4Image({ size: 128 * MiB, inodes: 2048 }));
  const env = { TMPDIR: join(disk, 'tmp') };
  mkdirSync(env.TMPDIR);
  return { disk, dataDir: join(disk, 'data'), env };
}

async function expectAllKept(history, client) {
  const { promised, lost, wrong } = await history.audit(client);
  expect({ lost: lost.map(describeWrite), wrong }).toEqual({ lost: [], wrong: [] });
  expect(promised.length).toBeGreaterThan(0);
}

async function stop(server, signal) {
  server.child.kill(signal);
  const { code, stderr } = await server.exited;
  if (signal === 'SIGTERM') expect(code, stderr).toBe(0);
}

describeWith(['ext4'], 'on a full disk', () => {
  test.for(
    withSlowCases(
      [
        { signal: 'SIGTERM', lacks: 'inodes', processes: 2 },
        { signal: 'SIGKILL', lacks: 'blocks', processes: 1 },
      ],
      [
        { signal: 'SIGTERM', lacks: 'blocks', processes: 1 },
        { signal: 'SIGKILL', lacks: 'blocks', processes: 2 },
        { signal: 'SIGKILL', lacks: 'blocks and inodes', processes: 1 },
      ],
    ),
  )(
    'a server starts after $signal with no free $lacks, serves its cache, and recovers (--processes $processes)',
    async ({ signal, lacks, processes }) => {
      const { disk, dataDir, env } = await smallMachine();
      const flags = ['--auth', '--slots', '1', '--sandbox', 'none', '--processes', String(processes)];
      const start = () => serverProcess(flags, { dataDir, env });
      const connect = (server, token) => server.connect({ credentials: { token } });
      const adminKey = await createKey(['--data-dir', dataDir], 'admin');
      const revokedKey = await createKey(['--data-dir', dataDir], 'read');
      const random = new SeededRandom(`${process.env.KILN_TEST_SEED ?? 1}/start`);
      const history = new History();
      const writer = new Writer(history, random);

      // After a kill, these two changes to the keys are only in SQLite's log.
      const first = await start();
      const admin = connect(first, adminKey);
      const { secret: newKey } = await admin.call(createKeyMethod, { name: 'new', role: 'write' });
      await admin.call(revokeKeyMethod, { idOrName: 'read' });
      for (let writes = 0; writes < 30; writes++) await writer.write(admin);
      await stop(first, signal);

      const { release } = await fillDisk(disk, lacks.split(' and '));
      const server = await start();
      // The processes take connections in turn.
      const clients = Array.from({ length: processes }, () => connect(server, newKey));
      for (const client of clients) await expectAllKept(history, client);
      await expect(connect(server, revokedKey).has(writer.smallBlob())).rejects.toEqual(
        failure(Code.UNAUTHENTICATED, 'revoked'),
      );

      await release();
      for (const client of clients) for (let writes = 0; writes < 10; writes++) await writer.write(client);
      await expectAllKept(history, clients[0]);
      expect((await clients[0].run({ run: 'echo recovered' })).stdout).toBe('recovered\n');
      await connect(server, adminKey).call(revokeKeyMethod, { idOrName: 'new' });
      for (const client of clients) {
        const lookUp = () => client.has(writer.smallBlob()).catch((error) => error);
        await expect.poll(lookUp).toEqual(failure(Code.UNAUTHENTICATED, 'revoked'));
      }
      await stop(server, 'SIGTERM');
    },
  );

  test('a server refuses what it cannot record, stops cleanly, and loses nothing by it', async () => {
    const { disk, dataDir, env } = await smallMachine();
    const start = () => serverProcess(['--slots', '0'], { dataDir, env });
    const history = new History();
    const writer = new Writer(history, new SeededRandom(`${process.env.KILN_TEST_SEED ?? 1}/stop`));
    const first = await start();
    for (let writes = 0; writes < 30; writes++) await writer.write(first.client);
    const action = await first.client.action();
    await stop(first, 'SIGTERM');

    await fillDisk(disk, ['blocks', 'inodes']);
    const second = await start();
    await expect(second.client.start(action)).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, 'the disk is full'));
    const keyCreation = await kiln(['key', 'create', 'late', '--data-dir', dataDir]).exited;
    expect(keyCreation).toMatchObject({ code: 1, stderr: expect.stringContaining('the disk is full') });
    await stop(second, 'SIGTERM');
    await expectAllKept(history, (await start()).client);
  });

  test('a server that opened its database read-only sees a key that another process revokes', async () => {
    const { disk, dataDir, env } = await smallMachine();
    const start = () => serverProcess(['--auth', '--slots', '0'], { dataDir, env });
    const token = await createKey(['--data-dir', dataDir], 'read');
    await stop(await start(), 'SIGTERM');
    // This is enough for the revocation, and too little for the server to take the disk for one with room.
    const spare = join(disk, 'spare');
    writeFileSync(spare, Buffer.alloc(600 * KiB), { flush: true });
    const { stopFilling } = await fillDisk(disk, ['blocks']);
    const server = await start();
    const client = server.connect({ credentials: { token } });
    // The web UI falls back on sending the key itself when a sign-in gets this answer.
    const callSession = (method) => apiRequest(server, '/session', { method, key: token });
    expect(await callSession('POST')).toMatchObject({ status: 507, text: expect.stringContaining('disk is full') });
    expect((await callSession('GET')).status).toBe(200);
    const lookUp = () => client.has(blob('absent')).catch((error) => error);
    expect(await lookUp()).toBe(false);

    await stopFilling();
    rmSync(spare);
    execFileSync('sync', ['--file-system', disk]);
    expect(await kiln(['key', 'revoke', 'read', '--data-dir', dataDir]).exited).toMatchObject({ code: 0 });
    await expect.poll(lookUp).toEqual(failure(Code.UNAUTHENTICATED, 'revoked'));
  });

  test('a stored explanation can be read, and others are made once there is room', async () => {
    const { disk, dataDir, env } = await smallMachine();
    const start = () => serverProcess(['--slots', '0'], { dataDir, env });
    const edit = (server, contents) => buildOf(server, { '//:a': { inputs: { 'a.h': contents } } });
    const explain = async (server, { id }) => causesIn(await api(server, `/builds/${id}/explain`));
    const first = await start();
    const stored = await edit(first, '1');
    const causes = await explain(first, stored);
    await stop(first, 'SIGTERM');

    const { release } = await fillDisk(disk, ['blocks']);
    const server = await start();
    expect(await explain(server, stored)).toEqual(causes);
    await release();
    const explainEdit = async () => explain(server, await edit(server, randomUUID())).catch((error) => error);
    await expect.poll(explainEdit).toEqual([['//:a', 'input-changed', ['a.h'], 0]]);
    await stop(server, 'SIGTERM');
  });

  test('a server that has no data directory yet says why it cannot start', async () => {
    const { disk, dataDir, env } = await smallMachine();
    await fillDisk(disk, ['blocks']);
    await expect(serverProcess([], { dataDir, env })).rejects.toThrow(/no space left on device|disk is full/);
  });
});
