import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http2';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { EXECUTION_LOG_BAZELRC_LINE } from '../../../src/builds/execution-log/bazel-flag.ts';
import { createBazelrc } from '../../../src/ci/runner/bazel/bazelrc.ts';
import { parseOwnFlags } from '../../../src/ci/runner/bazel/own-flags.ts';
import { runSteps } from '../../../src/ci/runner/steps.ts';
import { api } from '../../support/builds.ts';
import { guardedServer } from '../../support/keys.ts';
import { remote, repository, runnerProcess } from '../../support/runs.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const RECYCLED = ['--workspaces', 'recycled'];

/** A gRPC server that is not Kiln. It records all that it is sent, and accepts only the start and end of a build. */
async function startOtherServer() {
  const calls = [];
  const server = createServer().on('stream', (stream, headers) => {
    const call = { method: headers[':path'].split('/').at(-1), headers: JSON.stringify(headers), body: '' };
    calls.push(call);
    const response = { ':status': 200, 'content-type': 'application/grpc' };
    // Bazel may cancel a call at any time, and to answer it then would throw.
    const isOver = () => stream.destroyed || stream.closed;
    const refuse = () => {
      if (!isOver() && !stream.headersSent) stream.respond({ ...response, 'grpc-status': '3' }, { endStream: true });
    };
    stream.on('error', () => {});
    stream.on('data', (data) => {
      call.body += data.toString('latin1');
      // Bazel's environment is in the first events, and this flag comes after it.
      if (/--client_env=.*--client_cwd=/s.test(call.body)) refuse();
    });
    stream.on('end', () => {
      if (isOver() || call.method !== 'PublishLifecycleEvent') return refuse();
      stream.respond(response, { waitForTrailers: true });
      stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': '0' })).end(Buffer.alloc(5));
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  thisTest.defer(() => void server.close());
  return { url: `grpc://127.0.0.1:${server.address().port}`, calls };
}

describeWith(['bazel'], "the runner's bazelrc, with Bazel", () => {
  test('yields to the workspace, and gives the credential only to Kiln', { timeout: 300_000 }, async () => {
    const [server, other] = await Promise.all([guardedServer(), startOtherServer()]);
    const key = server.keys.write;
    const repo = repository({ example: true });
    await runnerProcess(server, [...RECYCLED, '--api-key', server.keys.worker]);
    const base = readFileSync(join(repo.path, '.bazelrc'), 'utf8');
    const run = async (bazelrc, script) => {
      repo.write({ '.bazelrc': `${base}build --remote_retries=0 --nobuild\n${bazelrc}\n` });
      other.calls.length = 0;
      const end = await remote(server, repo, '--api-key', key, '--script', script);
      const sent = other.calls.map(({ headers, body }) => headers + body).join();
      expect(sent).not.toContain('kiln_run_');
      expect(other.calls.map(({ headers }) => headers).join()).not.toMatch(/kiln_|api-key/);
      return { ...end, sent, methods: [...new Set(other.calls.map(({ method }) => method))].sort() };
    };
    const expectBuilds = ({ id }, builds) =>
      expect.poll(async () => (await api(server, `/builds/${id}`, { key })).children).toMatchObject(builds);

    // The workspace names Kiln by its public address, and has no key for it.
    const atKiln = ['remote_executor', 'remote_cache', 'bes_backend'].map((flag) => `--${flag}=${server.grpcUrl}`);
    const first = await run(
      `build ${atKiln.join(' ')} --build_metadata=BRANCH_NAME=own`,
      'bazel --nohome_rc --bazelrc=/dev/null build --config=buildbuddy_api_key //:echo',
    );
    expect(first.code, first.stderr).toBe(0);
    await expectBuilds(first, [
      { state: 'succeeded', facts: { branch: 'own', metadata: expect.arrayContaining([['DEFAULT_BRANCH', 'main']]) } },
    ]);

    // The runner cannot see the second flag, and Bazel is not started through the PATH.
    const second = await run(
      `build:rbe --remote_executor=${other.url}`,
      `/usr/bin/env -i HOME=$HOME PATH=$PATH $(command -v bazel) build --config=rbe //:echo ||
      { printf 'build --remote_%s=${other.url}' cache >user.bazelrc; bazel build //:echo; }`,
    );
    expect(second.stderr).toContain('because .bazelrc names another server in --remote_executor');
    expect(other.calls.map(({ method }) => method)).toEqual(['GetCapabilities', 'GetCapabilities']);

    const third = await run(`build --bes_backend=${other.url}`, 'bazel build //:echo');
    expect(third.methods).toEqual(['PublishBuildToolEventStream', 'PublishLifecycleEvent']);
    expect(third.sent).toContain('--client_env=BUILDBUDDY_INVOCATION_ID=');
    expect(third.stderr).toContain('(0 packages loaded');
    expect(second.stderr + third.stderr).not.toContain('Starting local Bazel server');
  });
});

describeWith(['git'], "the runner's bazelrc", () => {
  const scope = suiteScope();
  let server;

  beforeAll(async () => {
    const bin = tempDir(scope);
    const script = '#!/bin/sh\necho "bazelisk $* in $PATH" | sed "s|$HOME|~|g"\n';
    writeFileSync(join(bin, 'bazelisk'), script, { mode: 0o755 });
    server = await testServer({ scope });
    const flags = [...RECYCLED, '--server-alias', 'grpcs://kiln.example'];
    await runnerProcess(server, flags, { scope, env: { PATH: `${bin}:${process.env.PATH}` } });
  });

  /** Returns the names of the flags that have a default, in the policy's comments or in ordinary lines. */
  async function listDefaults(files) {
    const { stdout } = await remote(server, repository({ files }), '--script', 'cat ~/.kiln/bazelrc');
    return [...stdout.matchAll(/^(?:# {3})?build --(?!build_metadata)(\w+)/gm)].map(([, name]) => name);
  }

  test('has no default that would break the flags of the repository', async () => {
    const events = ['bes_backend', 'bes_results_url'];
    const harmless = [
      `# ${EXECUTION_LOG_BAZELRC_LINE} --execution_log_json_file=x`,
      'build:unused --remote_executor=grpcs://other.example',
      'common --remote_executor kiln.example:443',
    ];
    const ownPolicy = 'startup --invocation_policy=x\ncommon --remote_cache=grpcs://other.example';
    expect(
      await Promise.all([
        listDefaults({ '.bazelrc': harmless.join('\n') }),
        listDefaults({ 'tools/ci.bazelrc': 'build:ci --execution_log_json_file=log.json' }),
        listDefaults({ '.bazelrc': ownPolicy }),
      ]),
    ).toEqual([[...events, 'remote_cache', 'execution_log_compact_file'], [...events, 'remote_cache'], events]);
  });

  test('is named to Bazelisk if a script turns off the home bazelrc, or a step replaces it', async () => {
    const repo = repository({ files: { 'ci.sh': 'bazelisk --strict --nohome_rc build' } });
    const script = 'sh ci.sh; bazelisk --version; bazelisk test; echo >$HOME/.bazel"rc"; bazelisk test';
    const { stdout } = await remote(server, repo, '--script', script);
    expect(stdout).not.toContain('.kiln/bin');
    expect(
      stdout
        .trimEnd()
        .split('\n')
        .map((line) => line.replace(/ in .*/, '')),
    ).toEqual([
      'bazelisk --strict --bazelrc=~/.kiln/bazelrc --nohome_rc build',
      'bazelisk --version',
      'bazelisk --bazelrc=~/.bazelrc test',
      'bazelisk --bazelrc=~/.kiln/bazelrc test',
    ]);
  });
});

test("a repository's flag is in use if the steps can reach it", () => {
  const found = [
    '.bazelrc\0build:ci --config=rbe # --remote_cache=comment',
    '.bazelrc\0build:rbe --config=ci --remote_executor="nested"',
    '.bazelrc\0build:dev --remote_executor=unused',
    'app/.bazelrc\0build --bes_backend here',
    'examples/.bazelrc\0build --remote_cache=elsewhere',
  ];
  const steps = ['bazel --nohome_rc --batch test --config=$CONFIG --remote_cache= //...'];
  const flags = parseOwnFlags(found.join('\n'), { steps, env: { CONFIG: 'ci' }, workingDirectory: 'app' });
  expect(
    flags.filter(({ name }) => name !== 'config').map(({ name, value, isInUse }) => [name, value, isInUse]),
  ).toEqual([
    ['remote_executor', 'nested', true],
    ['remote_executor', 'unused', false],
    ['bes_backend', 'here', true],
    ['remote_cache', 'elsewhere', false],
    ['nohome_rc', '', true],
    ['remote_cache', '', true],
  ]);
});

test('a repository cannot make the search for its flags slow or large', () => {
  const found = `a.sh\0--config=a${'\r'.repeat(1e6)}\nb.sh\0--config=${'$LARGE'.repeat(1e5)}\n`;
  const flags = parseOwnFlags(found, { steps: [], env: { LARGE: 'x'.repeat(1e5) }, workingDirectory: '' });
  expect(flags.map(({ source }) => source)).toEqual(['a.sh', 'b.sh']);
  expect(flags[1].value.length).toBeLessThan(2e6);
});

test("a repository with its own invocation policy still reaches Kiln's address through the relay", () => {
  const spec = { steps: [], env: {}, workingDirectory: '' };
  const listServers = (...lines) => {
    const found = ['startup --invocation_policy=x', ...lines].map((line) => `.bazelrc\0${line}\n`).join('');
    const options = {
      spec,
      home: '/home',
      url: 'relay',
      kilnAddresses: ['kiln'],
      ownFlags: parseOwnFlags(found, spec),
    };
    const bazelrc = createBazelrc({ ...options, assignment: { isTrusted: true, resultsUrl: '' } });
    return [...bazelrc.matchAll(/^build --(\w+)=relay$/gm)].map(([, name]) => name);
  };
  expect([
    listServers('build --bes_backend=kiln --remote_cache=kiln --remote_executor=kiln'),
    listServers('build --bes_backend=other', 'build:linux --remote_executor=kiln'),
  ]).toEqual([['bes_backend', 'remote_cache', 'remote_executor'], ['remote_cache']]);
});

test("a stored secret does not replace one of the run's own variables", async () => {
  const [lines, commands] = [[], []];
  const secrets = { BUILDBUDDY_ARTIFACTS_DIRECTORY: '/elsewhere', BUILDBUDDY_ORG_KEY: 'for the steps' };
  const context = {
    assignment: { secrets, invocationId: 'id', resultsUrl: '' },
    spec: { steps: [':'], env: {}, workingDirectory: '' },
    workspace: { home: '/home', exec: async (command) => commands.push(command) && 0 },
    serverAddresses: [],
    printLine: (line) => lines.push(line),
  };
  await runSteps(context, 'commit', { beginStep() {} });
  expect(commands.at(-1).env).toMatchObject({ ...secrets, BUILDBUDDY_ARTIFACTS_DIRECTORY: '/home/artifacts' });
  expect(lines).toEqual([expect.stringContaining('the secret BUILDBUDDY_ARTIFACTS_DIRECTORY is ignored')]);
});
