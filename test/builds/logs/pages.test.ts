import { beforeAll, expect, test } from 'vitest';
import { MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { expectText, useBrowser } from '../../support/browser.ts';
import { bazelEvent, EventStream, fileIn, finished, printed, publish, started } from '../../support/build-events.ts';
import { api, digestText } from '../../support/builds.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const numberLines = (count, edits = {}) =>
  Array.from({ length: count }, (_, index) => `${edits[index + 1] ?? `line ${index + 1}`}\n`).join('');
const textOf = ({ spans }) => spans.map(({ text }) => text).join('');
const marksOf = ({ rows }) =>
  rows.flatMap(({ line, spans }) => spans.filter(({ match }) => match).map(({ text, match }) => [line, text, match]));

onEachDatabase(
  (start) => {
    test('a log is paged and searched whole, as it grows and up to its limit', async () => {
      const server = await start({ limit: { logSize: MiB } });
      const read = (params) => api(server, '/builds/b/log/lines', params);
      const stream = new EventStream(server, 'b');
      const edits = { 1234: 'a Nee\x1b[31mdle\x1b[0m', 3000: `${'x'.repeat(1997)}needle`, 4000: 'a.cc:1:2: error: no' };
      await stream.send([started(), printed(`${numberLines(5000, edits)}[1 / 2] needle\n`)]);

      const first = await read({ search: 'NEEDLE', at: 'match' });
      expect(first).toMatchObject({ lines: 5001, total: 5002, matches: 3, focus: 1233, errorLine: 4000 });
      expect(marksOf(first)).toEqual([
        [1234, 'Nee', 'current'],
        [1234, 'dle', 'current'],
      ]);
      expect(marksOf(await read({ search: 'needle', at: 'match', match: 1 }))).toEqual([
        [3000, 'nee', 'current'],
        [3000, 'dle', 'current'],
      ]);

      await stream.end(printed(`\r\x1b[1A\x1b[K${numberLines(2000, { 1: 'İ needle needle' })}`), finished());
      const { rows, matches } = await read({ search: 'needle', context: 1 });
      expect(matches).toBe(4);
      expect(rows.map(({ line, followsGap }) => `${followsGap ? '|' : ''}${line}`).join(' ')).toBe(
        '1233 1234 1235 |3000 3000 3001 |5000 5001 5002',
      );
      const linked = await read({ line: 4500 });
      expect(textOf(linked.rows[linked.focus - linked.first])).toBe('line 4500');
      expect((await read({ offset: 7, limit: 14 })).rows.map(textOf)).toEqual(['line 2', 'line 3']);
      expect((await read({ offset: 7, limit: 7 })).rows.map(textOf)).toEqual(['line 2']);
      await expect(read({ at: 'top' })).rejects.toThrow(/^400 at: "top" is not/);

      const large = blob(`${'a'.repeat(1023)}\n`.repeat(1100));
      await server.client.put(large);
      expect(await api(server, '/blob/lines', { digest: digestText(large), search: 'aaa' })).toMatchObject({
        lines: 1024,
        cutAt: MiB,
        matches: 1024 * 341,
        reachableMatches: 100_000,
      });
      await expect(api(server, '/blob/lines', { digest: digestText(blob('gone')) })).rejects.toThrow(/^404/);
    });
  },
  { isSlow: true },
);

describeWith(['chromium'], 'the log viewer', () => {
  const scope = suiteScope();
  const open = useBrowser(scope);
  let server;
  beforeAll(async () => {
    server = await testServer({ scope });
  });

  /** Polls the text of the rows that are inside the box. */
  const expectInView = (log) =>
    expect.poll(() =>
      log.evaluate((box) => {
        const { top, bottom } = box.getBoundingClientRect();
        const isInside = (rectangle) => rectangle.bottom > top && rectangle.top < bottom;
        const rows = [...box.querySelectorAll('.line')].filter((row) => isInside(row.getBoundingClientRect()));
        return rows.map((row) => row.textContent);
      }),
    );

  test('scrolls, searches and links through all of a long log', async () => {
    const edits = { 1234: 'a nee\x1b[41mdle\x1b[0m', 400000: 'needle two' };
    await publish(server, 'long', [started(), printed(numberLines(500_000, edits)), finished()]);
    const page = await open(server, '/invocation/long');
    const log = page.getByRole('log');
    const status = page.locator('.log-toolbar output');
    await expectInView(log).toContain('line 500000');
    expect(await page.locator('.line').count()).toBeLessThan(200);
    await log.evaluate((box) => box.scrollTo(0, box.scrollHeight / 2));
    await expectInView(log).toContainEqual(expect.stringMatching(/^line 2(499|500)\d\d$/));
    await log.press('Home');
    await expectInView(log).toContain('line 1');

    await page.getByRole('searchbox').fill('NEEDLE');
    await expectText(status).toBe('1 of 2');
    await expectInView(log).toContain('a needle');
    expect(await log.locator('mark').allInnerTexts()).toEqual(['nee', 'dle']);
    await page.getByRole('searchbox').press('Enter');
    await expectInView(log).toContain('needle two');
    await page.getByRole('button', { name: 'Show only matches' }).click();
    await expectText(log).toMatch(/^line 1232\nline 1233\na needle\n.*line 1236\nline 399998\n.*line 400002$/s);

    await log.getByRole('link', { name: 'Line 1235', exact: true }).click();
    await expectInView(log).toContain('line 1240');
    await page.reload();
    await expectText(log.locator('[aria-current]')).toBe('line 1235');
    await expectInView(log).toContain('line 1235');
    await page.getByRole('searchbox').fill('absent');
    await expectText(status).toBe('No matches in 500,000 lines');
  });

  test('follows a log as it grows, unless the reader has scrolled up', async () => {
    const stream = new EventStream(server, 'live');
    await stream.send([started(), printed(numberLines(300))]);
    const page = await open(server, '/invocation/live', { viewport: { width: 390, height: 800 } });
    const log = page.getByRole('log');
    await expectInView(log).toContain('line 300');
    await stream.send([printed(`${'long '.repeat(100)}\nnewer\n`)]);
    await expectInView(log).toContain('newer');
    expect(await log.evaluate((box) => box.scrollWidth - box.clientWidth)).toBe(0);
    await log.evaluate((box) => box.scrollBy(0, -1000));
    await expectInView(log).toContain('line 250');
    await stream.end(printed(numberLines(1000, { 250: 'other' })), finished());
    await expectText(page.locator('.log-toolbar output')).toBe('1,302 lines');
    await expectInView(log).toContain('line 250');
  });

  test("opens a compiler's output at its first error, and says when a log was evicted", async () => {
    const stderr = blob(
      numberLines(2000, { 700: 'a.cc:1:2: \x1b[31merror: \x1b[0mfirst', 1999: 'a.cc:9:2: error: last' }),
    );
    await server.client.put(stderr);
    const failed = { type: 'CppCompile', exitCode: 1, stderr: fileIn(stderr, 'stderr') };
    await publish(server, 'bad', [
      started(),
      bazelEvent('action', failed, { actionCompleted: { label: '//:a' } }),
      finished(1),
    ]);
    const page = await open(server, '/invocation/bad');
    const log = page.getByRole('log', { name: 'stderr' });
    await expectInView(log).toContain('a.cc:1:2: error: first');
    await log.getByRole('link', { name: 'Line 702', exact: true }).click();
    await page.waitForURL(/\/log\?.*line=702/);
    await page.reload();
    await expectText(log.locator('[aria-current]')).toBe('line 702');

    await page.goto(`/log?name=test.log&digest=${digestText(blob('gone'))}`);
    await expectText(page.getByRole('main')).toContain('It was evicted');
    expect(await page.getByRole('button', { name: 'Try again' }).count()).toBe(0);
  });
});
