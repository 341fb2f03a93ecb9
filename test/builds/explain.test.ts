import { expect, test } from 'vitest';
import { MINUTE } from '../../src/lib/units.ts';
import { blob } from '../support/blobs.ts';
import { TestBot } from '../support/bot.ts';
import { api, buildOf, causesIn, digestText, TestBuild } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { onEachDatabase } from '../support/databases.ts';
import { casOver, configWith } from '../support/parts.ts';
import { testServer } from '../support/server.ts';

const explain = async (...args) => (await buildOf(...args)).read('/explain');
const causes = async (...args) => causesIn(await explain(...args));

/** Returns the steps of a build: an object from `source`, a program from that and `extra`, and a tar of the program. */
function chain(source, { extra = 'x', ...more } = {}) {
  const out = (name, contents) => ({ 'bazel-out': { bin: { [name]: contents } } });
  return {
    '//:lib': {
      inputs: { lib: { 'a.h': source, 'b.h': 'same' } },
      makes: { 'bazel-out/bin/a.o': `o${source}` },
      ...more,
    },
    '//:app': {
      args: ['ld', 'bazel-out/bin/a.o'],
      inputs: { ...out('a.o', `o${source}`), extra },
      makes: { 'bazel-out/bin/app': `app${source}${extra}` },
      ...more,
    },
    '//:tar': { args: ['tar', 'bazel-out/bin/app'], inputs: out('app', `app${source}${extra}`), ...more },
    '//:other': { inputs: { 'c.h': 'same' }, ...more },
  };
}

test('an edited source is the one root cause, and downstream misses are counted under it', async () => {
  const server = await testServer();
  expect((await explain(server, chain('1'))).reasons).toEqual({ 'first-seen': 4 });
  expect(await explain(server, chain('1'))).toMatchObject({ actions: 4, misses: 0, rootCauses: [] });
  expect((await explain(server, chain('2'))).rootCauses).toMatchObject([
    {
      ...{ target: '//:lib', mnemonic: 'Step', reason: 'input-changed', changed: ['lib/a.h'], downstream: 2 },
      summary: '//:lib ran because lib/a.h changed; 2 actions followed from it',
      differences: [{ name: 'lib/a.h', before: digestText(blob('1')), after: digestText(blob('2')) }],
    },
  ]);
});

test('an action with a change of its own is a root cause, and is blamed for that alone', async () => {
  const server = await testServer();
  await buildOf(server, chain('1'));
  expect(await causes(server, chain('2', { extra: 'y' }))).toEqual([
    ['//:app', 'input-changed', ['extra'], 1],
    ['//:lib', 'input-changed', ['lib/a.h'], 0],
  ]);
});

test.each([
  ['env-changed', { env: { LANG: 'C', TZ: 'UTC' } }, ['TZ'], 'the variable TZ was added'],
  ['arguments-changed', { args: ['cc', '-O2', 'a.c'] }, ['-O2'], 'the argument -O2 was added'],
  ['arguments-changed', { timeout: { seconds: 5n } }, ['timeout'], 'its timeout changed'],
  ['platform-changed', { platform: { pool: 'large' } }, ['pool'], 'the platform property pool changed'],
  ['input-changed', { inputs: {} }, ['src/a.c'], 'src/a.c was removed'],
  ['not-cached', { doNotCache: true, stores: false }, [], 'its result is not cached'],
  ['first-seen', { makes: { elsewhere: '' } }, [], 'it is new to this cache'],
])('%s, case %#', async (reason, change, changed, because) => {
  const server = await testServer();
  const base = { args: ['cc', 'a.c'], env: { LANG: 'C' }, platform: { pool: 'small' }, inputs: { src: { 'a.c': '' } } };
  await buildOf(server, { '//:a': base });
  expect((await explain(server, { '//:a': { ...base, ...change } })).rootCauses).toMatchObject([
    { reason, changed, summary: `//:a ${change.stores === false ? 'missed the cache' : 'ran'} because ${because}` },
  ]);
});

test('a changed secret is reported by name, without its values', async () => {
  const server = await testServer();
  await buildOf(server, { '//:a': { env: { NPM_TOKEN: 'hunter1' } } });
  const build = await buildOf(server, { '//:a': { env: { NPM_TOKEN: 'hunter2' } } });
  const explanation = await build.read('/explain');
  expect(causesIn(explanation)).toEqual([['//:a', 'env-changed', ['NPM_TOKEN'], 0]]);
  const action = await api(server, '/action', { digest: digestText(build.actions[0]) });
  expect(JSON.stringify([explanation, action])).not.toContain('hunter');
});

test('with no input trees, the explanation says what is unknown and infers the downstream misses', async () => {
  const server = await testServer();
  await buildOf(server, chain('1', { local: true }));
  const explanation = await explain(server, chain('2', { local: true }));
  expect(causesIn(explanation)).toEqual([['//:lib', 'input-changed', [], 2]]);
  expect(explanation.rootCauses[0].notes.join()).toMatch(/Which input changed cannot be known.*command line names/);
});

test('a lost result is reported as evicted, and one that was never stored as not-cached', async () => {
  const results = '!action-cache {cache: !lru-action-cache {storage: *served, max-cached-refs: 1}}';
  const services = configWith(`${casOver('!lru-storage {size: 1M}')}, ${results}`);
  const server = await testServer({
    config: `${services}http: {address: "127.0.0.1:0"}\nbuilds: {}`,
  });
  await buildOf(server, { '//:a': {}, '//:b': {}, '//:c': { stores: false } });
  expect(await causes(server, { '//:a': {}, '//:c': {} })).toEqual([
    ['//:a', 'evicted', [], 0],
    ['//:c', 'not-cached', [], 0],
  ]);
});

