import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { ImageCache } from '../../../src/execution/worker/image-cache.ts';
import { Code } from '../../../src/lib/errors.ts';
import { findProgram } from '../../../src/lib/fs/files.ts';
import { parseImage } from '../../../src/protocol/platform.ts';
import { failure } from '../../support/blobs.ts';
import { file } from '../../support/client.ts';
import { kiln, workerProcess } from '../../support/processes.ts';
import { registry } from '../../support/registry.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';

const HOST_IMAGE = 'docker://127.0.0.1/the-host';

describeWith(['bubblewrap', 'skopeo'], 'a worker with --container-image', () => {
  const scope = suiteScope();
  const fixture = {};
  beforeAll(async () => {
    Object.assign(fixture, await testServer({ scope }), await registry(scope));
    const allowed = ['--container-image', fixture.image.replace('tiny:1', '*')];
    await workerProcess(fixture.grpcUrl, [...allowed, '--platform', `container-image=${HOST_IMAGE}`], { scope });
  });
  const run = (script, { image = fixture.image, platform, ...more } = {}) =>
    fixture.client.run({
      args: ['bash', '-c', script],
      env: {},
      platform: { 'container-image': image, ...platform },
      ...more,
    });

  test("runs an action with the image as its read-only root, and the image's variables under its own", async () => {
    const script =
      'ls /usr/bin; echo $FLAVOUR; cat in >/tmp/t; cat /tmp/t >out; mkdir /usr/x || mkdir /x || echo refused';
    const [plain, own] = await Promise.all([
      run(script, { inputs: { in: 'data' }, outputs: ['out'] }),
      run('echo $FLAVOUR $PATH', { env: { FLAVOUR: 'own' }, platform: { network: 'on' } }),
    ]);
    expect(plain.stdout.trim().split('\n')).toEqual('bash cat chmod ls mkdir rm sleep wc tiny refused'.split(' '));
    expect(await fixture.client.text(plain.result.outputFiles[0].digest)).toBe('data');
    expect(own.stdout).toBe('own /usr/bin\n');
  });

  test('passes the exact environment and any number of arguments, though the image has no sh or env', async () => {
    const env = { PWD: '/proc/self/cwd', 'odd.name': '1' };
    const { stdout } = await run('', { args: ['cat', ...Array(10_000).fill('-'), '/proc/self/environ'], env });
    const variables = stdout.split('\0').filter((variable) => !/^(HOME=|TERM=|$)/.test(variable));
    expect(variables.sort()).toEqual(['FLAVOUR=tiny', 'PATH=/usr/bin', 'PWD=/proc/self/cwd', 'odd.name=1']);
  });

  test("puts an input root inside one of the image's directories, and keeps what is beside it", async () => {
    const platform = { 'input-root': '/usr/src/app' };
    const { stdout } = await run('pwd; cat in; mkdir /usr/src/x || echo refused', { platform, inputs: { in: 'a ' } });
    expect(stdout).toBe('/usr/src/app\na refused\n');
  });

  test('keeps a persistent worker, or a recycled /tmp, in the image', async () => {
    const loop = 'while read -r _; do echo "{\\"output\\": \\"$FLAVOUR $((++n))\\"}"; done';
    const tool = file(loop, { nodeProperties: { properties: [{ name: 'bazel_tool_input' }] } });
    const platform = { persistentWorkerKey: 'key', persistentWorkerProtocol: 'json' };
    for (const round of [1, 2]) {
      const served = await run('', { args: ['bash', 'tool', '@flags'], inputs: { tool, flags: '' }, platform });
      const recycled = await run('echo >>/tmp/n; wc -l </tmp/n', { platform: { 'recycle-runner': 'true' } });
      expect([served.stderr, recycled.stdout]).toEqual([`tiny ${round}`, `${round}\n`]);
    }
  });

  test('takes a name with both a tag and a digest, and ignores the tag', async () => {
    const { stdout } = await run('echo $FLAVOUR', { image: `${fixture.image}.moved@${fixture.digest}` });
    expect(stdout).toBe('tiny\n');
  });

  test.each(['none', HOST_IMAGE])("runs an action whose image is %s on the host's system", async (image) => {
    expect((await run('test -x /usr/bin/env', { image })).result.exitCode).toBe(0);
  });

  test('says what is wrong with an image or a program', async () => {
    const getStatus = async (more) => (await run(':', more)).status;
    expect(await getStatus({ image: `${fixture.image}0` })).toEqual(
      failure(Code.FAILED_PRECONDITION, 'cannot pull the image'),
    );
    expect(await getStatus({ image: `${fixture.image} x` })).toEqual(
      failure(Code.INVALID_ARGUMENT, 'not docker://IMAGE'),
    );
    expect(await getStatus({ args: ['env'] })).toEqual(failure(Code.INVALID_ARGUMENT, 'in the container-image'));
  });

  test('is not given an action whose image it does not allow', async () => {
    const action = await fixture.client.action({ platform: { 'container-image': 'docker://127.0.0.1/other' } });
    const { updates } = await fixture.client.start(action);
    expect(Buffer.from(updates[0].metadata.value).toString()).toContain('no worker offers');
  });

  test('does not start without skopeo', async () => {
    const path = tempDir();
    symlinkSync(findProgram('bwrap'), join(path, 'bwrap'));
    const flags = ['--remote', fixture.grpcUrl, '--work-dir', tempDir(), '--container-image', fixture.image];
    const { code, stderr } = await kiln(['worker', ...flags], { env: { PATH: path } }).exited;
    expect([code, stderr]).toEqual([1, expect.stringContaining('lacks skopeo and umoci')]);
  });
});

describeWith(['skopeo'], 'an image that is named by digest', () => {
  /** Each call has a new cache in the same directory, as after a restart. */
  const open = async (directory, image, isTrusted) => {
    const cache = new ImageCache({ directory, ownerDir: directory, rootless: true });
    const signal = new AbortController().signal;
    await using opened = await cache.open(parseImage(image), { isTrusted, signal, printLine() {} });
    return opened.env.FLAVOUR;
  };

  test('needs no registry once it is on disk, unless an untrusted caller may lack access to it', async () => {
    const { image, digest, pages, requests } = await registry();
    const directory = tempDir();
    const pinned = `${image}@${digest}`;
    const manifest = `/v2/tiny/manifests/${digest}`;
    const sendManifest = pages[manifest];
    expect(await open(directory, pinned, true)).toBe('tiny');

    delete pages[manifest];
    requests.length = 0;
    expect([await open(directory, pinned.replace(':1@', '@'), true), requests]).toEqual(['tiny', []]);
    await expect(open(directory, pinned, false)).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'cannot pull'));
    pages[manifest] = '{"schemaVersion": 2}';
    await expect(open(directory, pinned, false)).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'another image'));

    pages[manifest] = sendManifest;
    expect(await open(directory, pinned, false)).toBe('tiny');
    requests.length = 0;
    expect([await open(directory, pinned, false), requests]).toEqual(['tiny', []]);
  });
});

test('a worker with no sandbox refuses to offer images, but accepts one that its platform names', async () => {
  const { client, grpcUrl } = await testServer();
  await expect(testWorker(grpcUrl, { images: [HOST_IMAGE] })).rejects.toEqual(
    failure(Code.FAILED_PRECONDITION, 'needs bubblewrap'),
  );
  await testWorker(grpcUrl, { properties: [['container-image', HOST_IMAGE]] });
  expect((await client.run({ run: 'echo ran', platform: { 'container-image': HOST_IMAGE } })).stdout).toBe('ran\n');
});
