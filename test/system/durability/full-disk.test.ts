import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { forEachConcurrently } from '../../../src/lib/async/batches.ts';
import { Code, hasCode } from '../../../src/lib/errors.ts';
import { MINUTE, MiB, SECOND } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { createExt4Image, mountExt4Image } from '../../support/disk.ts';
import { serverProcess } from '../../support/processes.ts';
import { scaled, withSlowCases } from '../../support/scale.ts';
import { thisTest } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';
import { SeededRandom } from '../faults/random.ts';
import { fillDisk } from './fill-disk.ts';
import { describeWrite, History } from './history.ts';
import { Writer } from './writer.ts';

const FULL_FOR = scaled(20, 3) * SECOND;
/** Each has a small and a large output. */
const EARLIER_RESULTS = scaled(150, 40);
const WITHOUT_DISK_SIZE = { NODE_OPTIONS: `--import ${new URL('without-disk-size.js', import.meta.url)}` };

/** Runs `step` again and again until the signal aborts, and returns the errors that it threw. */
async function repeatUntil(signal, step) {
  const errors = [];
  while (!signal.aborted) {
    await step().catch((error) => errors.push(error));
    await setTimeout(20);
  }
  return errors;
}

function allowNotFound(error) {
  if (!hasCode(error, Code.NOT_FOUND)) throw error;
}

/** Returns one example of each status code among the errors. */
function summarize(errors) {
  return Object.fromEntries(errors.flat().map(({ code, message }) => [Code[code], message]));
}

describeWith(['ext4'], 'while another process keeps the disk full, the cache claims only what it has', () => {
  const cases = withSlowCases(
    [
      { name: 'with no free block, in two processes', lacks: 'blocks', processes: 2, fillsMidWrite: true },
      { name: 'on a file system that reports no size', lacks: 'blocks', processes: 1, env: WITHOUT_DISK_SIZE },
    ],
    [
      { name: 'with no free block', lacks: 'blocks', processes: 1 },
      { name: 'with no free inode', lacks: 'inodes', processes: 1, fillsMidWrite: true },
    ],
  );

  test.for(cases)('$name', { timeout: 2 * MINUTE + FULL_FOR }, async ({ lacks, processes, fillsMidWrite, env }) => {
    const disk = await mountExt4Image(await createExt4Image({ size: scaled(256, 96) * MiB }));
    const flags = ['--slots', '0', '--max-size', '1G', '--processes', String(processes)];
    const server = await serverProcess(flags, { dataDir: join(disk, 'data'), env });
    // The processes take connections in turn.
    const clients = Array.from({ length: 4 }, () => server.connect());
    for (const client of clients) await client.remote.capabilities();
    const random = new SeededRandom(`${process.env.KILN_TEST_SEED ?? 1}/full disk`);
    const history = new History();
    const writer = new Writer(history, random.fork('earlier'));

    const earlier = Array.from({ length: EARLIER_RESULTS }, () => ({
      action: writer.newAction(),
      outputs: [writer.smallBlob(), writer.largeBlob()],
    }));
    const upload = (results) =>
      forEachConcurrently(results, 8, async ({ action, outputs }) => {
        const client = random.pick(clients);
        await history.batch(client, outputs);
        await history.result(client, action, outputs);
      });
    await upload(earlier);
    // With many values in use, a store that records uses on disk needs free space even to evict.
    const tiny = Array.from({ length: 3000 }, (_, index) => blob(`tiny blob ${index}`));
    await history.batch(clients[0], tiny);
    const outputDigests = earlier.flatMap(({ outputs }) => outputs.map(({ digest }) => digest));
    const digestsInUse = [...outputDigests, ...tiny.map(({ digest }) => digest)];

    const filling = fillDisk(disk, [lacks]);
    if (!fillsMidWrite) await filling;
    const loadBegan = performance.now();
    const stop = new AbortController();
    const writing = clients.map((client, index) => {
      const each = new Writer(history, random.fork(index));
      return repeatUntil(stop.signal, () => each.write(client));
    });
    thisTest.defer(() => stop.abort());
    const { release } = await filling;
    const lookingUp = clients.map((client) =>
      repeatUntil(stop.signal, async () => {
        await client.cas.findMissing(digestsInUse);
        await client.cached(random.pick(earlier).action).catch(allowNotFound);
        // A read can make the store notice a loss that it had overlooked, so most blobs stay unread.
        await client.bytes(random.pick(earlier[0].outputs).wire).catch(allowNotFound);
      }),
    );
    await setTimeout(FULL_FOR);
    stop.abort();
    const refusals = summarize(await Promise.all(writing));
    expect.soft(refusals).toEqual({ RESOURCE_EXHAUSTED: expect.stringMatching(/disk is full|no space left/i) });
    expect.soft(summarize(await Promise.all(lookingUp))).toEqual({});
    const missing = await clients[0].cas.findMissing(outputDigests);
    expect
      .soft(missing.length, 'the store gave most of its space to the filler')
      .toBeLessThan(outputDigests.length / 2);

    await release();
    // The store may have evicted earlier writes to make room. It must then say that they are missing.
    const expectSound = async (client) => {
      const { lost, wrong } = await history.audit(client, { mustKeep: ({ sentAt }) => sentAt > loadBegan });
      expect({ lost: lost.map(describeWrite), wrong }).toEqual({ lost: [], wrong: [] });
    };
    await upload(earlier.filter((_, index) => index % 2 === 0));
    await expectSound(clients[0]);
    await upload(earlier);
    for (let writes = 0; writes < 20; writes++) await writer.write(random.pick(clients));
    await expectSound(clients[1]);

    // The failed writes have left nothing on the disk that misleads a recovery.
    server.child.kill('SIGKILL');
    await server.exited;
    await expectSound((await serverProcess(flags, { dataDir: join(disk, 'data') })).client);
  });
});
