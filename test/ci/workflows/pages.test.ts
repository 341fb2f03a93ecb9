import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { TestBot } from '../../support/bot.ts';
import { expectText, expectToFit, useBrowser } from '../../support/browser.ts';
import { api } from '../../support/builds.ts';
import { KILN, longSleep } from '../../support/processes.ts';
import { runnerProcess } from '../../support/runs.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { queueRun, scriptedRunner } from '../../support/scripted-runner.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { project, RECYCLED, workflow } from '../../support/workflows.ts';

const NAME = '<img src=x onerror=alert(1)> & test';
const PHONE = { viewport: { width: 360, height: 700 } };
const ISOLATING = ['containers', 'untrusted-runs', 'keeps-secrets'];

describeWith(['git', 'chromium'], 'the pages of workflows', () => {
  const open = useBrowser(suiteScope());

  test('lead from a repository to the live steps of a run, which can be cancelled and run again', async () => {
    const [server, go] = [await testServer(), join(tempDir(), 'go')];
    const page = await open(server, '/repos');
    await expectText(page.getByRole('main')).toContain('No repositories yet');

    const steps = [
      'echo first',
      `echo waiting; until [ -e ${go} ]; do sleep 0.1; done; echo "on" "again"; ${longSleep().command}`,
    ];
    const { hub, push } = await project(server, workflow({ [NAME]: { run: steps } }));
    const commit = await push('feature/x');
    await hub.until(commit, NAME, 'pending');
    await page.reload();
    await page.getByRole('link', { name: hub.name }).click();
    await page.getByRole('link', { name: 'feature/x' }).click();
    await page.getByRole('region', { name: 'Runs' }).getByRole('link', { name: NAME }).click();
    await expectText(page.getByRole('note')).toContain('no runner is connected');

    await runnerProcess(server, RECYCLED);
    const log = page.getByRole('log', { name: /waiting/ });
    await expectText(log).toBe('kiln: step 2 of 2\nwaiting');
    writeFileSync(go, '');
    await expectText(log).toContain('on again');
    await page.getByRole('button', { name: 'Cancel' }).click();
    const { id } = await hub.until(commit, NAME, 'error');
    await page.getByRole('button', { name: 'Run again' }).click();
    await expect.poll(() => page.url()).not.toContain(id);
    await expectText(page.getByRole('region', { name: 'About this run' })).toContain('In a recycled workspace');

    await page.getByRole('link', { name: hub.name }).click();
    await expectText(page.getByRole('region', { name: 'Recent events' })).toContain(`started ${NAME}`);
    // Any branch starts warm in a recycled workspace, so the lack of a snapshot is no cause for a warning.
    await expectText(page.getByRole('main')).not.toContain('snapshot');
  });

  test('start actions by hand, link a superseded run to the newer one, and fit a phone', async () => {
    const server = await testServer();
    const branch = 'feature/a-name-that-is-much-too-long-for-one-line-of-a-phone';
    const { hub, push, runs } = await project(
      server,
      workflow({ [NAME]: 'true', Deploy: { run: 'true', triggers: {} } }),
    );
    const old = await hub.until(await push(branch), NAME, 'pending');
    const newer = await hub.until(await push(branch, { a: '' }), NAME, 'pending');
    const page = await open(server, `/invocation/${old.id}`, { ...PHONE, allowed: /status of 4/ });
    const notice = page.getByRole('note').filter({ hasText: 'superseded it' });
    await notice.getByRole('link', { name: newer.id.slice(0, 8) }).click();
    await expectText(page.getByRole('note')).toContain('no runner is connected (start one with kiln runner');

    await page.getByRole('link', { name: hub.name }).click();
    await expectText(page.getByRole('row').filter({ hasText: 'Queued' }).last()).toContain('in queue');
    await expectToFit(page);
    await page.getByRole('button', { name: 'Run workflow' }).click();
    const dialog = page.getByRole('dialog');
    await dialog.getByLabel('Branch').fill('absent');
    await page.keyboard.press('Enter');
    await expectText(dialog.getByRole('alert')).toContain('absent');
    await dialog.getByLabel('Branch').fill(branch);
    await page.keyboard.press('Enter');
    await dialog.getByLabel('Deploy').check();
    await dialog.getByRole('button', { name: 'Start' }).click();
    await page.getByRole('heading', { name: 'Deploy' }).waitFor();
    expect((await runs(branch)).map(({ action }) => action)).toEqual(['Deploy', NAME, NAME]);
    await expectToFit(page);

    await (await scriptedRunner(server.client, 'isolating', ISOLATING, { Pool: 'workflows' })).begin();
    await page.getByRole('link', { name: 'Workflows' }).click();
    await expectText(page.getByRole('note')).toContain(`There is no snapshot of main for ${NAME}`);
    await expectToFit(page);
  });

  test('lead from the cluster to a run, show its exit code, and copy a command that resumes it', async () => {
    const server = await testServer();
    const platform = { note: `it's "$(exit 1)" \`false\`; $HOME \\ *` };
    const id = await queueRun(server.client, { repo: 'https://git.example/team/app', steps: ['make all'], platform });
    await TestBot.join(server.client, { id: 'a-worker-with-a-long-name.eu-west-1.internal.example.com' });
    const page = await open(server, '/?state=queued', { ...PHONE, permissions: ['clipboard-read', 'clipboard-write'] });
    await expectText(page.getByRole('row').last()).toMatch(/Queued.*make all.*in queue/s);
    await expectToFit(page);
    const [{ action, operation }] = (await api(server, '/cluster')).pools[0].queued;
    await page.goto(`/action/${action}?operation=${operation}`);
    await page.waitForURL(`**/invocation/${id}`);

    const runner = await scriptedRunner(server.client, 'the-runner', ISOLATING, platform);
    const attempt = await runner.begin();
    await page.getByRole('link', { name: 'Cluster' }).click();
    await expectText(page.getByRole('region', { name: 'Runners' })).toMatch(/the-runner.*takes snapshots/s);
    await expectText(page.getByRole('region', { name: 'Workers' })).not.toContain('the-runner');
    await expectText(page.getByRole('main')).toMatch(/Actions\s+0 running.*1 worker slot\s+Runs\s+1 running/s);
    await expectToFit(page);
    for (const step of [0, 1]) await attempt.beginStep(step, Date.now());
    await page.getByRole('link', { name: 'make all' }).click();
    await attempt.finish(42);
    await attempt.save();
    await expectText(page.getByRole('region', { name: 'Steps' })).toMatch(
      /Wait for a runner.*Open the workspace.*Set up Bazel.*Failed.*make all.*Exit code 42/s,
    );

    await page.getByRole('region', { name: 'Resume its snapshot' }).getByRole('button', { name: 'Copy' }).click();
    await expect.poll(() => page.evaluate('navigator.clipboard.readText()')).toMatch(/^kiln remote /);
    const command = await page.evaluate('navigator.clipboard.readText()');
    const script = `program=("$@"); kiln() { "\${program[@]}" "$@"; }; ${command}`;
    // The command runs outside any checkout of the repository.
    const pasted = promisify(execFile)('bash', ['-c', script, 'bash', ...KILN], { cwd: tempDir() });
    await expect.poll(async () => (await api(server, '/cluster')).pools[0].queuedCount).toBe(1);
    const resuming = await runner.begin();
    await resuming.finish(0);
    await pasted;
    expect(resuming).toMatchObject({ snapshots: [{ id }], spec: { platform } });

    await page.getByRole('button', { name: 'Run again' }).click();
    await expectText(page.getByRole('region', { name: 'About this run' })).toMatch(
      new RegExp(`Repeats\\s+${id.slice(0, 8)}`),
    );
  });
});
