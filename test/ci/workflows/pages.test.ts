import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectText, useBrowser } from '../../support/browser.ts';
import { longSleep } from '../../support/processes.ts';
import { runnerProcess } from '../../support/runs.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { project, RECYCLED, workflow } from '../../support/workflows.ts';

const NAME = '<img src=x onerror=alert(1)> & test';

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
    await expectText(page.getByRole('note')).toContain(`There is no snapshot of main for ${NAME}`);
    await expectText(page.getByRole('region', { name: 'Recent events' })).toContain(`started ${NAME}`);
  });
});
