import { expect, test } from 'vitest';
import { expectText, expectToFit, useBrowser } from '../../support/browser.ts';
import { ManualClock } from '../../support/clock.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { junit, recordAll, testBuild } from '../../support/test-results.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['chromium'], 'the pages about tests', () => {
  const open = useBrowser(suiteScope());

  test('lead from a failure to its cases, its history and the flaky tests', async () => {
    const clock = new ManualClock();
    const server = await testServer({ clock });
    const retried = [
      { status: 'FAILED', ms: 4000, xml: junit({ connects: 'reset' }) },
      { status: 'PASSED', attempt: 2, summary: 'FLAKY', xml: junit({ connects: true }) },
    ];
    await testBuild(server, {
      '//:a': { status: 'PASSED', xml: junit({ adds: true }) },
      '//:b': 'FAILED',
      '//:c': retried,
    });
    await recordAll(server, clock);
    const { id } = await testBuild(
      server,
      {
        ...Object.fromEntries([...'bcdefgh'].map((name) => [`//:${name}`, 'FAILED'])),
        '//:a': { status: 'FAILED', xml: junit({ carries: true, adds: '&lt;b&gt;2 is not 3' }) },
      },
      { branch: 'feature' },
    );
    await recordAll(server, clock);

    const page = await open(server, `/invocation/${id}`);
    const card = page.getByRole('region', { name: 'Failed tests' });
    await expectText(card).toMatch(
      /\/\/:a\s+New failure.*On main it last passed.*Suite\.adds.*<b>2 is not 3.*\/\/:b\s+Also failing on main.*\/\/:c\s+Known flaky.*\/\/:d\s+No history.*6 of 8 failed tests/s,
    );
    const cases = card.getByRole('region', { name: 'Test cases' });
    await cases.getByRole('button', { name: 'Show all cases' }).click();
    await expectText(cases).toContain('Suite.carries');
    await cases.getByRole('link', { name: 'History of this case' }).click();
    await expectText(page.getByRole('region', { name: 'Results' })).toMatch(
      /Failed.*feature.*2 is not 3.*Passed.*main/s,
    );

    await page.getByRole('navigation', { name: 'Main' }).getByRole('link', { name: 'Tests' }).click();
    const flaky = page.getByRole('region', { name: 'Costliest flaky tests' });
    await expectText(flaky).toMatch(/\/\/:c\s+Passed on retry.*4 s.*1 of 2 attempts failed.*Suite\.connects/s);
    expect(await flaky.innerText()).not.toContain('//:a');
    await expectToFit(page);
  });
});
