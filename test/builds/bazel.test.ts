import { randomUUID } from 'node:crypto';
import { appendFileSync, cpSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { MiB } from '../../src/lib/units.ts';
import { parseDigestText } from '../../src/protocol/resource-name.ts';
import { exampleWorkspace } from '../support/bazel.ts';
import { blob } from '../support/blobs.ts';
import { allRows, api, causesIn } from '../support/builds.ts';
import { casOver, configWith } from '../support/parts.ts';
import { kiln, PROJECT, serverProcess } from '../support/processes.ts';
import { suiteScope } from '../support/scope.ts';
import { testServer } from '../support/server.ts';
import { describeWith } from '../support/tools.ts';

const MORE_RULES = `
genrule(name = "time", outs = ["time.txt"], cmd = "date +%s.%N >$@")
genrule(name = "stamped", srcs = [":time"], outs = ["stamped.txt"], cmd = "cat $< >$@")
sh_test(name = "sharded", srcs = ["shout_test.sh"], data = [":shout", "sum.cc"], shard_count = 20, tags = ["manual"])
genrule(name = "large", outs = ["large.bin"], cmd = "head -c 3000000 /dev/zero >$@")
`;
const LARGE = blob(Buffer.alloc(3_000_000));

describeWith(['bazel', 'g++'], "Bazel's misses", () => {
  const scope = suiteScope();
  let workspace;
  let server;

  /** Builds from clean, and returns the explanation. */
  async function buildOn(on, use, command, ...args) {
    const id = randomUUID();
    const bazelrc = `build --${use}=${on.grpcUrl} --bes_backend=${on.grpcUrl}`;
    await workspace.cleanBuild(bazelrc, command, `--invocation_id=${id}`, ...args);
    return api(on, `/builds/${id}/explain`);
  }
  const build = (...args) => buildOn(server, 'remote_executor', ...args);
  const buildLocally = (on, ...args) => buildOn(on, 'remote_cache', 'build', '--spawn_strategy=local', ...args);

  function edit(name, line) {
    appendFileSync(join(workspace.path, name), line);
    return () => cpSync(join(PROJECT, 'examples/bazel', name), join(workspace.path, name));
  }

  beforeAll(async () => {
    workspace = await exampleWorkspace(scope);
    edit('BUILD', MORE_RULES);
    server = await serverProcess(['--slots', '2'], { scope });
    const { actions, misses, reasons } = await build('test', '//...');
    expect([misses, Object.keys(reasons)]).toEqual([actions, ['first-seen']]);
  }, 300_000);

  test('an edited source', async () => {
    const undo = edit('greeting.txt', 'again\n');
    const explanation = await build('build', '//...').finally(undo);
    expect(causesIn(explanation)).toEqual([['//:shout', 'input-changed', ['greeting.txt'], 2]]);
    const { stdout } = await kiln(['explain', explanation.build, '--remote', server.grpcUrl]).exited;
    expect(stdout).toContain('greeting.txt changed: 3 actions, 3 targets');
  });

  test('an edited source, with libraries, programs and tests downstream', async () => {
    const undo = edit('add.cc', 'int unused() { return 1; }\n');
    const explanation = await build('test', '//...').finally(undo);
    expect(explanation.misses).toBeGreaterThanOrEqual(6);
    expect(causesIn(explanation)).toEqual([['//:add', 'input-changed', ['add.cc'], explanation.misses - 1]]);
  });

  test('an edited test that had failed', async () => {
    const bazelrc = `build --remote_executor=${server.grpcUrl}`;
    const undo = edit('shout_test.sh', 'false\n');
    await expect(workspace.cleanBuild(bazelrc, 'test', '//:shout_test')).rejects.toThrow('FAILED');
    edit('shout_test.sh', 'true\n');
    const id = randomUUID();
    await workspace.bazel('test', `--invocation_id=${id}`, '//:shout_test').finally(undo);
    const { rootCauses } = await api(server, `/builds/${id}/explain`);
    expect(rootCauses).toMatchObject([{ reason: 'input-changed', summary: expect.stringContaining('shout_test.sh') }]);
  });

  test("an edited data file, for each of a test's 20 shards", async () => {
    await build('test', '//:sharded');
    const undo = edit('sum.cc', '// edited\n');
    const { causes, misses } = await build('test', '//:sharded').finally(undo);
    expect(misses).toBeGreaterThanOrEqual(20);
    expect(causes).toMatchObject([{ summary: 'sum.cc changed', actions: misses }]);
  });

  test('a changed --action_env', async () => {
    expect(causesIn(await build('build', '--action_env=FLAVOUR=mint', '//:echo'))).toEqual([
      ['//:echo', 'env-changed', ['FLAVOUR'], 0],
      ['//:shout', 'env-changed', ['FLAVOUR'], 0],
    ]);
  });

  test('a changed --copt', async () => {
    const explanation = await build('build', '--copt=-O2', '//:sum', '//:echo');
    expect(causesIn(explanation).map((cause) => cause.slice(0, 3))).toEqual([
      ['//:add', 'arguments-changed', ['-O2']],
      ['//:sum', 'arguments-changed', ['-O2']],
    ]);
    expect(explanation.misses).toBe(3);
  });

  test('a rule that prints the time', async () => {
    const { nondeterministic, rootCauses } = await build('build', '--noremote_accept_cached', '//:time', '//:echo');
    expect(nondeterministic).toMatchObject([
      { target: '//:time', outputs: [{ name: expect.stringMatching(/time\.txt$/) }] },
    ]);
    expect(rootCauses.map(({ reason }) => reason)).toEqual(['not-cached', 'not-cached', 'not-cached']);
  });

  test('a purged rule that prints the time, and the actions downstream of its new output', async () => {
    const { build: id } = await build('build', '//:stamped');
    const [{ digest }] = (await api(server, `/builds/${id}/requests`, { filter: 1, search: '//:time' })).rows;
    await kiln(['purge', 'entry', digest, '--remote', server.grpcUrl]).exited;
    const explanation = await build('build', '//:stamped', '//:echo');
    expect(causesIn(explanation)).toEqual([['//:time', 'purged', [], 1]]);
    expect(explanation.nondeterministic).toMatchObject([{ target: '//:time' }]);
  });

  test('an evicted output', async () => {
    const results = '!action-cache {cache: !lru-action-cache {storage: *served, max-cached-refs: 99}}';
    const services = configWith(`${casOver('!lru-storage {size: 8M}')}, ${results}`);
    const small = await testServer({ config: `${services}http: {address: "127.0.0.1:0"}\nbuilds: {}` });
    const { build: id } = await buildLocally(small, '//:large', '//:echo');
    const uploads = await allRows(small, `/builds/${id}/requests`, { filter: 5 });
    const inUse = uploads.filter(({ size }) => size < MiB).map(({ digest }) => parseDigestText(digest, 'digest'));
    for (let count = 0; count < 8; count++) {
      await small.client.cas.findMissing(inUse);
      await small.client.put(blob(MiB));
    }
    expect(await small.client.has(LARGE)).toBe(false);
    expect(causesIn(await buildLocally(small, '//:large', '//:echo'))).toEqual([
      ['//:large', 'outputs-evicted', [], 0],
    ]);
  });

  test('with only a cache: a variable is named, an edit is not, and a full store evicts', async () => {
    const cache = await testServer({ maxSize: 16 * MiB });
    await buildLocally(cache, '//:echo');
    const undo = edit('greeting.txt', 'again\n');
    const edited = await buildLocally(cache, '//:echo').finally(undo);
    expect(causesIn(edited)).toEqual([['//:shout', 'input-changed', [], 1]]);
    expect(edited.rootCauses[0].notes[0]).toContain('cannot be known');
    expect(causesIn(await buildLocally(cache, '--action_env=FLAVOUR=mint', '//:shout'))).toEqual([
      ['//:shout', 'env-changed', ['FLAVOUR'], 0],
    ]);
    for (let count = 0; count < 24; count++) await cache.client.put(blob(MiB));
    expect(causesIn(await buildLocally(cache, '//:shout'))).toEqual([['//:shout', 'evicted', [], 0]]);
  });
});
