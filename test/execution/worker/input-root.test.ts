import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { failure } from '../../support/blobs.ts';
import { file, link } from '../../support/client.ts';
import { kiln, plainUser, serverProcess, workerProcess } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { readSystemFiles } from '../../support/system-files.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';

/** Returns an input tree that has a shell, and nothing else of a system. */
function createSystemTree() {
  const tree = {};
  for (const [path, contents] of Object.entries(readSystemFiles('/bin/sh'))) {
    const names = path.split('/').slice(1);
    const parent = names.slice(0, -1).reduce((directory, name) => (directory[name] ??= {}), tree);
    parent[names.at(-1)] = file(contents, { isExecutable: true });
  }
  return tree;
}

describeWith(['bubblewrap'], 'a sandbox', () => {
  const scope = suiteScope();
  let client;
  beforeAll(async () => {
    const server = await testServer({ scope, maxSize: 64 * MiB });
    await workerProcess(server.grpcUrl, ['--sandbox', 'bubblewrap'], { scope, user: plainUser(scope) });
    client = server.client;
  });
  const runAt = (path, spec) => client.run({ ...spec, platform: { 'input-root': path, ...spec?.platform } });

  test.each(['/home/me/project', '/usr/share'])('puts the input root at %s', async (path) => {
    const spec = { run: 'pwd; cat in >out', inputs: { sub: { in: 'data' } }, command: { workingDirectory: 'sub' } };
    const { stdout, result } = await runAt(path, { ...spec, outputs: ['out'] });
    expect([stdout, await client.text(result.outputFiles[0].digest)]).toEqual([`${path}/sub\n`, 'data']);
  });

  test('shows an action at / only its inputs, and lets it edit those in an output directory', async () => {
    const inputs = { ...createSystemTree(), build: { src: { patched: 'a\n' } }, other: 'b\n' };
    const run = 'echo /[e-k]* /[m-z]*; echo b >>/build/src/patched; test -w /other || echo read-only';
    const { stdout, result } = await runAt('/', { run, inputs, outputs: ['build', 'build/src/patched'] });
    expect(stdout).toBe('/[e-k]* /other /proc /tmp\nread-only\n');
    expect(await client.text(result.outputFiles[0].digest)).toBe('a\nb\n');
  });

  test('runs an action as the user and the group that it asks for', async () => {
    const { stdout } = await client.run({ run: 'id -u; id -g', platform: { unixUID: '0', unixGID: '1234' } });
    expect(stdout).toBe('0\n1234\n');
  });

  test.each([
    ['relative', {}, Code.INVALID_ARGUMENT, 'input-root: "relative" is not an absolute path'],
    ['/src/../proc/1', {}, Code.INVALID_ARGUMENT, 'has its own /proc'],
    ['/usr/no/such', {}, Code.FAILED_PRECONDITION, "the worker's /usr is read-only"],
    ['/', {}, Code.INVALID_ARGUMENT, 'in the input root'],
    ['/', { inputs: { dev: link('elsewhere') } }, Code.INVALID_ARGUMENT, 'mounts its own /dev'],
    ['', { platform: { unixUID: 'root' } }, Code.INVALID_ARGUMENT, 'unixUID: "root" is not a number'],
  ])('says what is wrong with an input root at "%s" with %j', async (path, spec, code, why) => {
    expect((await runAt(path, spec)).status).toEqual(failure(code, why));
  });

  test('takes its default path from --input-root', async () => {
    const { client } = await serverProcess(['--input-root', '/src/']);
    const responses = [{}, { 'input-root': '/own' }].map((platform) => client.run({ run: 'pwd', platform }));
    expect((await Promise.all(responses)).map(({ stdout }) => stdout)).toEqual(['/src\n', '/own\n']);
  });
});

test('a worker with no sandbox refuses to move the input root or to change user', async () => {
  const { client, grpcUrl } = await testServer();
  // The worker is given such actions only because it claims to offer their properties.
  const properties = Object.entries({ 'input-root': '/src', unixUID: '4321' });
  await testWorker(grpcUrl, { properties });
  const buildStream = { platform: { OSFamily: '', ISA: '' }, inputs: { dev: {}, proc: {}, tmp: {} } };
  for (const spec of [{ platform: { 'input-root': '/src' } }, { platform: { unixUID: '4321' } }, buildStream]) {
    expect((await client.run(spec)).status).toEqual(
      failure(Code.FAILED_PRECONDITION, 'needs a worker with bubblewrap'),
    );
  }
  const flags = ['--remote', grpcUrl, '--work-dir', tempDir(), '--sandbox', 'none', '--input-root', '/'];
  expect((await kiln(['worker', ...flags]).exited).stderr).toContain('--input-root needs bubblewrap');
});
