import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { chmodSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { findProgram } from '../../../src/lib/fs/files.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { DirectorySchema } from '../../../src/protocol/proto/reapi.ts';
import { blob } from '../../support/blobs.ts';
import { file, link, message, missingIn, subjectOf, tree } from '../../support/client.ts';
import { plainUser, workerProcess } from '../../support/processes.ts';
import { scaled } from '../../support/scale.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const createFiles = (count, size) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`f${n}`, blob(size).data]));

/** A toolchain of 8 MiB, half of it in one file. */
const createToolchain = () => ({
  bin: { cc: blob(4 * MiB).data, version: 'original\n' },
  include: { a: createFiles(16, 128 * KiB), b: createFiles(16, 128 * KiB) },
});

/** Returns the bytes under a directory. A file with several links counts once. */
const measureDisk = (path) => KiB * Number.parseInt(spawnSync('du', ['-sk', path], { encoding: 'utf8' }).stdout, 10);

describeWith(['overlay'], 'inputs that actions share', () => {
  const scope = suiteScope();
  const fixture = {};
  beforeAll(async () => {
    Object.assign(fixture, await testServer({ scope, maxSize: 512 * MiB }));
    fixture.mounted = tempDir(scope);
    chmodSync(fixture.mounted, 0o755);
    const args = ['--sandbox', 'bubblewrap', '--slots', '4', '--cache-size', '32M', '--sandbox-mount', fixture.mounted];
    fixture.worker = await workerProcess(fixture.grpcUrl, args, { scope, user: plainUser(scope) });
    expect(fixture.worker.sandbox).toContain('share large inputs');
  });
  const run = (spec) => fixture.client.run(spec);
  const toolchain = createToolchain();

  /** Starts actions that run `before`, wait until `finish` is called, and then run `after`. */
  async function startTogether(specs) {
    const name = randomUUID();
    const wait = `touch /tmp/${name}; until [ -e ${fixture.mounted}/${name} ]; do sleep 0.02; done`;
    const responses = specs.map(({ before = ':', after = ':', ...spec }) =>
      run({ ...spec, run: `${before}; ${wait}; ${after}` }),
    );
    const countWaiting = () =>
      spawnSync('find', [fixture.worker.workDir, '-name', name], { encoding: 'utf8' }).stdout.split(name).length - 1;
    await expect.poll(countWaiting).toBe(specs.length);
    return {
      finish() {
        writeFileSync(join(fixture.mounted, name), '');
        return Promise.all(responses);
      },
    };
  }

  test('concurrent actions hold one copy of a toolchain, wherever it is and whatever is beside it', async () => {
    const before = measureDisk(fixture.worker.workDir);
    const running = await startTogether([
      { inputs: { external: { cc: toolchain, other: { a: 'a' } }, source: 'a' }, outputs: ['bazel-out/bin/a.o'] },
      { inputs: { external: { cc: toolchain, other: { b: 'b' } }, source: 'b' }, outputs: ['bazel-out/bin/b.o'] },
      { inputs: { 'bazel-out': { bin: toolchain } }, outputs: ['bazel-out/bin/bin/out', 'bazel-out/bin/out'] },
      { inputs: { 'bazel-out': { 'test.runfiles': { cc: toolchain } } }, outputs: ['bazel-out/test.xml'] },
    ]);
    const used = measureDisk(fixture.worker.workDir) - before;
    await running.finish();
    expect(used).toBeLessThan(10 * MiB);
  });

  test('an edit reaches neither a concurrent action nor a later one', async () => {
    const inputs = { cc: toolchain };
    const read = 'cat cc/bin/cc cc/include/*/* | cksum; ls cc/bin';
    const { stdout: original } = await run({ inputs, run: read });
    const edit = 'chmod -R +w cc; echo >>cc/bin/cc; echo >cc/include/a/f0; rm cc/include/b/f0; touch cc/bin/new';
    const running = await startTogether([
      { inputs, before: edit, after: read },
      { inputs, after: read },
    ]);
    const [editor, reader] = await running.finish();
    expect(editor).toMatchObject({ stderr: '', stdout: expect.not.stringContaining(original.split('\n')[0]) });
    expect([reader.stdout, (await run({ inputs, run: read })).stdout]).toEqual([original, original]);
  });

  test.each([
    ['moved', 'mv cc/include/a out', toolchain.include.a],
    ['renamed by the system call', `perl -e 'rename("cc/include/a", "out") or die $!'`, toolchain.include.a],
    [
      'renamed by a script that goes on after an error',
      `perl -e 'rename("cc/include/a", "out") or warn $!'; mkdir -p out`,
      toolchain.include.a,
    ],
    ['linked', 'mkdir out; ln cc/bin/cc out/cc', { cc: toolchain.bin.cc }],
    ['emptied and moved', 'rm cc/include/a/f?*; mv cc/include/a out', {}],
    ['deleted and replaced', 'rm -r cc; mkdir -p cc/bin; mv cc out', { bin: {} }],
  ])('an output can be an input that was %s', async (_, command, expected) => {
    const { result, stdout, stderr } = await run({
      inputs: { cc: toolchain },
      run: `echo once; ${command}`,
      outputs: ['out'],
      command: { outputDirectoryFormat: 2 },
    });
    expect([result.exitCode, stdout, stderr]).toEqual([0, 'once\n', '']);
    const sorted = Object.fromEntries(Object.entries(expected).sort(([a], [b]) => (a < b ? -1 : 1)));
    expect(result.outputDirectories[0].rootDirectoryDigest).toMatchObject(tree(sorted).wire);
  });

  test('an output directory has the inputs in it, but not those that were deleted', async () => {
    const { result } = await run({
      inputs: { cc: toolchain },
      run: 'rm cc/bin/version; printf new >cc/bin/new; ln -s cc/include/a alias; rm -r gone',
      outputs: ['alias', 'cc/bin', 'gone/out'],
      command: { outputDirectoryFormat: 2 },
    });
    expect(result).toMatchObject({
      outputFiles: [],
      outputDirectories: [{ rootDirectoryDigest: tree({ cc: toolchain.bin.cc, new: 'new' }).wire }],
      outputDirectorySymlinks: [{ path: 'alias' }],
    });
  });

  test.each([
    ['a small file', 'small'],
    ['a file in a layer', 'cc/bin/cc'],
  ])('gzip accepts %s', async (_, path) => {
    const inputs = { cc: toolchain, small: 'small' };
    expect(await run({ inputs, run: `gzip ${path}; ls ${path}*` })).toMatchObject({
      stdout: `${path}.gz\n`,
      stderr: '',
    });
  });

  test('share-inputs=false gives an action a plain directory', async () => {
    const spec = { inputs: { cc: toolchain }, run: 'grep -c lowerdir=.*layers /proc/self/mountinfo' };
    expect((await run(spec)).stdout).toBe('1\n');
    expect((await run({ ...spec, platform: { 'share-inputs': 'false' } })).stdout).toBe('0\n');
  });

  test('a tree with more large parts than a mount takes is all there', async () => {
    const { data } = blob(MiB);
    const parts = Object.fromEntries(Array.from({ length: 130 }, (_, n) => [`f${n}`, file(data, { stored: n === 0 })]));
    const inputs = { parts, cc: toolchain, alias: link('parts/f0') };
    const { stdout } = await run({ inputs, run: 'find -L . -type f | xargs stat -Lc %i | sort -u | wc -l' });
    expect(stdout).toBe(`${130 + 34}\n`);
  });

  test('every missing file is listed, and the action runs once they are there', async () => {
    const [small, large] = [blob(10), blob(2 * MiB)];
    const inputs = { small: file(small.data, { stored: false }), large: file(large.data, { stored: false }) };
    const responses = await Promise.all([run({ inputs }), run({ inputs })]);
    for (const { status } of responses) {
      expect(status.code).toBe(Code.FAILED_PRECONDITION);
      expect(missingIn(status).sort()).toEqual([small, large].map(subjectOf).sort());
    }
    await fixture.client.put(small, large);
    expect((await run({ inputs, run: 'wc -c <large' })).stdout).toBe(`${2 * MiB}\n`);
  });

  test('the cache stays under its size', async () => {
    for (let count = 0; count < 5; count++) await run({ inputs: { cc: createToolchain() } });
    expect(measureDisk(fixture.worker.workDir)).toBeLessThan(33 * MiB);
  });

  test.runIf(scaled(true, false))('a blob that is repeated beyond what the disk holds is refused', async () => {
    const large = tree({ large: blob(64 * MiB).data });
    const repeat = (directory) => {
      const directories = Array.from({ length: 300 }, (_, n) => ({ name: `d${n}`, digest: directory.wire }));
      const parent = message(DirectorySchema, { directories });
      return { ...parent, blobs: [parent, ...directory.blobs] };
    };
    const { status } = await run({ root: repeat(repeat(large)) });
    expect(status.message).toContain('more disk space, and the worker can spare');
  });
});

describeWith(['bubblewrap'], 'a worker that cannot mount an overlay', () => {
  test('says why, and gives each action its own copy', async () => {
    const { client, grpcUrl } = await testServer();
    const bin = tempDir();
    symlinkSync(findProgram('bwrap'), join(bin, 'bwrap'));
    const worker = await workerProcess(grpcUrl, ['--sandbox', 'bubblewrap'], { env: { PATH: bin } });
    expect(worker.sandbox).toMatch(/its own copy .*unshare is not installed/);
    const { stdout } = await client.run({ inputs: { cc: createToolchain() }, run: 'cat cc/bin/version' });
    expect(stdout).toBe('original\n');
  });
});
