import fc from 'fast-check';
import { expect, test } from 'vitest';
import { IndexedLog } from '../../src/builds/execution-log/indexed-log.ts';
import { UnusableLogError } from '../../src/builds/execution-log/log-errors.ts';
import { indexExecutionLog } from '../../src/builds/execution-log/log-reader.ts';
import { InputSetDiffer } from '../../src/builds/execution-log/set-differ.ts';
import { concealArguments } from '../../src/builds/explain/comparable-command.ts';
import { diffListings, listInputDifferences } from '../../src/builds/explain/input-diff.ts';
import { sliceBytes } from '../../src/lib/bytes.ts';
import { compress, decompress } from '../../src/lib/compression/zstd.ts';
import { GiB } from '../../src/lib/units.ts';
import { blob } from '../support/blobs.ts';
import { digestText } from '../support/builds.ts';
import { executionLog } from '../support/execution-log.ts';

const openBytes = async (data) => IndexedLog.open('', await indexExecutionLog(sliceBytes(data, 1000), GiB));
const open = (spawns, options) => openBytes(executionLog(spawns, options).data);
const digestOf = (contents) => digestText(blob(contents));

/** Lists every route's differences, and fails if two routes disagree about a file. */
function listAll(diff) {
  const found = new Map();
  const diffs = new Set([diff]);
  for (const { differences, nested } of diffs) {
    for (const each of differences) {
      expect(found.get(each.name) ?? each).toEqual(each);
      found.set(each.name, each);
    }
    for (const each of nested) diffs.add(each);
  }
  return [...found.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
}

async function diffSpawns(before, after) {
  const [oldLog, newLog] = [await open(before), await open(after)];
  return listAll(new InputSetDiffer().diff({ log: oldLog, spawn: 0 }, { log: newLog, spawn: 0 }));
}

/** Flattens inputs by their paths in the execution root. */
function flatten(input, listing = new Map()) {
  if (Array.isArray(input)) for (const member of input) flatten(member, listing);
  else if (input.runfiles) flatten(input.files, listing);
  else if (input.directory) {
    for (const [name, contents] of Object.entries(input.files))
      listing.set(`${input.directory}/${name}`, digestOf(contents));
  } else listing.set(input.path, 'target' in input ? `a link to ${input.target}` : digestOf(input.contents));
  return listing;
}

/** Each set has some of 12 inputs, and some earlier sets. `versions` says what each input is. */
function createSets(shapes, versions, isOld) {
  const createInput = (number) => {
    const path = `pkg/${number}`;
    const kinds = [
      { path, contents: '' },
      { path, contents: 'a' },
      { path, contents: 'b' },
      { path, target: 'a' },
    ];
    return kinds[versions[number]] ?? { directory: path, files: { a: 'a', [versions[number]]: 'b' } };
  };
  const shared = versions.map((_, number) => createInput(number));
  const sets = [];
  for (const { inputs, nested, repeats, isRunfiles } of shapes) {
    const members = [
      ...(sets.length > 0 ? nested.map((number) => sets[number % sets.length]) : []),
      ...inputs.map((number) => (repeats ? createInput(number) : shared[number])),
    ];
    sets.push(isRunfiles && !isOld ? [{ runfiles: `x${sets.length}.runfiles`, files: members }] : members);
  }
  return sets;
}

test('comparing sets as graphs finds the same differences as flattening them', async () => {
  const shape = fc.record({
    inputs: fc.array(fc.nat(11), { maxLength: 3 }),
    nested: fc.array(fc.nat(9), { maxLength: 3 }),
    repeats: fc.boolean(),
    isRunfiles: fc.nat(4).map((number) => number === 0),
  });
  const edits = (value) => fc.array(fc.tuple(fc.nat(11), value), { maxLength: 3 });
  const cases = fc.record({
    shapes: fc.array(shape, { minLength: 4, maxLength: 8 }),
    versions: fc.array(fc.nat(5), { minLength: 12, maxLength: 12 }),
    shapeEdits: edits(shape),
    versionEdits: edits(fc.nat(5)),
    isOld: fc.boolean(),
  });
  const edit = (list, changes) => changes.reduce((all, [at, value]) => all.with(at % all.length, value), list);
  const check = async ({ shapes, versions, shapeEdits, versionEdits, isOld }) => {
    const before = createSets(shapes, versions, isOld);
    const after = createSets(edit(shapes, shapeEdits), edit(versions, versionEdits), false);
    const oldLog = await open(
      before.map((inputs) => ({ inputs })),
      { isOld },
    );
    const newLog = await open(after.map((inputs) => ({ inputs })));
    // One differ compares all pairs, so that it must not reuse a result that held only for another spawn.
    const differ = new InputSetDiffer();
    const oldListings = before.map((inputs) => flatten(inputs));
    for (const [newSpawn, inputs] of after.entries()) {
      const listing = flatten(inputs);
      for (const [oldSpawn, oldListing] of oldListings.entries()) {
        const diff = differ.diff({ log: oldLog, spawn: oldSpawn }, { log: newLog, spawn: newSpawn });
        expect(diff.isComplete).toBe(true);
        expect(listAll(diff)).toEqual(diffListings(oldListing, listing).differences);
      }
    }
  };
  await fc.assert(fc.asyncProperty(cases, check));
});

function createChain(depth, bottom) {
  const spawns = [];
  for (let inputs = bottom; spawns.length < depth; ) {
    inputs = [inputs, { path: `${spawns.length}.h`, contents: 'same' }];
    spawns.push({ inputs });
  }
  return spawns.reverse();
}

const header = (path, contents = 'same') => ({ path, contents });

test.each([
  ['an edit', [header('a.h', 'new')], { name: 'a.h', before: digestOf('same'), after: digestOf('new') }],
  ['a new file', [header('a.h'), header('new.h')], { name: 'new.h', after: digestOf('same') }],
  ['a file that another spawn had', [header('a.h'), header('other.h')], { name: 'other.h', after: digestOf('same') }],
])('all spawns above %s share one result, however deep their sets', async (_, bottom, difference) => {
  const other = { inputs: [header('other.h')] };
  const before = await open([...createChain(3990, [header('a.h')]), other]);
  const after = await open([...createChain(3990, bottom), other]);
  const differ = new InputSetDiffer();
  const diffs = Array.from({ length: 3990 }, (_, spawn) => differ.diff({ log: before, spawn }, { log: after, spawn }));
  expect([...new Set(diffs)]).toEqual([
    { differences: [{ kind: 'input', ...difference }], nested: [], isComplete: true },
  ]);
  expect(before.listInputs(0, 3991).size).toBe(3991);
  expect(before.listInputs(0, 3990)).toBeUndefined();
});

test('sets that are nested too deep are refused', async () => {
  await expect(open(createChain(4000, [header('a.h')]))).rejects.toThrow('nested over 4000 deep, a fixed limit');
});

test('a link that Bazel made is named by the file behind it, unless it points elsewhere now', async () => {
  const link = 'bazel-out/k8/bin/_virtual_includes/a.h';
  const build = (contents, to) => [
    ...(to ? [{ symlink: link, to }] : []),
    { inputs: [header(link, contents)] },
    { inputs: [header('other.h', '2')] },
  ];
  const names = async (before, after) => (await diffSpawns(before, after)).map(({ name }) => name);
  expect(await names(build('1', 'a.h'), build('2', 'a.h'))).toEqual(['a.h']);
  expect(await names(build('1'), build('2', 'a.h'))).toEqual(['a.h']);
  expect(await names(build('1'), build('1', 'a.h'))).toEqual([]);
  expect(await names([{}], build('1', 'a.h'))).toEqual(['a.h']);
  expect(await names(build('1', 'a.h'), build('2', 'other.h'))).toEqual([link]);
  expect(await names(build('1'), build('2', 'other.h'))).toEqual([link]);
});

test("Bazel's empty runfiles are in the input root, but are no difference", async () => {
  const build = (files, emptyFiles) => [{ inputs: [{ runfiles: 'bazel-out/k8/bin/t.runfiles', files, emptyFiles }] }];
  const after = build([header('pkg/a.py'), header('bazel-out/k8/bin/external/dep+/b.py')], ['pkg/__init__.py']);
  expect((await diffSpawns(build([]), after)).map(({ name }) => name)).toEqual([
    'bazel-out/k8/bin/external/dep+/b.py',
    'pkg/a.py',
  ]);
  expect(Object.fromEntries((await open(after)).listInputs(0, 10))).toEqual({
    'bazel-out/k8/bin/t.runfiles/_main/pkg/a.py': digestOf('same'),
    'bazel-out/k8/bin/t.runfiles/_main/pkg/__init__.py': digestOf(''),
    'bazel-out/k8/bin/t.runfiles/dep+/b.py': digestOf('same'),
  });
});

test.each([false, true])('a spawn is read in full (old field numbers: %s)', async (isOld) => {
  const digest = blob('action');
  const command = { args: ['cc', '', 'é', 'é→'], env: { A: '1' }, platform: { pool: 'large' }, timeoutMs: 5000 };
  const spawn = { ...command, target: '//:a', mnemonic: 'Cc', digest, durationMs: 1500, startedAt: 1_700_000_000_123 };
  const outputs = { z: 'made', a: undefined, empty: '' };
  const log = await open([{ ...spawn, outputs }, { cacheHit: true }, { exitCode: 1, cacheable: false }], { isOld });
  expect(log.getSpawn(0)).toMatchObject({
    ...{ target: '//:a', mnemonic: 'Cc', digest: digestText(digest), outcome: 'ran', isCacheable: true },
    ...{ durationMs: 1500, startedAt: 1_700_000_000_123, outputs: `${digestOf('made')} z\n${digestOf('')} empty\n` },
  });
  expect(log.listOutputPaths(0)).toEqual(['a', 'empty', 'z']);
  expect(log.getCommand(0)).toEqual({
    ...{ arguments: command.args, env: [['A', '1']] },
    ...{ platform: [['pool', 'large']], timeoutMs: 5000 },
  });
  expect(log.getSpawn(1)).toMatchObject({ outcome: 'hit', digest: '', startedAt: 0 });
  expect(log.getSpawn(2)).toMatchObject({ outcome: 'failed', isCacheable: false });
});

test('text that Bazel 7 and 8 encode twice is the same as in Bazel 9', async () => {
  const read = async (text) => {
    const log = await open([
      { args: [text], env: { A: text }, inputs: [header(text)], outputs: { [`${text}.o`]: '' } },
    ]);
    return [log.getCommand(0).arguments, log.listInputs(0, 1), log.listOutputPaths(0), log.hashDefinition(0)];
  };
  expect(await read(Buffer.from('naïve→').toString('latin1'))).toEqual(await read('naïve→'));
});

test('arguments are concealed as those of a Command are, whatever came before them', async () => {
  const words = ['--token', '--name', '--test_arg=--token', '--test_arg=x', 'x', '', '-c', 'API_KEY=1', '--password=2'];
  const commands = fc.array(fc.array(fc.constantFrom(...words), { maxLength: 5 }), { maxLength: 8 });
  const check = async (all) => {
    const log = await open(all.map((args) => ({ args })));
    expect(all.map((_, spawn) => log.getCommand(spawn).arguments)).toEqual(all.map(concealArguments));
    const hashes = new Set(all.map((_, spawn) => log.hashCommand(spawn)));
    expect(hashes.size).toBe(new Set(all.map((args) => JSON.stringify(args))).size);
  };
  await fc.assert(fc.asyncProperty(commands, check));
});

test('a log with any byte changed is refused with a reason, or can be used', async () => {
  const files = [header('a', '1'), { path: 'link', target: 'a' }, { directory: 'd', files: { b: '2' } }];
  const spawn = { args: ['cc'], env: { A: '1' }, outputs: { out: '3', none: undefined }, digest: blob('action') };
  const { data } = executionLog([
    { symlink: 'a', to: 'b' },
    { ...spawn, inputs: [files, { runfiles: 'x.runfiles', files, emptyFiles: ['e'] }] },
  ]);
  const plain = Buffer.from(decompress(data, GiB));
  const intact = { log: await openBytes(data), spawn: 0 };
  const check = async (at, byte) => {
    const log = await openBytes(compress(plain.with(at, byte))).catch((error) => error);
    if (log instanceof Error) return void expect(log).toBeInstanceOf(UnusableLogError);
    for (let spawn = 0; spawn < log.spawnCount; spawn++) {
      const differences = listInputDifferences(new InputSetDiffer().diff(intact, { log, spawn }), 100);
      const parts = [differences, [...log.listInputs(spawn, 100)], log.getCommand(spawn), log.getSpawn(spawn).outputs];
      expect(JSON.stringify([parts, log.hashDefinition(spawn)])).not.toMatch(/undefined|NaN|null/);
    }
  };
  await fc.assert(fc.asyncProperty(fc.nat(plain.length - 1), fc.oneof(fc.nat(12), fc.nat(255)), check));
});
