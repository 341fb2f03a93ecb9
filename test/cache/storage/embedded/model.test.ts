import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { KiB, MINUTE, MiB } from '../../../../src/lib/units.ts';
import { blob, encodedResult, expectBytes } from '../../../support/blobs.ts';
import { diskUse } from '../../../support/disk.ts';
import { describeWith } from '../../../support/tools.ts';
import { imageAfterKill, openStore } from './open-store.ts';

/*
 * The model is a list of the acknowledged values in LRU order. The store may have evicted any but the most recent,
 * and must never return wrong bytes, a result that was replaced, or a value whose write it refused.
 */

const MAX_SIZE = 16 * MiB;
/** The store holds at least 12 MiB, and evicts from the oldest quarter of it. */
const SAFE_BYTES = 7 * MiB;
const OVERHEAD = 5 * KiB;
const ACTIONS = Array.from({ length: 8 }, (_, index) => ({ instance: '', digest: blob(`action ${index}`).digest }));

class Model {
  /** The values' sizes, least recently used first. */
  recent = new Map();
  blobs = [];
  refused = [];
  results = new Map();
  writes = 0;

  use(name, size) {
    this.recent.delete(name);
    this.recent.set(name, size);
  }

  mustHave() {
    let bytes = 0;
    const required = new Set();
    for (const [name, size] of [...this.recent].reverse()) {
      bytes += size + OVERHEAD;
      if (bytes <= SAFE_BYTES) required.add(name);
    }
    return required;
  }
}

async function putBlobs(model, { store }, sizes) {
  const blobs = sizes.map((size) => blob(Buffer.alloc(size + 16, `${model.writes++} `)));
  const failures = await store.blobs.writeMany(blobs);
  for (const [index, each] of blobs.entries()) {
    (failures[index] ? model.refused : model.blobs).push(each);
    if (!failures[index]) model.use(each, each.data.length);
  }
  return failures.filter(Boolean);
}

async function putResult(model, { store }, [index, size]) {
  const result = encodedResult({ exitCode: ++model.writes, stdoutRaw: Buffer.alloc(size, 1) });
  try {
    await store.actionCache.put(ACTIONS[index], result);
  } catch (error) {
    return [error];
  }
  model.results.set(ACTIONS[index], result);
  model.use(ACTIONS[index], size);
  return [];
}

async function checkBlobs(model, { store }, blobs) {
  const required = model.mustHave();
  const missing = new Set(await store.blobs.findMissing(blobs.map(({ digest }) => digest)));
  const read = await store.blobs.readMany(blobs.map(({ digest }) => digest));
  for (const [index, each] of blobs.entries()) {
    if (required.has(each)) expect(read[index], 'a recent blob is gone').toBeDefined();
    if (missing.has(each.digest)) expect(read[index]).toBeUndefined();
    if (read[index]) expectBytes(read[index], each.data);
    if (read[index]) model.use(each, each.data.length);
    else model.recent.delete(each);
  }
}

async function checkResults(model, { store }) {
  const required = model.mustHave();
  for (const action of ACTIONS) {
    const found = await store.actionCache.get(action);
    const expected = model.results.get(action);
    if (found || required.has(action)) expect(found?.exitCode).toBe(expected?.exitCode);
    if (found) model.use(action, expected.bytes.length);
    else model.recent.delete(action);
  }
}

/** Whatever a restart finds must be readable. A kill may forget recent accesses, so only new ones count afterwards. */
async function restart(model, real, how) {
  const required = model.mustHave();
  const image = how === 'stop' ? real.store : imageAfterKill(real.store);
  await real.store.close();
  if (how === 'kill and lose the checkpoint') rmSync(join(image.path, 'checkpoint'), { force: true });
  real.store = await openStore(image);
  if (how !== 'stop') model.recent = new Map([...model.recent].filter(([name]) => required.has(name)));
  await checkResults(model, real);
  await checkBlobs(
    model,
    real,
    model.blobs.filter((each) => required.has(each)),
  );
  const refused = model.refused.map(({ digest }) => digest);
  expect(await real.store.blobs.findMissing(refused)).toHaveLength(refused.length);
  expect(real.store.logged.filter((line) => /damaged|lost/.test(line))).toEqual([]);
}

/** Runs `write` under a file size limit, so that the kernel truncates and then fails any write past `limit`. */
async function withFailingWrites(limit, write) {
  const setLimit = (bytes) => execFileSync('prlimit', [`--pid=${process.pid}`, `--fsize=${bytes}:`]);
  setLimit(limit);
  try {
    return await write();
  } finally {
    setLimit('unlimited');
  }
}

const size = fc.constantFrom(0, 100, 3 * KiB, 60 * KiB, 120 * KiB, 130 * KiB, 600 * KiB);
const sizes = fc.array(size, { minLength: 8, maxLength: 24 }).filter((all) => all.reduce((a, b) => a + b) < 3 * MiB);
const resultWrite = fc.tuple(fc.nat(ACTIONS.length - 1), size);

const seen = { evictions: 0, refusals: 0 };

const COMMANDS = {
  async write(model, real, [blobs, result]) {
    const failures = await Promise.all([putBlobs(model, real, blobs), putResult(model, real, result)]);
    expect(failures.flat()).toEqual([]);
  },
  async writeAndFail(model, real, [limit, blobs, result]) {
    const write = () => Promise.all([putBlobs(model, real, blobs), putResult(model, real, result)]);
    seen.refusals += (await withFailingWrites(limit, write)).flat().length;
    // An eviction that began under the limit may fail, and must not take the next write with it.
    await putBlobs(model, real, [MiB]);
  },
  async read(model, real, picks) {
    const picked = picks.flatMap((pick) => model.blobs.at(-1 - (pick % 150)) ?? []);
    await checkBlobs(model, real, [...new Set(picked)]);
    await checkResults(model, real);
  },
  wait: async (_, { store }) => store.clock.advance(MINUTE),
  restart,
};

const command = (weight, name, argument) => ({ weight, arbitrary: fc.tuple(fc.constant(name), argument) });
const commands = fc.array(
  fc.oneof(
    command(10, 'write', fc.tuple(sizes, resultWrite)),
    command(2, 'writeAndFail', fc.tuple(fc.nat(150 * KiB), sizes, resultWrite)),
    command(5, 'read', fc.array(fc.nat(), { minLength: 5, maxLength: 15 })),
    command(2, 'wait', fc.constant(undefined)),
    command(2, 'restart', fc.constantFrom('stop', 'kill', 'kill and lose the checkpoint')),
  ),
  { minLength: 50, maxLength: 80 },
);

describeWith(['prlimit'], 'the store', () => {
  test('agrees with its model through eviction, restarts and failed writes', async () => {
    const property = fc.asyncProperty(commands, async (steps) => {
      const model = new Model();
      const real = { store: await openStore({ maxSize: MAX_SIZE }) };
      for (const [name, argument] of steps) await COMMANDS[name](model, real, argument);
      await restart(model, real, 'stop');
      const present =
        model.blobs.length - (await real.store.blobs.findMissing(model.blobs.map((b) => b.digest))).length;
      seen.evictions += model.blobs.length - present;
      await checkBlobs(model, real, model.blobs);
      await real.store.close();
      expect(diskUse(real.store.path)).toBeLessThanOrEqual(MAX_SIZE);
    });
    await fc.assert(property, { numRuns: Math.ceil(fc.readConfigureGlobal().numRuns / 40), endOnFailure: true });
    expect(seen.evictions).toBeGreaterThan(0);
    expect(seen.refusals).toBeGreaterThan(0);
  });
});
