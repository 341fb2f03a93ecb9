import { expect, test } from 'vitest';
import { MINUTE, SECOND } from '../../src/lib/units.ts';
import { blob } from '../support/blobs.ts';
import { buildOf, TestBuild } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { onEachDatabase } from '../support/databases.ts';
import { casOver, configWith } from '../support/parts.ts';
import { testServer } from '../support/server.ts';

const BIN = 'bazel-out/k8/bin';
const inBin = (files) => ({ 'bazel-out': { k8: { bin: files } } });
const explain = async (...args) => (await buildOf(...args)).read('/explain');
const summarize = ({ causes }) => causes.map(({ summary, actions }) => [summary, actions]).sort();

/** Two objects that each have their own header, and a program of both. */
function program({ a = '1', b = '1', link = {} } = {}) {
  const objects = { 'a.o': `object a${a}`, 'b.o': `object b${b}` };
  return {
    '//:a': { inputs: { 'a.h': a }, makes: { [`${BIN}/a.o`]: objects['a.o'] } },
    '//:b': { inputs: { 'b.h': b }, makes: { [`${BIN}/b.o`]: objects['b.o'] } },
    '//:app': { makes: { [`${BIN}/app`]: `app ${a} ${b}` }, ...link, inputs: inBin({ ...objects, ...link.files }) },
  };
}

onEachDatabase((start) => {
  test.each([
    ['on branches', (name) => ({ branch: name, user: name })],
    ['with no metadata', () => ({})],
  ])("one person's edit is not blamed on another's, %s", async (_, as) => {
    const server = await start();
    const steps = (a, b) => ({ '//:x': { inputs: { 'a.h': a, 'b.h': b } } });
    const main = await buildOf(server, steps('1', '1'), as('main'));
    await buildOf(server, steps('2', '1'), as('ann'));
    const { causes, rootCauses, builds } = await explain(server, steps('1', '2'), as('bob'));
    expect(causes).toMatchObject([{ summary: 'b.h changed', certain: true, comparedWith: [main.id] }]);
    expect(rootCauses).toMatchObject([{ changed: ['b.h'], certain: true, comparedWith: { build: main.id } }]);
    expect(builds[main.id].branch).toBe('main');
  });

  test('a generated input whose action was a hit is traced to its source', async () => {
    const server = await start();
    await buildOf(server, program(), { user: 'ci' });
    await buildOf(server, program({ a: '2' }), { user: 'ann' });
    await buildOf(server, program({ b: '2' }), { user: 'bob' });
    const explanation = await explain(server, program({ a: '2', b: '2' }), { user: 'ann' });
    expect(explanation.misses).toBe(1);
    expect(explanation.causes).toMatchObject([{ summary: 'b.h changed', certain: true }]);
  });
});

test('of equally close versions, that of the same workspace wins over that of the same user or branch', async () => {
  const server = await testServer();
  const steps = (inputs) => ({ '//:x': { inputs: { a: '1', b: '1', c: '1', d: '1', ...inputs } } });
  await buildOf(server, steps({ a: '2' }), { user: 'ann', workspace: '/one', branch: 'old' });
  await buildOf(server, steps({ b: '2' }), { user: 'ann', workspace: '/two', branch: 'other' });
  await buildOf(server, steps({ c: '2' }), { user: 'bob', workspace: '/three', branch: 'topic' });
  await buildOf(server, steps({ d: '2' }), { user: 'eve', workspace: '/four', branch: 'latest' });
  const ask = async (as) => summarize(await explain(server, { '//:x': { ...steps()['//:x'], stores: false } }, as));
  expect(await ask({ user: 'cy', workspace: '/new', branch: 'new' })).toEqual([['d changed', 1]]);
  await buildOf(server, steps({ e: '1' }), { user: 'ci', workspace: '/ci', branch: 'main' });
  await buildOf(server, steps({ d: '3' }), { user: 'eve', workspace: '/four', branch: 'latest' });
  expect(await ask({ user: 'flo', workspace: '/new', branch: 'newer' })).toEqual([['e was removed', 1]]);
  expect(await ask({ user: 'di', workspace: '/new', branch: 'topic' })).toEqual([['c changed', 1]]);
  expect(await ask({ user: 'ann', workspace: '/new', branch: 'topic' })).toEqual([['b changed', 1]]);
  expect(await ask({ user: 'ann', workspace: '/one', branch: 'topic' })).toEqual([['a changed', 1]]);
});

