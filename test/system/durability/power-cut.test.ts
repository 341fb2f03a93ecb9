import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MINUTE, MiB, SECOND } from '../../../src/lib/units.ts';
import { failure } from '../../support/blobs.ts';
import { scaled } from '../../support/scale.ts';
import { describeWith } from '../../support/tools.ts';
import { describeWrite } from './history.ts';
import { PowerCutRig } from './power-cut-rig.ts';
import { LARGE } from './writer.ts';

/** The number of cuts under each of the two loads. Each cut costs the start of a server. */
const CUTS = Number(process.env.KILN_POWER_CUTS ?? scaled(8, 4));
const timeout = 2 * MINUTE + CUTS * 15 * SECOND;

const WITHOUT_SYNC = { NODE_OPTIONS: `--import ${new URL('without-sync.js', import.meta.url)}` };

async function expectNoLoss(rig, cut, mustKeep) {
  const { promised, lost, wrong, errors } = await rig.auditAfterCut(cut, mustKeep);
  const context = `after a cut at event ${cut.position} of a device that ${cut.behaviour}`;
  expect({ lost: lost.map(describeWrite), wrong, errors }, context).toEqual({ lost: [], wrong: [], errors: [] });
  expect(promised.length, context).toBeGreaterThan(0);
}

/** Kills a server in the middle of its writes, and returns the blobs that it had not acknowledged. */
async function killUnderLoad(rig, server) {
  const start = rig.history.writes.length;
  const load = rig.load([server.client], Number.POSITIVE_INFINITY).catch((error) => error);
  await expect.poll(() => rig.history.writes.length, { interval: 1 }).toBeGreaterThan(start + 50);
  server.child.kill('SIGKILL');
  await server.exited;
  expect(await load).toBeInstanceOf(Error);
  return rig.history.writes.flatMap((write) => (Number.isFinite(write.acknowledgedAt) ? [] : (write.blob ?? [])));
}

describeWith(['ext4', 'nbdfuse'], 'a power cut', () => {
  test('loses no acknowledged write, under load, in a recovery or in a stop', { timeout }, async () => {
    const rig = await PowerCutRig.create({ name: 'roomy', diskSize: 64 * MiB, maxSize: 48 * MiB });
    const { device, history } = rig;
    const marks = {};
    await rig.record(async ({ startServer }) => {
      const killed = await startServer();
      await rig.load([killed.client], MiB / 2);
      marks.loaded = device.position;
      await rig.load([killed.client], 4 * MiB);
      const unacknowledged = await killUnderLoad(rig, killed);

      // The killed server may have left these in the page cache only, where its successor can find them.
      const { client, connect, child, exited } = await startServer({ flags: ['--processes', '2'] });
      await history.batch(client, unacknowledged);
      marks.retried = device.position;
      await rig.load([client, connect()], 4 * MiB);
      marks.stopping = device.position;
      child.kill('SIGTERM');
      expect((await exited).code).toBe(0);
      marks.stopped = device.position;
    });

    const inStop = Math.ceil(CUTS / 8);
    const cuts = [
      ...rig.chooseCuts(CUTS - inStop - 1, { from: marks.loaded, to: marks.stopping }),
      ...rig.chooseCuts(1, { from: marks.retried, to: marks.retried }),
      ...rig.chooseCuts(inStop, { from: marks.stopping, to: marks.stopped }),
    ];
    for (const cut of cuts) await expectNoLoss(rig, cut);
  });

  test('leaves a store that is evicting with its recent writes and all that is in use', { timeout }, async () => {
    const maxSize = 14 * MiB;
    const rig = await PowerCutRig.create({ name: 'evicting', diskSize: 40 * MiB, maxSize: 16 * MiB });
    const { device, history } = rig;
    const span = {};
    let inUse;
    await rig.record(async ({ startServer }) => {
      const { client } = await startServer();
      const writer = rig.newWriter('in use');
      const action = writer.newAction();
      const outputs = [writer.largeBlob(), ...writer.smallBlobs(10)];
      const lookedUp = [writer.largeBlob(), ...writer.smallBlobs(30)];
      await history.batch(client, [...outputs, ...lookedUp]);
      await history.result(client, action, outputs);
      inUse = new Set(history.writes);

      for (let written = 0; written < 3 * maxSize; written += MiB) {
        if (written === maxSize / 2) span.from = device.position;
        await rig.load([client], MiB);
        await client.cached(action);
        expect(await client.cas.findMissing(lookedUp.map(({ digest }) => digest))).toEqual([]);
      }
      span.to = device.position;
      const firstUnused = history.writes.find((write) => write.blob && !inUse.has(write));
      await expect(client.bytes(firstUnused.blob.wire)).rejects.toEqual(failure(Code.NOT_FOUND));
    });

    for (const cut of rig.chooseCuts(CUTS, span)) {
      const recent = latestWrites(history, { until: cut.position, bytes: maxSize / 4 });
      await expectNoLoss(rig, cut, (write) => inUse.has(write) || recent.has(write));
    }
  });

  test('loses acknowledged writes of every kind once the syncs are taken out', async () => {
    const rig = await PowerCutRig.create({ name: 'unsynced', diskSize: 64 * MiB, maxSize: 48 * MiB });
    let position;
    await rig.record(async ({ startServer, syncDisk }) => {
      const { client } = await startServer({ env: WITHOUT_SYNC });
      // With the new data directory on the disk, a server can start after the cut, and only the writes are at stake.
      await syncDisk();
      await rig.load([client], 4 * MiB);
      position = rig.device.position;
    });

    const { lost } = await rig.auditAfterCut({ position, behaviour: 'drops every unflushed write' });
    const kinds = new Set(lost.map(({ kind, size }) => `${size > LARGE ? 'large' : 'small'} ${kind}`));
    expect([...kinds]).toEqual(
      expect.arrayContaining([
        'small batched blob',
        'small streamed blob',
        'small action result',
        'large batched blob',
        'large streamed blob',
      ]),
    );
  });
});

/** Returns the last writes that were sent up to the time `until`, as many as add up to `bytes`. */
function latestWrites({ writes }, { until, bytes }) {
  const latest = new Set();
  let total = 0;
  for (const write of writes.filter(({ sentAt }) => sentAt <= until).reverse()) {
    total += write.size;
    if (total > bytes) break;
    latest.add(write);
  }
  return latest;
}
