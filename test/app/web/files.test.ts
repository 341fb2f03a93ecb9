import { expect, test } from 'vitest';
import { MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { expectText, useBrowser } from '../../support/browser.ts';
import { bazelEvent, fileIn, publish } from '../../support/build-events.ts';
import { buildOf, digestText, TestBuild } from '../../support/builds.ts';
import { file, link, tree } from '../../support/client.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const numberLines = (count, edits = {}) =>
  Array.from({ length: count }, (_, index) => `${edits[index + 1] ?? `line ${index + 1}`}\n`).join('');
const stamped = (time) => Buffer.concat([Buffer.alloc(1000), Buffer.from(`built ${time}`), Buffer.alloc(1000)]);
const padded = (word) => `${'x'.repeat(50_000)}${word}${'y'.repeat(50_000)}\n`;
const latin1 = (text) => Buffer.from(text, 'latin1');

/** Each file's two versions, the text that its diff must have, and the parts that it must mark. */
const FILE_CHANGES = {
  newline: ['a\n', 'a', /Only the final newline differs: it was removed/, ['No newline at end of file']],
  crlf: ['a\nb\n', 'a\r\nb\r\n', /LF before, and CRLF after/, ['CR', 'CR']],
  manyCrlf: [numberLines(3000), numberLines(3000).replaceAll('\n', '\r\n'), /CRLF after.*line 1CR.*may be more/s],
  trailing: ['a\n', 'a  \n', /Only whitespace differs/, ['··']],
  invisible: ['a b\nc\n', 'a\u00a0b\nc\u200b\n', /U\+00A0/, ['·', 'U+00A0', 'U+200B']],
  bom: ['a\n', '\ufeffa\n', /byte order mark differs: it was added/, ['BOM']],
  accent: ['\u00e9\n', 'e\u0301\n', /U\+00E9.*eU\+0301/s],
  long: [padded('1'), padded('2'), /… 49,880 characters …x{60}1y{60}…/, ['1', '2']],
  latin1: [latin1('caf\xe9\n'), latin1('caf\xe8\n'), /caf\\xE9.*caf\\xE8/s],
  mode: ['a\n', file('a\n', { isExecutable: true }), /not executable\s+executable\s+The contents are the same/],
  binary: [stamped('10:15'), stamped('10:17'), /offset 1,010 \(0x3f2\).*built 10.*:15/s, ['35', '5', '37', '7']],
  hunks: [numberLines(40), numberLines(40, { 2: 'two', 30: 'thirty' }), /two.*⋯ 21 unchanged lines.*thirty/s],
  large: [
    numberLines(500_000),
    numberLines(500_000, { 200000: 'line 200000\ninserted' }),
    /⋯ 199,997 unchanged lines.*200001\s+inserted.*200004\s+line 200003\s+There may be more/s,
  ],
  absent: [file('one', { stored: false }), file('two', { stored: false }), /Neither version is in the cache/],
  symlink: [link('elsewhere'), 'a\n', /a link to elsewhere/],
};

describeWith(['chromium'], 'files in the web UI', () => {
  const open = useBrowser(suiteScope());

  /** Opens the sections of a page until one that `locator` finds is there, and returns that. */
  async function reveal(page, locator) {
    const openAll = (sections) => {
      for (const section of sections) section.open = true;
    };
    await expect
      .poll(() =>
        page
          .locator('main details')
          .evaluateAll(openAll)
          .then(() => locator.count()),
      )
      .not.toBe(0);
    return locator.first();
  }

  test('a diff shows or says what changed, however hard that is to see', async () => {
    const server = await testServer();
    const buildSide = (side) => {
      const inputs = Object.fromEntries(Object.entries(FILE_CHANGES).map(([name, sides]) => [name, sides[side]]));
      return buildOf(server, { '//:a': { inputs }, '//:b': { env: { NPM_TOKEN: `a secret, number ${side}` } } });
    };
    await buildSide(0);
    const page = await open(server, `/invocation/${(await buildSide(1)).id}?tab=misses`);
    for (const [name, [, , text, marks]] of Object.entries(FILE_CHANGES)) {
      const title = page.getByText(name, { exact: true });
      const diff = await reveal(page, page.locator('.diff > details[open]', { has: title }));
      await expectText(diff).toMatch(text);
      if (marks) expect([name, await diff.locator('mark').allInnerTexts()]).toEqual([name, marks]);
    }
    const secret = await reveal(page, page.locator('.diff', { hasText: 'NPM_TOKEN' }));
    await expectText(secret).toContain('<REDACTED> The redacted part changed');
  });

  test('a file that has left the cache has no link, and a download that fails says why', async () => {
    const server = await testServer({ maxSize: 16 * MiB });
    const [log, gone, kept] = [blob('a log'), blob('gone'), blob('kept')];
    await server.client.put(kept);
    const label = '//:test';
    const testActionOutput = [fileIn(log, 'test.log'), fileIn(gone, 'gone.xml'), fileIn(kept, 'kept.xml')];
    await publish(server, 'b', [
      bazelEvent('completed', { success: true }, { targetCompleted: { label } }),
      bazelEvent('testResult', { status: 1, testActionOutput }, { testResult: { label } }),
    ]);
    const page = await open(server, '/invocation/b?tab=targets', { allowed: /status of 404/ });
    await page.getByText(label).click();
    await expectText(page.locator('.inside')).toMatch(/test\.log is not in the cache.*gone\.xml Evicted/s);
    await expect.poll(() => page.locator('.file a').allInnerTexts()).toEqual(['kept.xml']);

    // Asking does not renew the file, or it would outlast these writes.
    const isEvicted = () =>
      page.evaluate(async (body) => {
        const response = await fetch('/api/blobs/missing', { method: 'POST', body });
        return (await response.json()).missing.length > 0;
      }, digestText(kept));
    for (let count = 0; count < 64 && !(await isEvicted()); count++) await server.client.put(blob(MiB));
    await page.getByRole('link', { name: 'kept.xml' }).click();
    await expectText(page.getByRole('alert')).toContain('Download failed: the file is no longer in the cache');
  });

  test('Back and a reload restore the loaded pages, the open rows and the scroll position', async () => {
    const server = await testServer();
    const build = new TestBuild(server);
    await build.client().put(...Array.from({ length: 150 }, () => blob(9)));
    const many = Object.fromEntries(Array.from({ length: 2001 }, (_, index) => [`f${10_000 + index}`, '']));
    await build.step('//:last', { root: tree({ many, other: { many: { a: '' } } }) });
    const page = await open(server, `/invocation/${build.id}?tab=requests&groupBy=0`);
    const getScroll = () => page.evaluate('scrollY');
    await page.getByRole('button', { name: 'Load more' }).click();
    const row = page.locator('tr.request', { hasText: 'Miss' });
    await row.getByRole('button').click();
    await row.getByRole('link').scrollIntoViewIfNeeded();
    const position = await getScroll();
    expect(position).toBeGreaterThan(3000);
    const expectRestored = async () => {
      await expect.poll(() => row.getByRole('button').getAttribute('aria-expanded')).toBe('true');
      await expect.poll(getScroll).toBe(position);
    };

    await row.getByRole('link').click();
    const directory = page.locator('summary', { hasText: 'many' });
    await directory.waitFor();
    expect(await getScroll()).toBe(0);
    await directory.click();
    await page.locator('footer', { hasText: '1 more entry' }).locator('button').click();
    await page.getByText('f12000').waitFor();
    await page.goBack();
    await expectRestored();
    await page.reload();
    await expectRestored();
    await page.goForward();
    await page.getByText('f12000').waitFor();
    expect(await page.locator('details[open]').count()).toBe(1);
  });
});
