import { once } from 'node:events';
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setImmediate } from 'node:timers/promises';
import { MessageChannel } from 'node:worker_threads';
import { expect, test } from 'vitest';
import { createPortBlobReader, serveStorage } from '../../src/builds/analysis/storage-calls.ts';
import { Code, KilnError } from '../../src/lib/errors.ts';
import { CallPort } from '../../src/lib/threads/call-port.ts';
import { MINUTE, MiB, SECOND } from '../../src/lib/units.ts';
import { blob, failure } from '../support/blobs.ts';
import { api, buildOf, causesIn } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { onEachDatabase } from '../support/databases.ts';
import { serverProcess } from '../support/processes.ts';
import { thisTest } from '../support/scope.ts';
import { testServer } from '../support/server.ts';

const edit = (server, contents, more) => buildOf(server, { '//:a': { inputs: { 'a.h': contents }, ...more } });
const EDITED = [['//:a', 'input-changed', ['a.h'], 0]];

/** Moves the clock on until the background task has explained this many builds. */
function waitForExplained(server, clock, count, stepMs = 5 * SECOND) {
  const countExplained = async () => {
    clock.advance(stepMs);
    return (await api(server, '/causes', { since: '30d' })).builds;
  };
  return expect.poll(countExplained).toBe(count);
}

onEachDatabase((start) => {
  test('builds that nobody looks at are explained, even after a restart, and that outlives the CAS', async () => {
    const clock = new ManualClock();
    const first = await start({ clock });
    await edit(first, '1');
    clock.advance(SECOND);
    const build = await edit(first, '2');
    await first.drain();
    const second = await start({ clock, dataDir: first.dataDir });
    await waitForExplained(second, clock, 2);
    await second.drain();

    rmSync(join(first.dataDir, 'store'), { recursive: true });
    const third = await start({ clock, dataDir: first.dataDir });
    expect(await third.client.has(build.actions[0])).toBe(false);
    expect(causesIn(await api(third, `/builds/${build.id}/explain`))).toEqual(EDITED);
  });
});

test('a build that exhausts the memory of the analysis thread is given up on, and harms no other', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock, limit: { analysisMemory: 32 * MiB } });
  const args = Array.from({ length: 500_000 }, (_, index) => index.toString(36));
  await buildOf(server, { '//:huge': {} });
  clock.advance(SECOND);
  const huge = await buildOf(server, { '//:huge': { args } });
  await expect(huge.read('/explain')).rejects.toThrow('(raise it with --limit analysis-memory=SIZE)');

  const countFailures = (outlook) =>
    server.logged.filter((line) => line.includes(`${huge.id}", and ${outlook}`)).length;
  const hasGivenUp = () => {
    clock.advance(MINUTE);
    return countFailures('will not try again');
  };
  await expect.poll(hasGivenUp).toBe(1);
  expect(readdirSync(join(server.dataDir, 'builds.sqlite-requests'))).toEqual([]);

  await edit(server, '1');
  clock.advance(SECOND);
  const later = await edit(server, '2');
  await waitForExplained(server, clock, 3, MINUTE);
  expect(causesIn(await later.read('/explain'))).toEqual(EDITED);
  expect([countFailures('will try again'), countFailures('will not try again')]).toEqual([2, 1]);
});

test('each of several processes explains builds, and the server stops cleanly afterwards', async () => {
  const server = await serverProcess(['--slots', '0', '--processes', '2']);
  const earlier = await edit(server, '1');
  const build = await edit(server, '2');
  // The processes take connections in turn, and each stores its requests within a second.
  const compare = async () => causesIn(await build.read('/explain', { against: earlier.id }));
  await expect.poll(() => Promise.all([compare(), compare()])).toEqual([EDITED, EDITED]);
  server.child.kill();
  expect(await server.exited).toMatchObject({ code: 0 });
});

test('a blob crosses the port no faster than it is read, and a reader that leaves or aborts ends its stream', async () => {
  const { digest } = blob('any');
  const events = [];
  const store = {
    async *read(_, { signal }) {
      try {
        for (const byte of [1, 2]) {
          events.push(byte);
          yield Buffer.from([byte]);
        }
        events.push('waiting');
        await once(signal, 'abort');
        signal.throwIfAborted();
      } finally {
        events.push('ended');
      }
    },
    readMany: async () => [Buffer.from('found'), undefined, new KilnError(Code.DATA_LOSS, 'damaged')],
  };
  const { port1, port2 } = new MessageChannel();
  thisTest.defer(() => port1.close());
  new CallPort(port1, serveStorage((instance) => (instance === 'main' ? store : undefined)).methods);
  const port = new CallPort(port2, {});
  const reader = createPortBlobReader(port, 'main');

  for await (const chunk of reader.read(digest)) {
    await setImmediate();
    expect([[...chunk], events]).toEqual([[1], [1]]);
    break;
  }
  await expect.poll(() => events).toEqual([1, 'ended']);

  const stop = new AbortController();
  const reading = buffer(reader.read(digest, { signal: stop.signal }));
  await expect.poll(() => events.at(-1)).toBe('waiting');
  stop.abort(new KilnError(Code.CANCELLED, 'the user left'));
  await expect(reading).rejects.toEqual(failure(Code.CANCELLED, 'the user left'));

  const outcomes = await reader.readMany([digest, digest, digest]);
  expect(outcomes).toEqual([Buffer.from('found'), undefined, failure(Code.DATA_LOSS, 'damaged')]);
  const absent = createPortBlobReader(port, 'other');
  expect((await absent.findMissing([digest])).map(({ hash }) => hash)).toEqual([digest.hash]);
  await expect(buffer(absent.read(digest))).rejects.toEqual(failure(Code.NOT_FOUND, 'not found'));
});