test('the closest version is found behind 40 others, after compaction', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  const link = (flag) => ({ link: { files: { 'app-2.params': `a.o\nb.o\n${flag}` } } });
  await buildOf(server, program(link('')));
  for (let number = 0; number < 40; number++) {
    clock.advance(MINUTE);
    await buildOf(server, { '//:app': program(link(`-Wl,--id=${number}`))['//:app'] });
  }
  const build = new TestBuild(server);
  for (const [target, step] of Object.entries(program({ a: '2', ...link('') }))) {
    clock.advance(10 * SECOND);
    await build.step(target, step);
  }
  expect(summarize(await build.read('/explain'))).toEqual([['a.h changed', 2]]);
});

test('an argument in a parameter file is named, and one that only names a new input is not', async () => {
  const server = await testServer();
  const link = (params, files) => program({ link: { files: { 'app-2.params': params, ...files } } });
  await buildOf(server, link('-o'));
  expect(summarize(await explain(server, link('-o\n-Wl,-s')))).toEqual([['the argument -Wl,-s was added', 1]]);
  const added = { '//:c': { makes: { [`${BIN}/c.o`]: 'c' } }, ...link(`-o\n${BIN}/c.o`, { 'c.o': 'c' }) };
  expect(summarize(await explain(server, added))).toEqual([['these actions are new to this cache', 2]]);
});

test('causes count an action under each, merge changes that cost the same actions, and name runfiles as sources', async () => {
  const server = await testServer();
  const steps = (text) => ({
    ...program({ a: text, b: text }),
    '//:test': {
      inputs: inBin({ 'test.runfiles': { _main: { data: { x: text, y: `${text}.` }, app: `app ${text} ${text}` } } }),
    },
  });
  expect(summarize(await explain(server, steps('1')))).toEqual([['these actions are new to this cache', 4]]);
  const { causes } = await explain(server, steps('2'));
  expect(causes.map(({ changed, actions, targets, shared }) => [changed, actions, targets, shared]).sort()).toEqual([
    [['a.h'], 3, 3, 2],
    [['b.h'], 3, 3, 2],
    [['data/x', 'data/y'], 1, 1, 1],
  ]);
});

test("the misses after a nondeterministic action's new output are its followers, also in somebody else's build", async () => {
  const server = await testServer();
  const steps = (time) => ({
    '//:time': { makes: { [`${BIN}/time`]: time } },
    '//:use': { inputs: inBin({ time }) },
  });
  await buildOf(server, steps('noon'));
  // A build that does not look in the cache replaces the result.
  await buildOf(server, { '//:time': { ...steps('one')['//:time'], looks: false } });
  const { causes, nondeterministic } = await explain(server, steps('one'));
  expect(causes).toMatchObject([{ kind: 'nondeterministic', changed: ['//:time'], actions: 1, certain: true }]);
  expect(nondeterministic).toMatchObject([{ target: '//:time', downstream: 1 }]);
});

test('the shards of a test whose results have no outputs are each compared with their own earlier version', async () => {
  const server = await testServer();
  const run = async (data) => {
    const build = await buildOf(server, {});
    for (let shard = 0; shard < 20; shard++) {
      await build.step('//:test', { makes: {}, outputs: [`shard_${shard}/test.xml`], inputs: { data } });
    }
    return build.read('/explain');
  };
  await run('1');
  expect(summarize(await run('2'))).toEqual([['data changed', 20]]);
});

