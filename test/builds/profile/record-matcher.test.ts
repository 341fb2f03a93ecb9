import { expect, test } from 'vitest';
import { matchRecords } from '../../../src/builds/profile/record-matcher.ts';

/** The server's time at the build's start. The build's first event reaches the server later than that. */
const ORIGIN = 1_700_000_000_000;

function record(target, output, start, end, mnemonic = 'CppCompile') {
  return { target, mnemonic, output, outputs: '', start: ORIGIN + start, end: ORIGIN + end, looked: true };
}

function action(description, startMs, endMs, more) {
  const times = { startMs, durationMs: endMs - startMs, lookupAt: startMs, remoteEndAt: endMs };
  return { description, target: '', mnemonic: 'CppCompile', output: '', ...times, ...more };
}

/** Returns each action's target and the outputs of its records. */
async function match(actions, records) {
  const { matches } = await matchRecords(actions, records, ORIGIN + 1500);
  return actions.map((each) => {
    const found = matches.get(each);
    return (
      found && [...new Set(found.candidates.map(({ target }) => target)), ...found.records.map(({ output }) => output)]
    );
  });
}

test('files of one name are told apart by time, once another action has aligned the clocks', async () => {
  const actions = [
    action('Compiling main.cc', 100, 900),
    action('Compiling a/util.cc', 1000, 3000),
    action('Compiling b/util.cc', 1010, 5000),
  ];
  const records = [
    record('//b', '_objs/b/util.o', 1013, 4999),
    record('//a', '_objs/a/util.o', 1004, 2998),
    record('//:main', '_objs/main.o', 102, 899),
  ];
  expect((await match(actions, records)).map(([target]) => target)).toEqual(['//:main', '//a', '//b']);
});

test('a message that names no file is matched by its times, unless two records fit as well', async () => {
  const actions = [0, 2000, 2001].map((start) => action('Working', start, start + 1000, { mnemonic: '' }));
  const records = [record('//:a', 'a', 2, 1001), record('//:b', 'b', 2003, 3000), record('//:c', 'c', 2002, 3002)];
  expect(await match(actions, records)).toEqual([['//:a', 'a'], undefined, undefined]);
});

test('records that cannot be told apart still give the target that they share', async () => {
  const actions = [0, 1].map((start) => action('Compiling x.cc', start, 1000));
  const records = ['x.o', 'x.pic.o'].map((output) => record('//:x', output, 1, 1000));
  expect(await match(actions, records)).toEqual([['//:x'], ['//:x']]);
});

test("each shard of a test gets its own records, and Bazel's internal actions get none", async () => {
  const shard = { target: '//:t', mnemonic: 'TestRunner' };
  const actions = [
    ...[1, 2].map((number) => action(`Testing //:t (shard ${number} of 2)`, 0, 1000, shard)),
    action('Creating source manifest for //:t', 0, 2000, { target: '//:t', mnemonic: '' }),
  ];
  const records = [2, 1].flatMap((number) => [
    record('//:t', `t/shard_${number}_of_2/test.xml`, 900, 1000, 'TestRunner'),
    record('//:t', `t/shard_${number}_of_2/test.log`, 0, 890, 'TestRunner'),
  ]);
  expect(await match(actions, records)).toEqual([
    ['//:t', 't/shard_1_of_2/test.log', 't/shard_1_of_2/test.xml'],
    ['//:t', 't/shard_2_of_2/test.log', 't/shard_2_of_2/test.xml'],
    undefined,
  ]);
});
