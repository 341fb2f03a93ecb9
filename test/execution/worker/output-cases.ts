import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fromBinary } from '@bufbuild/protobuf';
import { timestampMs } from '@bufbuild/protobuf/wkt';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { Command_OutputDirectoryFormat as Format, TreeSchema } from '../../../src/protocol/proto/reapi.ts';
import { blob, failure } from '../../support/blobs.ts';
import { file, link, message, tree } from '../../support/client.ts';

const paths = (outputs) => outputs.map(({ path }) => path);
const links = (outputs) => outputs.map(({ path, target }) => `${path} -> ${target}`);

export function outputCases(fixture) {
  const run = (spec) => fixture.client.run(spec);

  test('outputs are made, collected and named relative to the working directory', async () => {
    const { result } = await run({
      inputs: { work: { here: '' } },
      command: { workingDirectory: 'work' },
      run: 'test -f here && echo a >deep/er/a && chmod +x deep/er/a && echo b >../beside/b && echo c >undeclared',
      outputs: ['deep/er/a', '../beside/b', 'never/made'],
    });
    expect(result.outputFiles).toMatchObject([
      { path: '../beside/b', digest: blob('b\n').wire, isExecutable: false },
      { path: 'deep/er/a', digest: blob('a\n').wire, isExecutable: true },
    ]);
  });

  test('links are reported, never followed, in the new list and the two deprecated ones', async () => {
    const command = 'mkdir d && ln -s d to-dir && ln -s nowhere dangling && ln -s /etc/passwd absolute';
    const { result } = await run({ run: command, outputs: ['to-dir', 'dangling', 'absolute'] });
    expect(links(result.outputSymlinks)).toEqual(['absolute -> /etc/passwd', 'dangling -> nowhere', 'to-dir -> d']);
    expect(links(result.outputFileSymlinks)).toEqual(['absolute -> /etc/passwd', 'dangling -> nowhere']);
    expect(links(result.outputDirectorySymlinks)).toEqual(['to-dir -> d']);
    expect([...result.outputFiles, ...result.outputDirectories]).toEqual([]);
  });

  test('nothing is collected through a parent that was swapped for a link', async () => {
    const command = 'mkdir real && echo secret >real/f && rmdir parent && ln -s real parent';
    const { result } = await run({ run: command, outputs: ['parent/f', 'parent'] });
    expect([paths(result.outputFiles), links(result.outputSymlinks)]).toEqual([[], ['parent -> real']]);
  });

  test('the two fields of version 2.0 work, and check the kind of each output', async () => {
    const command = { outputFiles: ['f', 'f-link'], outputDirectories: ['d', 'd-link'] };
    const { result } = await run({ command, run: 'mkdir d && touch f && ln -s f f-link && ln -s d d-link' });
    const lists = [
      'outputFiles',
      'outputDirectories',
      'outputFileSymlinks',
      'outputDirectorySymlinks',
      'outputSymlinks',
    ];
    expect(lists.map((list) => paths(result[list]))).toEqual([['f'], ['d'], ['f-link'], ['d-link'], []]);
    expect((await run({ command, run: 'mkdir f' })).status).toEqual(
      failure(Code.FAILED_PRECONDITION, '"f" is in output_files'),
    );
    expect((await run({ command, run: 'touch d' })).status).toEqual(
      failure(Code.FAILED_PRECONDITION, '"d" is in output_directories'),
    );
  });

  test("Bazel's output directories are made beforehand, and no others", async () => {
    const command = { outputDirectories: ['bazel-out/bin/d', 'out/d'] };
    expect((await run({ command, run: 'find . -name d' })).stdout).toBe('./bazel-out/bin/d\n');
  });

  test('a tree is sorted by UTF-8 bytes and encoded canonically, with a repeated directory once', async () => {
    const names = ['Z', 'a', '～', '😀'];
    const command =
      'mkdir -p out/one out/two && cd out && touch 😀 a ～ Z && echo x | tee one/f >two/f && ln -s /gone link';
    const { result } = await run({ run: `${command} && cd .. && touch 😀 ～`, outputs: ['😀', '～', 'out'] });
    const child = { f: 'x\n' };
    const root = tree({
      ...Object.fromEntries(names.map((name) => [name, file('')])),
      one: child,
      two: child,
      link: link('/gone'),
    });
    const expected = message(TreeSchema, { root: root.directory, children: [tree(child).directory] });
    expect(result.outputDirectories).toMatchObject([
      { path: 'out', treeDigest: expected.wire, isTopologicallySorted: true },
    ]);
    expect(await fixture.client.has(expected)).toBe(true);
    expect(paths(result.outputFiles)).toEqual(['～', '😀']);
  });

  test('directories are stored one by one on request, and the empty path is the working directory', async () => {
    const command = { outputDirectoryFormat: Format.TREE_AND_DIRECTORY };
    const { result } = await run({ run: 'mkdir sub && echo loose >sub/f', outputs: [''], command });
    const expected = tree({ sub: { f: 'loose\n' } });
    expect(result.outputDirectories).toMatchObject([{ path: '', rootDirectoryDigest: expected.wire }]);
    for (const part of expected.blobs) expect(await fixture.client.has(part)).toBe(true);
  });

  test('what an action made unreadable is collected', async () => {
    const { result } = await run({
      run: 'mkdir -p out/d && echo hidden >out/d/f && chmod 0 out/d/f out/d out',
      outputs: ['out'],
    });
    const { children } = fromBinary(TreeSchema, await fixture.client.bytes(result.outputDirectories[0].treeDigest));
    expect(await fixture.client.text(children[0].files[0].digest)).toBe('hidden\n');
  });

  test('a pipe among the outputs is refused, and stdout is still returned', async () => {
    const response = await run({ run: 'echo said; mkdir out; mkfifo out/pipe', outputs: ['out'] });
    expect(response).toMatchObject({
      status: failure(Code.FAILED_PRECONDITION, '"out/pipe" is not a file'),
      stdout: 'said\n',
    });
  });

  test('an output that is too large is named before it is read', async () => {
    const { status } = await run({ run: 'dd if=/dev/null of=huge bs=1 seek=1099511627776', outputs: ['huge'] });
    expect(status).toEqual(failure(Code.FAILED_PRECONDITION, '"huge" is larger than 128 MiB'));
  });

  test('a link to a name that could not exist is still a link', async () => {
    const { result } = await run({ run: `ln -s ${'n'.repeat(300)} out`, outputs: ['out'] });
    expect(paths(result.outputSymlinks)).toEqual(['out']);
  });

  test('whatever an action leaves is removed', async () => {
    const step = 'd'.repeat(200);
    const tooDeep = `mkdir x; for n in $(seq 30); do mkdir y && mv x y/${step} && mv y x; done`;
    const { result } = await run({ run: `${tooDeep}; mkdir -p a/b; touch a/b/"$(printf '\\377')"; chmod 0 a/b a .` });
    expect(result.exitCode).toBe(0);
    const { workDir } = fixture.worker;
    const runDirectory = readdirSync(workDir).find((name) => name.startsWith('run-'));
    await expect.poll(() => readdirSync(join(workDir, runDirectory, 'actions'))).toEqual([]);
  });

  test('a result says who ran it, and when each phase began and ended', async () => {
    const { executionMetadata: metadata } = (await run({ run: 'sleep 0.1' })).result;
    const phases = ['inputFetch', 'execution', 'outputUpload'].flatMap((phase) => [
      `${phase}Start`,
      `${phase}Completed`,
    ]);
    const times = ['queued', 'workerStart', ...phases, 'workerCompleted'].map((name) =>
      timestampMs(metadata[`${name}Timestamp`]),
    );
    expect(times).toEqual(times.toSorted((a, b) => a - b));
    expect(times[5] - times[4]).toBeGreaterThanOrEqual(99);
    expect(metadata.worker).toBe(fixture.worker.name);
  });
}
