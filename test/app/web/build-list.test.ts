import { beforeAll, expect, test } from 'vitest';
import { expectText, useBrowser } from '../../support/browser.ts';
import { bazelEvent, EventStream, finished, onBranch, publish, started } from '../../support/build-events.ts';
import { configuredTest, failedAction, failedBuild, failedTarget } from '../../support/failures.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['chromium'], "the list of builds and a build's errors", () => {
  const scope = suiteScope();
  const open = useBrowser(scope);
  const expectMain = (page) => expectText(page.getByRole('main'));
  let server;
  let oldest;

  beforeAll(async () => {
    server = await testServer({ scope });
    oldest = new EventStream(server, 'a-oldest', { scope });
    await oldest.send([started('oldest'), onBranch('main')]);
    await Promise.all(
      Array.from({ length: 60 }, (_, index) =>
        publish(server, `b${index}`, [started(), onBranch('main-2'), finished()], { scope }),
      ),
    );
    const log = [
      { name: 'critical path', file: { case: 'contents', value: Buffer.from(`${'step '.repeat(99)}\nnext`) } },
    ];
    const events = [
      started('test //a/very/long/package/name/that/does/not/fit/on/a/phone:all'),
      ...Array.from({ length: 120 }, (_, index) => failedTarget(`//:g${index}`, [])),
      failedAction('//:lib', 'the compiler crashed'),
      configuredTest('//:z_test'),
      failedTarget('//:z_test', [{ actionCompleted: { label: '//:lib' } }]),
      bazelEvent('buildToolLogs', { log }),
      failedBuild('spawn failed'),
    ];
    await publish(server, 'broken', events, { scope });
  });

  test('stays live after "Load more", and keeps its rows in place', async () => {
    const page = await open(server, '/');
    await page.getByRole('button', { name: 'Load more' }).click();
    const row = page.getByRole('row').filter({ hasText: 'oldest' });
    await expectText(row).toContain('Running');
    // Safari has no scroll anchoring, so the page must do without it.
    await page.evaluate(() => document.body.style.setProperty('overflow-anchor', 'none'));
    await row.scrollIntoViewIfNeeded();
    const { y } = await row.boundingBox();
    await publish(server, 'newest', [started('newest'), finished()]);
    await oldest.end(finished(1));
    await expectText(row).toContain('Failed');
    await expectMain(page).toContain('bazel newest');
    expect(Math.abs((await row.boundingBox()).y - y)).toBeLessThan(2);
    expect(await page.locator('tbody tr').count()).toBe(63);
  });

  test('offers exact terms, filters by a clicked branch and by dates, and explains a bad term', async () => {
    const page = await open(server, '/?search=main', { allowed: /status of 400/ });
    await page.getByRole('link', { name: 'branch:main' }).click();
    await expect.poll(() => page.locator('tbody tr').count()).toBe(1);
    await page.goBack();
    await page.getByRole('link', { name: 'main-2' }).first().click();
    expect(new URL(page.url()).searchParams.get('search')).toBe('branch:main-2 main');
    await page.getByLabel('Started', { exact: true }).selectOption('custom');
    await page.getByLabel('Before').fill('2001-02-03T00:00');
    await expectMain(page).toContain('No matching builds');
    expect(page.url()).toContain('to=2001-02-0');
    await page.getByRole('searchbox').fill('user:');
    await expectText(page.getByRole('alert')).toContain('user: needs a value');
  });

  test('pages the errors, keeps an open target in the address, and cuts nothing off on a phone', async () => {
    const page = await open(server, '/invocation/broken/', { viewport: { width: 360, height: 700 } });
    const errors = page.getByRole('region', { name: 'Errors' });
    await expectText(errors).toContain('20 of 121 errors');
    expect((await errors.innerText()).match(/spawn failed/g)).toHaveLength(20);
    await errors.getByRole('button', { name: 'Load more' }).click();
    await expectText(errors).toContain('40 of 121 errors');
    await expectMain(page).not.toContain('Failed tests');
    const listCutOff = () =>
      page
        .locator('nav a, h1, .whole-row')
        .evaluateAll((all) =>
          all
            .filter(
              (each) => each.getBoundingClientRect().right > innerWidth || each.scrollWidth > each.clientWidth + 1,
            )
            .map((each) => each.textContent),
        );
    expect(await listCutOff()).toEqual([]);

    await page.getByRole('link', { name: 'Details' }).click();
    expect((await page.getByText('critical path', { exact: true }).boundingBox()).height).toBeLessThan(30);

    await page.goto('/invocation/broken?tab=targets&target=//:z_test');
    await expectText(page.locator('details[open]')).toMatch(
      /Failed to build.*A dependency failed: \/\/:lib.*compiler crashed/s,
    );
    await page.getByText('//:g0', { exact: true }).click();
    await expect.poll(() => new URL(page.url()).searchParams.get('target')).toBe('//:g0');

    await page.getByRole('link', { name: 'Builds', exact: true }).click();
    await expectMain(page).toContain('phone:all');
    expect(await listCutOff()).toEqual([]);
  });

  test('has a page for an unknown address, and waits calmly for a build', async () => {
    const page = await open(server, '/no/such/page', { allowed: /status of 404/ });
    await expectMain(page).toContain('Kiln has no page at /no/such/page');
    await page.goto('/invocation/later');
    const waiting = await page.getByText('Waiting for this build').elementHandle();
    await page.waitForResponse('**/api/builds/later');
    expect(await waiting.evaluate((element) => element.isConnected)).toBe(true);
  });
});