test('a comparison with an incremental build uses what its workspace had up to date', async () => {
  const server = await testServer();
  const as = { user: 'ann', workspace: '/src' };
  await buildOf(server, program(), as);
  const { '//:b': _, ...changed } = program({ a: '2' });
  const incremental = await buildOf(server, changed, as);
  const full = await buildOf(server, { ...program(), '//:more': {} });
  expect(summarize(await full.read('/explain', { against: incremental.id }))).toEqual([
    ['a.h changed', 2],
    ['the other build did not request these actions', 1],
  ]);
});

test('an action whose output is a directory is compared even if it stores no result', async () => {
  const server = await testServer();
  const first = await buildOf(server, { '//:tree': { outputs: ['tree'], inputs: { a: '1' }, stores: false } });
  const treeDigest = blob('').wire;
  await first
    .client({ targetId: '//:tree', actionMnemonic: 'Step' })
    .cache(first.actions[0], { outputDirectories: [{ path: 'tree', treeDigest }] });
  const explanation = await explain(server, { '//:tree': { outputs: ['tree'], inputs: { a: '2' }, stores: false } });
  expect(summarize(explanation)).toEqual([['a changed', 1]]);
});

test.each([
  [
    'a flag that went when an input came',
    { args: ['ld', 'a.o', 'b.o'], inputs: { 'a.o': '', 'b.o': '' } },
    ['b.o was added', 'the argument -s was removed'],
  ],
  [
    'a flag that adds an output',
    { args: ['ld', 'a.o', '-s', '-M'], makes: { out: '', 'out.map': '' } },
    ['the argument -M was added'],
  ],
  ['an output alone', { makes: { out: '', 'out.map': '' } }, ['the list of outputs changed']],
])('%s is named', async (_, change, expected) => {
  const server = await testServer();
  const base = { args: ['ld', 'a.o', '-s'], inputs: { 'a.o': '' }, makes: { out: '' } };
  await buildOf(server, { '//:x': base });
  expect(summarize(await explain(server, { '//:x': { ...base, ...change } })).map(([summary]) => summary)).toEqual(
    expected,
  );
});

test('an eviction is not hidden by the many builds that have missed the action since, and stored nothing', async () => {
  const results = '!action-cache {cache: !lru-action-cache {storage: *served, max-cached-refs: 1}}';
  const services = configWith(`${casOver('!lru-storage {size: 1M}')}, ${results}`);
  const server = await testServer({ config: `${services}http: {address: "127.0.0.1:0"}\nbuilds: {}` });
  for (const a of ['1', '2']) await buildOf(server, { '//:x': { inputs: { a } } });
  const readOnly = { '//:x': { inputs: { a: '1' }, stores: false } };
  for (let count = 0; count < 17; count++) await buildOf(server, readOnly);
  expect(summarize(await explain(server, readOnly))).toEqual([['cached results were evicted', 1]]);
});

test('a runfile from an output directory is not taken for a source', async () => {
  const server = await testServer();
  const steps = (text) => ({
    '//:test': { inputs: inBin({ 't.runfiles': { _main: { dist: { 'main.js': text } } } }) },
  });
  const first = await buildOf(server, { '//:bundle': { stores: false }, ...steps('1') });
  const outputDirectories = [{ path: `${BIN}/dist`, treeDigest: blob('').wire }];
  await first.client({ targetId: '//:bundle' }).cache(first.actions[0], { outputDirectories });
  expect((await explain(server, steps('2'))).causes).toMatchObject([{ changed: ['dist/main.js'], certain: false }]);
});

test('a flag that replaces an unrelated one is two changes, and a new value of the same flag is one', async () => {
  const server = await testServer();
  await buildOf(server, { '//:x': { args: ['cc', '-DTRACE', '-O1'] } });
  const { causes } = await explain(server, { '//:x': { args: ['cc', '-g', '-O2'] } });
  expect(causes[0].differences.map(({ before, after }) => [before, after])).toEqual([
    [undefined, '-g'],
    ['-O1', '-O2'],
    ['-DTRACE', undefined],
  ]);
});
