import { existsSync, lstatSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import { create } from '@bufbuild/protobuf';
import { sizeDelimitedEncode } from '@bufbuild/protobuf/wire';
import { expect, test } from 'vitest';
import { writeOutputEntries } from '../../../src/app/cli/client/output-directory.ts';
import { replaceTestLogPaths } from '../../../src/app/cli/client/test-log-paths.ts';
import { OutputEventSchema } from '../../../src/protocol/proto/bazel-output-events.ts';
import { remote, repository, runnerProcess } from '../../support/runs.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

/** Stands in for Bazel: it runs the repository's build.sh, and reports the events in the repository's file. */
const FAKE_BAZEL = `#!/bin/sh
[ "$1" != --version ] || exec echo bazel 9.0.0
cp events "$(sed -n 's/^build --build_event_binary_file=//p' ~/.bazelrc)"
exec sh -e build.sh`;

describeWith(['git'], "a run's outputs", () => {
  test('keep their modes and links, replace those of the last run, and stay inside their directory', async () => {
    const [server, bin, execRoot, outside, repo] = [await testServer(), tempDir(), tempDir(), tempDir(), repository()];
    writeFileSync(join(bin, 'bazel'), FAKE_BAZEL, { mode: 0o755 });
    await runnerProcess(server, ['--workspaces', 'recycled'], { env: { PATH: `${bin}:${process.env.PATH}` } });
    const out = (path) => join(repo.path, 'bb-out', path);
    const build = async (script, files) => {
      const events = [
        { workspaceInfo: { localExecRoot: execRoot } },
        { namedSetOfFiles: { files } },
        { completed: { directoryOutput: [{ name: 'tree' }] } },
      ].map((event) => sizeDelimitedEncode(OutputEventSchema, create(OutputEventSchema, event)));
      repo.write({ events: Buffer.concat(events), 'build.sh': `cd ${execRoot}; rm -rf *; mkdir tree\n${script}` });
      const run = await remote(server, repo, 'build');
      expect(run.code, run.stderr).toBe(0);
      return run;
    };
    const modes = (...paths) => paths.map((path) => (lstatSync(out(path)).mode & 0o7777).toString(8));

    const names = ['tool', 'notes', 'alias', 'source', '../escape'].map((name) => ({ name }));
    const links = ['away', '.gitignore'].map((name) => ({ name, symlinkTargetPath: outside }));
    await build(
      `echo tool >tool; chmod 4555 tool; echo notes >notes; chmod 644 notes; ln -s tool alias; ln -s ~/repo/a.txt source
      mkdir tree/empty; echo old >tree/old; ln -s ../tool tree/link`,
      [...names, ...links],
    );
    expect(modes('tool', 'notes')).toEqual(['555', '644']);
    expect(['alias', 'tree/link', 'away'].map((path) => readlinkSync(out(path)))).toEqual(['tool', '../tool', outside]);
    expect([lstatSync(out('source')).isFile(), readFileSync(out('source'), 'utf8')]).toEqual([true, 'one\n']);
    expect(readdirSync(out('tree')).sort()).toEqual(['empty', 'link', 'old']);

    const gone = { name: 'gone', digest: 'a'.repeat(64), length: 1n };
    const second = await build('echo notes >notes; chmod 755 notes; mkdir away; echo x >away/file; echo >tree/new', [
      { name: 'notes' },
      { name: 'away/file' },
      gone,
    ]);
    expect(second.stderr).toContain('skipped 1 of the outputs, such as gone');
    expect([modes('notes'), readdirSync(out('tree')), readFileSync(out('away/file'), 'utf8')]).toEqual([
      ['755'],
      ['new'],
      'x\n',
    ]);
    expect([readdirSync(outside), existsSync(join(repo.path, 'escape'))]).toEqual([[], false]);
    expect(repo.git('status', '--porcelain')).not.toContain('bb-out');
  });
});

test.each([
  [['../up'], 'is not below its root'],
  [['/absolute'], 'is not below its root'],
  [['link', 'link/below'], 'has others below it'],
])('the outputs %j are refused before anything is written', async (paths, problem) => {
  const parent = tempDir();
  const entries = paths.map((path) => ({ path, kind: { case: 'linkTarget', value: parent } }));
  await expect(writeOutputEntries(undefined, join(parent, 'bb-out'), entries)).rejects.toThrow(problem);
  expect(readdirSync(parent)).toEqual([]);
});

test("a test log's path is replaced wherever the output is split", async () => {
  const root = '/workspace/output/1f/execroot/_main';
  const lines = (prefix) =>
    `FAIL: é (see ${prefix}/bazel-out/k8/testlogs/t/test.log)\n  ${root}/bazel-out/k8/bin/t /end`;
  const bytes = Buffer.from(lines(root));
  for (let split = 0; split <= bytes.length; split++) {
    const destination = new PassThrough();
    const stream = replaceTestLogPaths(destination, '/hère/bb-out');
    stream.write(bytes.subarray(0, split));
    await finished(stream.end(bytes.subarray(split)));
    expect(await text(destination.end())).toBe(lines('/hère/bb-out'));
  }
});