test('an action that failed remotely is not cached', async () => {
  const server = await testServer();
  const bot = await TestBot.join(server.client);
  const action = await server.client.action();
  const runAndFail = async () => {
    const build = new TestBuild(server);
    const { done } = await build.client({ targetId: '//:a' }).start(action);
    await bot.finish(await bot.take(), { exitCode: 1 });
    await done;
    return build.read('/explain');
  };
  await runAndFail();
  expect((await runAndFail()).rootCauses).toMatchObject([
    { reason: 'not-cached', notes: [expect.stringContaining('failed')] },
  ]);
});

test('an edit is not blamed on the flags of a build that came between', async () => {
  const server = await testServer();
  await buildOf(server, { '//:a': { args: ['cc'], inputs: { a: '1' } } });
  await buildOf(server, { '//:a': { args: ['cc', '-g'], inputs: { a: '1' } } });
  expect(await causes(server, { '//:a': { args: ['cc'], inputs: { a: '2' } } })).toEqual([
    ['//:a', 'input-changed', ['a'], 0],
  ]);
});

test('a change is named though an earlier build missed the same action and stored nothing', async () => {
  const server = await testServer();
  await buildOf(server, { '//:a': { inputs: { f: '1' } } });
  await buildOf(server, { '//:a': { inputs: { f: '2' }, stores: false } });
  expect(await causes(server, { '//:a': { inputs: { f: '2' } } })).toEqual([['//:a', 'input-changed', ['f'], 0]]);
});

test('a miss is not counted under one whose output only has the same contents, or the name of an input directory', async () => {
  const server = await testServer();
  const steps = (text) => ({
    '//:server': { inputs: { source: text }, makes: { 'bazel-out/k8/bin/server': text } },
    '//:twin': { inputs: { 'bazel-out': { other: text } } },
    '//:test': { inputs: { 't.runfiles': { ws: { server: { data: `${text}.` } } } } },
  });
  await buildOf(server, steps('1'));
  expect((await causes(server, steps('2'))).map(([target]) => target)).toEqual(['//:server', '//:test', '//:twin']);
});

test('another configuration is named, and an action that was never uploaded is not called new', async () => {
  const server = await testServer();
  await buildOf(server, { '//:a': { makes: { 'bazel-out/k8-fastbuild/bin/a': '' } } });
  const build = await buildOf(server, { '//:a': { makes: { 'bazel-out/k8-opt/bin/a': '' } } });
  await build
    .client({ targetId: '//:b' })
    .cached(blob('never uploaded'))
    .catch(() => {});
  expect((await build.read('/explain')).rootCauses.map(({ summary }) => summary)).toEqual([
    '//:a ran because it was built in k8-fastbuild before, and is new in k8-opt',
    '//:b missed the cache and what changed cannot be known',
  ]);
});

test('an action is never compared with one of another instance', async () => {
  const server = await testServer();
  await buildOf(server, chain('1'), { instance: 'other' });
  expect((await explain(server, chain('2'))).reasons).toEqual({ 'first-seen': 4 });
});

onEachDatabase((start) => {
  test('the baseline is from the same branch, or else the latest of any branch, even after a restart', async () => {
    const clock = new ManualClock();
    const first = await start({ clock });
    const on = async (server, branch, inputs) => {
      clock.advance(MINUTE);
      return causes(server, { '//:a': { inputs } }, { branch });
    };
    await on(first, 'main', { a: '1', b: '1' });
    await on(first, 'topic', { a: '1', b: '2' });
    expect(await on(first, 'main', { a: '2', b: '1' })).toEqual([['//:a', 'input-changed', ['a'], 0]]);
    await first.drain();
    const server = await start({ clock, dataDir: first.dataDir });
    expect(await on(server, 'new', { a: '2', b: '3' })).toEqual([['//:a', 'input-changed', ['b'], 0]]);
  });

  test('an action that produces different outputs for the same digest is flagged', async () => {
    const clock = new ManualClock();
    const server = await start({ clock });
    const steps = (time) => ({ '//:time': { makes: { now: time } }, '//:same': {} });
    const earlier = await buildOf(server, steps('noon'));
    await api(server, '/purges', { method: 'POST', kind: 'invocation', value: earlier.id });
    clock.advance(MINUTE);
    const later = await buildOf(server, steps('one'));
    const explanation = await later.read('/explain');
    expect(explanation.reasons).toEqual({ purged: 2 });
    expect(explanation.nondeterministic).toMatchObject([
      {
        target: '//:time',
        otherBuild: earlier.id,
        outputs: [{ name: 'now', before: digestText(blob('noon')), after: digestText(blob('one')) }],
      },
    ]);
    const variants = async () => {
      clock.advance(MINUTE);
      return (await api(server, '/action', { digest: digestText(later.actions[0]) })).runs.map(
        ({ variant }) => variant,
      );
    };
    await expect.poll(variants).toEqual([1, 2]);
  });
});

test('any two builds can be compared, including their hits, in either order', async () => {
  const server = await testServer();
  const one = await buildOf(server, chain('1'));
  await buildOf(server, chain('2'));
  const cached = await buildOf(server, chain('2'));
  const difference = [['//:lib', 'input-changed', ['lib/a.h'], 2]];
  expect(causesIn(await cached.read('/explain', { against: one.id }))).toEqual(difference);
  expect(causesIn(await one.read('/explain', { against: cached.id }))).toEqual(difference);
  await expect(one.read('/explain', { against: 'nothing' })).rejects.toThrow('404 build "nothing" was not found');
});
