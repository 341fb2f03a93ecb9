import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { HOUR, SECOND } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { failure } from '../../support/blobs.ts';
import { api } from '../../support/builds.ts';
import { mutualTls } from '../../support/certificates.ts';
import { ManualClock } from '../../support/clock.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { gate } from '../../support/gate.ts';
import { request } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { PROJECT, serverProcess } from '../../support/processes.ts';
import { greeting, host, remote, repository, runnerProcess, tapRunCredentials } from '../../support/runs.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const RECYCLED = ['--workspaces', 'recycled'];
const KILN = `${process.execPath} ${join(PROJECT, 'bin/kiln.js')}`;
/** Shell text that points Kiln's CLI at the runner's relay, with the ticket that Bazel has inside a run. */
const USE_RUN_TICKET = `url=$(grep -om1 'kiln_ticket_.*' ~/.bazelrc)
  export KILN_REMOTE=grpc://\${url#*@} KILN_API_KEY=\${url%@*}`;

async function call({ httpUrl }, method, body, key) {
  const headers = key ? { 'x-buildbuddy-api-key': key } : {};
  const { status, text } = await request(`${httpUrl}/api/v1/${method}`, {
    method: 'POST',
    headers,
    body: JSON.stringify(body),
  });
  if (status !== 200) throw new Error(`${status} ${text}`);
  return JSON.parse(text);
}

const scriptRequest = (run, more) => ({ steps: [{ run }], skip_auto_checkout: true, wait_until: 'COMPLETED', ...more });

async function getLog(server, { invocationId }, key) {
  return (await call(server, 'GetLog', { selector: { invocationId } }, key)).log.contents ?? '';
}

describeWith(['git'], 'the JSON API', () => {
  onEachDatabase((start) => {
    test('Run, GetInvocation and GetLog, as curl calls them', async () => {
      const [server, repo, held] = [await start(), repository(), gate()];
      await runnerProcess(server, RECYCLED);
      const url = await host(repo);
      repo.write({ 'a.txt': 'patched\n' });
      // Redaction holds back the third step's output, which could be the start of a secret, until the run ends.
      const steps = [
        'cat a.txt; echo "$GREETING"',
        held.command,
        'touch ~/artifacts/made; printf key=len; false | true',
        'echo never',
      ];
      const { invocationId } = await call(server, 'Run', {
        repo: url,
        branch: 'main',
        env: { GREETING: 'héllo' },
        timeout: '1h30m',
        steps: steps.map((run) => ({ run })),
        patches: [Buffer.from(`${repo.git('diff')}\n`).toString('base64')],
      });
      const selector = { invocation_id: invocationId };
      const invocation = async () =>
        (await call(server, 'GetInvocation', { selector, includeArtifacts: true })).invocation[0];
      await expect.poll(() => getLog(server, { invocationId })).toMatch(/patched\nhéllo\nkiln: step 2 of 4\n$/);
      expect((await invocation()).invocationStatus).toBe('PARTIAL_INVOCATION_STATUS');
      const { nextPageToken } = await call(server, 'GetLog', { selector });

      held.open();
      await expect.poll(invocation).toMatchObject({
        invocationStatus: 'COMPLETE_INVOCATION_STATUS',
        bazelExitCode: '1',
        branchName: 'main',
        artifacts: [{ name: 'made' }],
      });
      const rest = await call(server, 'GetLog', { selector, page_token: nextPageToken });
      expect([rest.log.contents, rest.nextPageToken]).toEqual(['kiln: step 3 of 4\nkey=len', undefined]);
    });

    test('a run that no runner takes says why, across a restart, and then ends', async () => {
      const clock = new ManualClock();
      const first = await start({ clock });
      const { invocationId } = await call(first, 'Run', scriptRequest(':', { async: true }));
      await first.drain();
      const server = await start({ clock, dataDir: first.dataDir });
      expect((await api(server, '/cluster')).pools[0].queued).toMatchObject([
        { build: invocationId, isRun: true, detail: 'no runner is connected (start one with kiln runner)' },
      ]);
      clock.advance(HOUR);
      const build = () => {
        clock.advance(5 * SECOND);
        return api(server, `/builds/${invocationId}`);
      };
      await expect
        .poll(build)
        .toMatchObject({ state: 'failed', facts: { failure: expect.stringContaining('no runner is connected') } });
    });
  });
});

