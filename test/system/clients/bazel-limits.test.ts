import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { holdMemory, newFlag } from '../../execution/worker/limits/runaways.ts';
import { serverProcess } from '../../support/processes.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';
import { offlineBazel } from './offline-bazel.ts';

describeWith(['bazel-9'], 'two Bazel 9 builds on one server', () => {
  test('only a runaway action fails, and it runs once', { timeout: 300_000 }, async () => {
    // Without a sandbox, the actions can count their runs and wait for the test.
    const { grpcUrl } = await serverProcess(['--slots', '3', '--memory', '512M', '--sandbox', 'none']);
    const [runs, started, done] = Array.from({ length: 3 }, () => newFlag(tempDir()));
    const genrule = (name, command, properties = {}) =>
      `genrule(name = "${name}", outs = ["${name}.out"], exec_properties = ${JSON.stringify(properties)},
        cmd = ${JSON.stringify(`${command.replaceAll('$', '$$$$')}; echo ${name} >$@`)})\n`;
    const wait = `until test -e ${done.path}; do sleep 0.1; done`;
    const goodRules = genrule('patient', `${holdMemory(32, 1)} || true; ${started.raise}; ${wait}`);
    const badRules = [
      genrule('memory', `echo memory >>${runs.path}; ${holdMemory(2048)}`),
      genrule('disk', `echo disk >>${runs.path}; head -c 50M /dev/zero >junk; sleep 20`, { 'disk-limit': '10M' }),
      genrule('fine', 'true'),
    ].join('');
    const [good, bad] = await Promise.all([goodRules, badRules].map((BUILD) => offlineBazel(9, { BUILD }, thisTest)));
    const build = ({ bazel }) => bazel('build', '--keep_going', `--remote_executor=${grpcUrl}`, '//:all');

    const goodBuild = build(good);
    await started.raised({ timeout: 200_000 });
    const { message } = await build(bad).catch((error) => error);
    writeFileSync(done.path, '');
    await goodBuild;

    expect(message).toMatch(/passed its memory limit of 426.7 MiB.*memory-limit=SIZE/);
    expect(message).toMatch(/passed its disk limit of 10 MiB.*disk-limit=SIZE/);
    expect(readFileSync(runs.path, 'utf8').trim().split('\n').sort()).toEqual(['disk', 'memory']);
    expect([good.text('bazel-bin/patient.out'), bad.text('bazel-bin/fine.out')]).toEqual(['patient\n', 'fine\n']);
  });
});
