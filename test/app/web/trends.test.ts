import { beforeAll, expect, test } from 'vitest';
import { DAY, HOUR } from '../../../src/lib/units.ts';
import { expectText, expectToFit, useBrowser } from '../../support/browser.ts';
import { allRows, TestBuild } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { publishTimedBuild, waitForTrends } from '../../support/trends.ts';

describeWith(['chromium'], 'the charts', () => {
  const scope = suiteScope();
  const open = useBrowser(scope);
  const IN_TOKYO = { timezoneId: 'Asia/Tokyo', locale: 'en-US' };
  const clock = new ManualClock();
  let server;

  // In Tokyo, one build ran on January 1 and has expired. One ran late on January 4, and four ran on January 5.
  beforeAll(async () => {
    server = await testServer({ scope, clock, limit: { buildRetention: 2 * DAY } });
    const build = (id, options) => publishTimedBuild(server, id, { seconds: 10, USER: 'Ana B', ...options }, { scope });
    await build('expired');
    clock.advance(3 * DAY + 14 * HOUR);
    await build('evening');
    clock.advance(2 * HOUR);
    await build('passed', { BRANCH_NAME: 'main' });
    await build('failed', { BRANCH_NAME: 'main', code: 1 });
    await build('unnamed', { seconds: 100 });
    await build('robot', { BRANCH_NAME: 'main', USER: 'robot', code: 1 });
  });

  async function getListedIds(page) {
    await page.getByRole('heading', { name: 'Builds', level: 1 }).waitFor();
    const rows = await allRows(server, '/builds', Object.fromEntries(new URL(page.url()).searchParams));
    return rows.map(({ id }) => id).sort();
  }

  test('each point of a trend leads to exactly its builds, by keyboard and by mouse', async () => {
    await waitForTrends(server, clock, { total: { builds: 6, expired: 1 } });
    const page = await open(server, '/trends?days=7', IN_TOKYO);
    await expectText(page.getByRole('region', { name: 'Totals' })).toMatch(
      /Builds\s+6\s+4 succeeded, 2 failed; 1 expired/,
    );
    await page.getByRole('combobox', { name: 'User' }).fill('Ana B');
    await page.getByRole('combobox', { name: 'Split by' }).selectOption('branch');
    await expectText(page.getByRole('table')).toMatch(/\(no branch\)\s+1 expired · 3.*main\s+2/s);
    expect(new URL(page.url()).search).toBe('?days=7&user=Ana+B&split=branch');

    const tooltip = page.getByRole('tooltip');
    const duration = page.getByRole('link', { name: /^Duration by day/ });
    await duration.focus();
    for (const key of ['Home', 'ArrowRight', 'ArrowRight']) await page.keyboard.press(key);
    await expectText(tooltip).toMatch(/January 1, 2030.*The build has expired/s);
    expect(await duration.getAttribute('href')).toBeNull();
    for (const key of ['End', 'Enter']) await page.keyboard.press(key);
    expect(await getListedIds(page)).toEqual(['unnamed']);

    await page.goBack();
    const failures = page.getByRole('link', { name: /^Failures by day/ });
    const position = { x: (await failures.boundingBox()).width - 5, y: 30 };
    await failures.hover({ position });
    await expectText(tooltip).toMatch(/January 5, 2030.*main\s+50%.*Opens 1 failed build/s);
    await failures.click({ position });
    expect(await getListedIds(page)).toEqual(['failed']);

    await page.goBack();
    await page.getByRole('region', { name: 'Totals for the period' }).waitFor();
    await expectToFit(page);
  });

  test("only a page with a chart loads the chart library, and the cluster's chart draws its lookups", async () => {
    await new TestBuild(server).step('//:a');
    const page = await open(server, '/');
    const countLoads = () =>
      page.evaluate(
        () => performance.getEntriesByType('resource').filter(({ name }) => /plot-drawing/.test(name)).length,
      );
    await page.getByRole('table').waitFor();
    expect(await countLoads()).toBe(0);
    await page.getByRole('link', { name: 'Cluster' }).click();
    const card = page.getByRole('region', { name: 'Action cache' });
    await card.locator('.recharts-bar-rectangle path').first().waitFor();
    expect(await countLoads()).toBe(1);
    await card.getByRole('link').focus();
    await expectText(page.getByRole('tooltip')).toMatch(/Hits\s+0\s+Misses\s+1\s+0% hit rate over 1 lookup/);
  });
});