test.each([
  [{ repo: '/etc' }, 'repo: "/etc" is not an https'],
  [{ repo: 'local:x' }, 'repo: the address of a repository is required'],
  [{ branch: '--upload-pack=x' }, 'branch: '],
  [{ commit_sha: 'HEAD' }, 'commit_sha: '],
  [{ env: { 'A B': '' } }, 'env: '],
  [{ steps: [] }, 'nothing to run'],
  [{ timeout: 'soon' }, 'timeout: '],
  [{ remote_headers: ['x-other=1'] }, 'remote_headers: '],
  [{ brnach: 'main' }, 'brnach'],
])('Run refuses %j', async (change, problem) => {
  const run = { repo: 'https://git.example/a', steps: [{ run: ':' }], async: true, ...change };
  await expect(call(await testServer(), 'Run', run)).rejects.toThrow(new RegExp(`^400 .*${problem}`));
});

test('a runner takes no action, and an action cannot ask for one', async () => {
  const server = await testServer();
  await runnerProcess(server, RECYCLED);
  const { name } = await server.client.start(await server.client.action());
  await call(server, 'Run', scriptRequest(':'));
  expect(await server.client.stage(name)).toBe('QUEUED');
  await expect(server.client.run({ platform: { 'kiln.runner': 'true' } })).rejects.toEqual(
    failure(Code.INVALID_ARGUMENT, 'runner'),
  );
});

describeWith(['git', 'openssl'], 'runs', () => {
  test("a run has its caller's name and at most its role, until it ends, and shares workspaces only with the same owner", async () => {
    const server = await guardedServer();
    const { keys } = server;
    const tap = await tapRunCredentials(server);
    await runnerProcess(tap, [...RECYCLED, '--allow-untrusted', '--api-key', keys.worker]);
    const countRuns = async (key) =>
      /^visit (\d+)/m.exec(
        await getLog(
          server,
          await call(server, 'Run', scriptRequest('echo >>~/v; echo visit $(wc -l <~/v)'), key),
          key,
        ),
      )[1];
    const other = await server.newKey({ name: 'other', role: 'execute' });
    const counted = [];
    for (const key of [keys.write, keys.admin, keys.execute, keys.execute, other]) counted.push(await countRuns(key));
    expect(counted).toEqual(['1', '2', '1', '2', '1']);

    const identities = [];
    const runs = [keys.admin, keys.execute].map((key) => [key, gate()]);
    for (const [key, held] of runs) {
      const running = call(
        server,
        'Run',
        scriptRequest(`${USE_RUN_TICKET}; ${KILN} capabilities; ${held.command}`),
        key,
      );
      await Promise.race([expect.poll(held.arrivals).toBe(1), running]);
      const whoAmI = () => server.holding(tap.credentials.at(-1)).call(Access.method.whoAmI, {});
      identities.push(await whoAmI());
      await expect(call(server, 'Run', scriptRequest(':'), tap.credentials.at(-1))).rejects.toThrow(
        'may not start another',
      );
      held.open();
      await running;
      await expect.poll(() => whoAmI().catch((error) => error)).toEqual(failure(Code.UNAUTHENTICATED, 'is over'));
    }
    expect(identities).toMatchObject([
      { name: 'key:admin', role: 'write' },
      { name: 'key:execute', role: 'execute' },
    ]);
  });

  test('a recycled workspace takes no untrusted run unless it is told to', async () => {
    const server = await guardedServer();
    await runnerProcess(server, [...RECYCLED, '--api-key', server.keys.worker]);
    await call(server, 'Run', scriptRequest(':', { async: true }), server.keys.execute);
    const { pools } = await api(server, '/cluster', { key: server.keys.read });
    expect(pools[0].queued).toMatchObject([{ detail: expect.stringContaining('kiln runner --allow-untrusted') }]);
  });

  test("a run reaches a server behind mutual TLS, with the runner's certificate", async () => {
    const { serverArgs, client } = mutualTls();
    const server = await serverProcess(['--slots', '0', ...serverArgs]);
    const tls = [
      '--server-cert',
      client.serverCert,
      '--client-cert',
      client.clientCert,
      '--client-key',
      client.clientKey,
    ];
    await runnerProcess(server, [...RECYCLED, ...tls]);
    const run = await remote(server, repository(), ...tls, '--script', `${USE_RUN_TICKET}; ${KILN} capabilities`);
    expect([run.code, run.stdout], run.stderr).toEqual([0, expect.stringMatching(/sha256/i)]);
  });

  test('a server starts a runner of its own, whose runs find it at the address that it printed', async () => {
    const server = await serverProcess(['--slots', '0', '--runner-slots', '1']);
    expect(await getLog(server, await call(server, 'Run', scriptRequest(greeting(server))))).toMatch(
      /which uses .*\ngreeted\n/s,
    );
    server.child.kill('SIGTERM');
    expect((await server.exited).code).toBe(0);
  });
});
