import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { create, toBinary } from '@bufbuild/protobuf';
import * as grpc from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import { Builds } from '../../src/protocol/proto/builds.ts';
import { api, buildOf, digestText } from '../support/builds.ts';
import { kiln, PROJECT } from '../support/processes.ts';
import { thisTest } from '../support/scope.ts';
import { testServer } from '../support/server.ts';

const explain = ({ grpcUrl }, ...args) => kiln(['explain', ...args, '--remote', grpcUrl]).exited;
const createSteps = (count, prefix, getSpec) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`//:${prefix}${index}`, getSpec(index)]));

test('every cause has a line, with the build that it was compared with and a few actions', async () => {
  const server = await testServer();
  const steps = (value) => ({
    ...createSteps(25, 'wide', () => ({ inputs: { lib: { 'a.h': value } } })),
    ...createSteps(7, 'own', (index) => ({ inputs: { [`${index}.c`]: value } })),
    '//:flags': { args: ['cc', `\u001b[${value}J`] },
    '//:same': {},
  });
  const earlier = await buildOf(server, steps('1'));
  const build = await buildOf(server, steps('2'));
  const shortId = earlier.id.slice(0, 8);
  const [first, brief, all, json, compared, missing] = await Promise.all([
    explain(server, earlier.id),
    explain(server, `${server.httpUrl}/invocation/${build.id}?tab=misses`),
    explain(server, build.id, '--all'),
    explain(server, build.id, '--json'),
    explain(server, build.id, '--against', earlier.id),
    explain(server, 'nothing'),
  ]);
  expect(first.stdout).toMatch(/^34 of 34 actions missed the cache\.\n\nthese actions are new to this cache: 34 .*\n$/);
  expect(brief.stdout).toMatch(/^33 of 34 actions missed the cache\.\n/);
  expect(brief.stdout).toMatch(
    new RegExp(
      `^lib/a\\.h changed: 25 actions, 25 targets, .*s\n +compared with ${shortId} \\(.*, main, .* UTC\\)\n( +//:wide.*\n){3} +and 22 more actions$`,
      'm',
    ),
  );
  expect(brief.stdout.match(/^\S.*: \d+ action/gm)).toHaveLength(9);
  expect(brief.stdout.split(`compared with ${shortId}`)).toHaveLength(10);
  expect(all.stdout.match(/^ +\/\/:/gm)).toHaveLength(33);
  expect(all.stdout).toContain('+ \\x1b[2J');
  expect(brief.stdout + all.stdout).not.toContain('\u001b');
  expect(JSON.parse(json.stdout)).toEqual(await build.read('/explain'));
  expect(compared.stdout).toContain(`33 of 34 actions are not in the other build, ${shortId} (`);
  expect(missing).toMatchObject({ code: 1, stderr: expect.stringContaining('build "nothing" was not found') });
});

test('a nondeterministic action comes first, and an unknown input is marked and gets advice', async () => {
  const server = await testServer();
  const steps = (now) => ({
    '//:local': { local: true, inputs: { source: `local ${now}` } },
    '//:time': { makes: { 'bazel-out/now': now } },
    '//:use': { inputs: { 'bazel-out': { now } } },
  });
  const earlier = await buildOf(server, steps('noon'));
  await api(server, '/purges', { method: 'POST', kind: 'entry', value: digestText(earlier.actions[1]) });
  const { stdout } = await explain(server, (await buildOf(server, steps('one'))).id);
  expect(stdout.split('\n\n')[1]).toMatch(
    /^\/\/:time is not deterministic; 1 miss followed from it\n.*\n +bazel-out\/now differs$/,
  );
  expect(stdout).toMatch(/^an input changed, .* \(uncertain\): 1 action.* \[1\]$/m);
  expect(stdout).toMatch(/^\[1\] Which input changed cannot be known.*Bazel 7\.4.*--execution_log_compact_file=/ms);
});

test('the answer of a server that knows only root causes is printed as causes', async () => {
  const { answers } = JSON.parse(readFileSync(join(PROJECT, 'test/formats/fixtures/1/sqlite.json'), 'utf8'));
  const { explanation } = answers.builds[1];
  expect(explanation.causes).toBeUndefined();
  const { parent, name, output } = Builds.method.explain;
  const response = Buffer.from(toBinary(output, create(output, { explanation })));
  const old = new grpc.Server();
  const same = (bytes) => bytes;
  old.register(`/${parent.typeName}/${name}`, (_, reply) => reply(null, response), same, same, 'unary');
  const port = await promisify(old.bindAsync.bind(old))('127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  thisTest.defer(() => old.forceShutdown());
  const server = { grpcUrl: `grpc://127.0.0.1:${port}` };
  const [text, json] = await Promise.all([[], ['--json']].map((flags) => explain(server, 'id', ...flags)));
  const baseline = explanation.rootCauses[0].comparedWith.build;
  expect(text.stdout).toContain(`main.c changed: 1 action, 1 target\n    compared with ${baseline}\n`);
  expect(JSON.parse(json.stdout)).toEqual(explanation);
});
