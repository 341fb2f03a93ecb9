import { randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { DIGEST_FUNCTIONS } from '../../../src/protocol/digest-function.ts';
import { DirectorySchema } from '../../../src/protocol/proto/reapi.ts';
import { blob, expectBytes, failure } from '../../support/blobs.ts';
import { file, link, message, missingIn, subjectOf, tree } from '../../support/client.ts';
import { scaled } from '../../support/scale.ts';

/** Builds an input root from a raw `Directory` that the `tree` helper cannot express, and the blobs below it. */
function rawRoot(directory, ...below) {
  const root = message(DirectorySchema, directory);
  return { ...root, blobs: [root, ...below] };
}

/** Builds `levels` nested directories, each of which holds the next under every one of `names`. */
function createNestedTree(levels, names, bottom = tree({})) {
  let root = bottom;
  for (let level = 0; level < levels; level++) {
    root = rawRoot({ directories: names.map((name) => ({ name, digest: root.wire })) }, ...root.blobs);
  }
  return root;
}

export function inputCases(fixture) {
  const run = (spec) => fixture.client.run(spec);

  test.each(DIGEST_FUNCTIONS)('files, links and empty things are staged and collected under $name', async (fn) => {
    const large = blob(2 * MiB, fn);
    const inputs = {
      large: large.data,
      empty: file('', { stored: false }),
      hollow: {},
      dir: { alias: link('../large') },
    };
    const command = 'test -d hollow && test -f empty && readlink dir/alias && cat dir/alias empty dir/alias >out';
    const { result, stdout } = await run({ fn, inputs, run: command, outputs: ['out'] });
    expect(stdout).toBe('../large\n');
    expectBytes(await fixture.client.bytes(result.outputFiles[0].digest, fn), Buffer.concat([large.data, large.data]));
  });

  test('one blob can be executable under one name and not under another', async () => {
    const inputs = { plain: 'same', tool: file('same', { isExecutable: true }) };
    expect((await run({ inputs, run: 'test -x tool && test ! -x plain' })).result.exitCode).toBe(0);
  });

  test('every missing file and directory is listed', async () => {
    const [small, large, lost] = [blob(10), blob(2 * MiB), tree({ f: randomUUID() })];
    const files = tree({
      a: file(small.data, { stored: false }),
      b: file(large.data, { stored: false }),
      c: 'present',
    });
    const directories = [
      { name: 'files', digest: files.wire },
      { name: 'lost', digest: lost.wire },
    ];
    const { status } = await run({ root: rawRoot({ directories }, ...files.blobs) });
    expect(status.code).toBe(Code.FAILED_PRECONDITION);
    expect(missingIn(status).sort()).toEqual([small, large, lost].map(subjectOf).sort());
  });

  const digest = blob('').wire;
  test.each([
    ['the name ..', () => rawRoot({ files: [{ name: '..', digest }] }), 'not a file name'],
    ['a name with a slash', () => rawRoot({ files: [{ name: '../escape', digest }] }), 'not a file name'],
    [
      'a link and a directory of one name',
      () => rawRoot({ symlinks: [{ name: 'a', target: '.' }], directories: [{ name: 'a', digest }] }),
      'twice',
    ],
    ['a name that is too long', () => tree({ ['n'.repeat(300)]: '' }), 'too long'],
  ])('a tree with %s is refused', async (_, root, problem) => {
    expect((await run({ root: root() })).status).toEqual(failure(Code.INVALID_ARGUMENT, problem));
  });

  test.each([
    [{ outputs: ['way/made/out'] }, "an output's path"],
    [{ command: { workingDirectory: 'way' } }, 'command.working_directory'],
  ])('no directory is made or entered through an input link: $1', async (spec, field) => {
    const { status } = await run({ inputs: { way: link(fixture.worker.workDir) }, ...spec });
    expect(status).toEqual(failure(Code.INVALID_ARGUMENT, field));
  });

  test('an edit to an input, however well hidden, reaches no later action and not the store', async () => {
    const original = randomUUID();
    const inputs = { input: original };
    const edit =
      'touch -r input time; chmod +w input; printf X | dd of=input conv=notrunc; touch -r time input; chmod -w input';
    for (let round = 0; round < 5; round++) {
      expect((await run({ inputs, run: `${edit}; cat input` })).stdout).toBe(`X${original.slice(1)}`);
      expect((await run({ inputs, run: 'cat input' })).stdout).toBe(original);
    }
    expect(await fixture.client.text(blob(original).wire)).toBe(original);
  });

  test('an edit to an input does not reach an action that runs at the same time', async () => {
    const original = randomUUID();
    const inputs = { input: original };
    const editor = () => run({ inputs, run: 'chmod +w input; printf X | dd of=input conv=notrunc; sleep 0.1' });
    const reader = () => run({ inputs, run: 'sleep 0.05; cat input' });
    const pairs = await Promise.all(Array.from({ length: 8 }, () => Promise.all([editor(), reader()])));
    expect(pairs.map(([, { stdout }]) => stdout)).toEqual(pairs.map(() => original));
  });

  test('an input that is also an output can be written', async () => {
    const { result } = await run({ inputs: { log: 'one\n' }, run: 'echo two >>log', outputs: ['log'] });
    expect(await fixture.client.text(result.outputFiles[0].digest)).toBe('one\ntwo\n');
  });

  test("an input's time and mode are its own, and carry through to the output", async () => {
    const nodeProperties = { mtime: { seconds: 1_000_000_000n, nanos: 123_456_000 }, unixMode: 0o640 };
    const { result } = await run({
      inputs: { dated: file('same', { nodeProperties }), plain: 'same' },
      run: 'cp -p dated out && test dated -ot plain',
      outputs: ['out'],
      command: { outputNodeProperties: ['mtime', 'unix_mode'] },
    });
    expect(result).toMatchObject({ exitCode: 0, outputFiles: [{ nodeProperties }] });
  });
}

export function manyLinksCase(fixture) {
  // The full count is more than the hard links that ext4 allows a file.
  const directories = scaled(70, 3);

  test(`one blob can be there ${directories},000 times`, async () => {
    const directory = tree(Object.fromEntries(Array.from({ length: 1000 }, (_, n) => [`f${n}`, 'x'])));
    const root = createNestedTree(
      1,
      Array.from({ length: directories }, (_, n) => `d${n}`),
      { ...directory, blobs: directory.blobs.slice(-2) },
    );
    const { stdout } = await fixture.client.run({ root, run: 'find . -type f -size 1c | wc -l' });
    expect(Number(stdout)).toBe(directories * 1000);
  });
}
