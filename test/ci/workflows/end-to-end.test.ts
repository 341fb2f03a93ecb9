import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectText, useBrowser } from '../../support/browser.ts';
import { api } from '../../support/builds.ts';
import { deliver, gitHub, pulled, pushed, TOKEN } from '../../support/github.ts';
import { kiln, serverProcess } from '../../support/processes.ts';
import { repository, runnerProcess, saved } from '../../support/runs.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { freePort } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const FILE = `actions:
  - name: Test
    container_image: ubuntu-22.04
    triggers:
      push:
        branches: [main]
      pull_request:
        branches: ["*"]
    bazel_commands:
      - test --config=buildbuddy_remote_cache --config=buildbuddy_bes_backend //:shout_test
`;

describeWith(['snapshots', 'bazel', 'chromium'], 'from a push to a commit status', () => {
  const open = useBrowser(suiteScope());

  test('with Bazel, snapshots, and a server that is killed on the way', { timeout: 400_000 }, async () => {
    const repo = repository({ example: true, files: { 'buildbuddy.yaml': FILE } });
    const [hub, dataDir, port, httpPort] = [await gitHub(repo), tempDir(), await freePort(), await freePort()];
    const start = () => serverProcess(['--slots', '0', '--http-port', String(httpPort)], { dataDir, port });
    let server = await start();
    writeFileSync(join(repo.path, '.git/token'), `${TOKEN}\n`);
    const add = ['repo', 'add', hub.url, '--github-api', hub.apiUrl, '--token-file', join(repo.path, '.git/token')];
    const { stdout: steps } = await kiln([...add, '--remote', server.grpcUrl]).exited;
    const hook = { webhookUrl: /Payload URL +(\S+)/.exec(steps)[1], webhookSecret: /Secret +(\S+)/.exec(steps)[1] };

    // The server is killed once it has acknowledged the push, and before it can have read the commit.
    const main = hub.push('main');
    hub.isGitDown = true;
    expect(await deliver(hook, pushed('main', main))).toMatchObject({ status: 202 });
    server.child.kill('SIGKILL');
    await server.exited;
    hub.isGitDown = false;
    server = await start();
    await hub.until(main, 'Test', 'pending');
    await runnerProcess(server, ['--workspaces', 'snapshotted']);
    const first = await hub.until(main, 'Test', 'success');
    expect(hub.statuses.map(({ state, description }) => `${state} ${description}`)).toEqual([
      'pending Queued',
      'pending Running',
      expect.stringMatching(/^success Passed in /),
    ]);
    await saved(server, first);
    expect(await api(server, '/repos')).toMatchObject([
      { coldActions: [], latest: [{ id: first.id, state: 'succeeded' }] },
    ]);

    repo.git('switch', '--quiet', '--create', 'topic');
    repo.commit({ 'greeting.txt': 'goodbye\n' });
    const commit = hub.push('topic');
    await deliver(hook, pulled('opened', { commit }));
    const failed = await hub.until(commit, 'Test', 'failure');
    expect(failed.description).toMatch(/^Failed with exit code 3 /);

    expect(await (await fetch(`${server.httpUrl}/api/builds/${failed.id}/log`)).text()).toContain(
      `reused the live workspace of run ${first.id} (main)`,
    );

    const page = await open(server, failed.target_url);
    await expectText(page.getByRole('region', { name: 'About this run' })).toContain(
      `In the live workspace of run ${first.id.slice(0, 8)} of main`,
    );
    await expectText(page.getByRole('log')).toMatch(/Analyzed target \/\/:shout_test \(0 packages loaded.*FAILED/s);
    await page.getByRole('link', { name: 'bazel test //:shout_test' }).click();
    await expectText(page.getByRole('region', { name: 'Failed tests' })).toContain('//:shout_test');
  });
});
