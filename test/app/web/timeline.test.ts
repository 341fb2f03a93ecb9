import { beforeAll, expect, test } from 'vitest';
import { TestBot } from '../../support/bot.ts';
import { expectText, useBrowser } from '../../support/browser.ts';
import { finished, publish } from '../../support/build-events.ts';
import { TestBuild } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['chromium'], "the timeline's page", () => {
  const scope = suiteScope();
  const open = useBrowser(scope);
  let server;
  let build;

  // One worker runs an action of 8 s, while one of 2 s waits for it.
  beforeAll(async () => {
    const clock = new ManualClock();
    server = await testServer({ scope, clock });
    build = new TestBuild(server, { scope });
    const bot = await TestBot.join(server.client);
    const executions = [];
    for (const targetId of ['//:long', '//:short']) {
      executions.push(await build.client({ targetId }).start(await server.client.action()));
    }
    for (const [index, ms] of [8000, 2000].entries()) {
      const lease = await bot.take();
      clock.advance(ms);
      await bot.finish(lease);
      await executions[index].done;
    }
    await publish(server, build.id, [finished()], { scope });
  });

  const getParam = (page, name) => new URL(page.url()).searchParams.get(name);
  const getRange = (page) => getParam(page, 'range')?.split('_').map(Number);

  test('tells waiting from running, and pans, zooms and opens a span with the pointer', async () => {
    const page = await open(server, `/invocation/${build.id}?tab=timeline&range=nonsense`);
    await expectText(page.getByRole('table')).toMatch(/\/\/:long\s+Ran remotely.*–\s+8 s.*\/\/:short.*8 s\s+2 s/s);
    const { x, y, width } = await page.locator('canvas').boundingBox();
    // The axis and the track's heading are above the two lanes, of which the longer span has the first.
    const overShort = [x + 0.5 * width, y + 58];
    await page.mouse.move(...overShort);
    await expectText(page.getByRole('tooltip')).toMatch(/^\/\/:short.*Waiting for a worker\s+8 s.*Ran remotely\s+2 s/s);

    await page.keyboard.down('Control');
    await page.mouse.wheel(0, -100);
    await page.keyboard.up('Control');
    await expect.poll(() => getRange(page)?.[0]).toBeGreaterThan(1000);
    const [start] = getRange(page);
    await page.mouse.down();
    await page.mouse.move(overShort[0] - 100, overShort[1]);
    await page.mouse.up();
    await expect.poll(() => getRange(page)[0]).toBeGreaterThan(start + 300);
    expect(getParam(page, 'span')).toBeNull();

    await page.mouse.click(...overShort);
    await expect.poll(() => getParam(page, 'span')).toMatch(/^[0-9a-f]{10}$/);
    await page.reload();
    await expectText(page.getByRole('region', { name: 'Selected span' })).toContain('//:short');
    await page.getByRole('link', { name: 'Open', exact: true }).click();
    await page.waitForURL(/\/action\/[0-9a-f]{64}\//);
  });

  test('finds a span, and zooms to it, by keyboard', async () => {
    const page = await open(server, `/invocation/${build.id}?tab=timeline&find=LONG`);
    await page.getByText('1 match', { exact: true }).waitFor();
    await expectText(page.getByRole('table')).not.toContain('//:short');
    await page.getByRole('application').press('n');
    await expectText(page.getByRole('region', { name: 'Selected span' })).toContain('//:long');
    for (const key of ['+', '+', '+', '+', ...Array(30).fill('ArrowRight')]) await page.keyboard.press(key);
    await page.getByText('There are no matching spans in view.').waitFor();
    await page.keyboard.press('0');
    await expect.poll(() => getParam(page, 'range')).toBeNull();
  });
});
