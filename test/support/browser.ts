import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { beforeAll, expect } from 'vitest';
import { thisTest } from './scope.ts';

/**
 * One Chromium for a suite. Returns a function that opens a page in a profile of its own. The test fails if that page
 * logs an error which `allowed` does not match, shows a dialog, or asks any host but `otherOrigin` for anything.
 */
export function useBrowser(scope) {
  let browser;
  beforeAll(async () => {
    const executablePath = execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim();
    browser = await chromium.launch({ executablePath });
    scope.defer(() => browser.close());
  });

  return async ({ httpUrl }, path, { allowed, otherOrigin = httpUrl, ...options } = {}) => {
    const page = await browser.newPage({ baseURL: httpUrl, ...options });
    page.setDefaultTimeout(60_000);
    const errors = [];
    page.on('console', (line) => line.type() === 'error' && !allowed?.test(line.text()) && errors.push(line.text()));
    page.on('pageerror', (error) => errors.push(error.stack));
    page.on('dialog', (dialog) => errors.push(`a dialog said ${dialog.message()}`));
    const isExpected = (url) => url.startsWith(httpUrl) || url.startsWith(otherOrigin);
    page.on('request', (request) => isExpected(request.url()) || errors.push(`it asked for ${request.url()}`));
    thisTest.defer(async () => {
      const seen = [...errors];
      await page.close();
      expect(seen).toEqual([]);
    });
    await page.goto(path);
    return page;
  };
}

/** Polls the text of an element, which need not be there yet. */
export const expectText = (locator) => expect.poll(() => locator.innerText());

/** Checks that a page fits a phone, and that none of its tables has to be scrolled sideways there. */
export async function expectToFit(page) {
  await page.getByRole('heading', { level: 1 }).waitFor();
  await expect.poll(() => page.getByText('Loading…').count()).toBe(0);
  const size = page.viewportSize();
  await page.setViewportSize({ width: 360, height: 700 });
  const findTooWide = () =>
    page
      .locator('html, .scroll')
      .evaluateAll((all) => all.filter((each) => each.scrollWidth > each.clientWidth).map((each) => each.textContent));
  // A chart takes its new size a moment after the window does.
  await expect.poll(findTooWide, { message: page.url() }).toEqual([]);
  await page.setViewportSize(size);
}
