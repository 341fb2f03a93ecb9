import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { exampleWorkspace } from '../../support/bazel.ts';
import { expectText, expectToFit, useBrowser } from '../../support/browser.ts';
import { serverProcess } from '../../support/processes.ts';
import { suiteScope } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';

const MORE_RULES = `
genrule(name = "image", outs = ["image.tar"], cmd = "head -c 5000000 /dev/urandom >$@")
genrule(name = "layer", outs = ["layer.tar"], cmd = "head -c 2000000 /dev/urandom >$@")
genrule(name = "broken", outs = ["never"], cmd = "echo no such flavour >&2; exit 3")
`;
const [UPLOADS, EDITED, BASE, FAILED] = ['1', '2', '3', '4'].map(
  (digit) => `00000000-0000-4000-8000-00000000000${digit}`,
);

describeWith(['bazel', 'chromium'], "Bazel's builds in the browser", () => {
  const scope = suiteScope();
  const open = useBrowser(scope);
  let server;

  beforeAll(async () => {
    const { path, cleanBuild } = await exampleWorkspace(scope);
    server = await serverProcess(['--slots', '2'], { scope });
    const build = (id, use, command, ...args) =>
      cleanBuild(
        `build --${use}=${server.grpcUrl} --bes_backend=${server.grpcUrl}`,
        command,
        `--invocation_id=${id}`,
        ...args,
      );
    appendFileSync(join(path, 'BUILD'), MORE_RULES);
    await build(UPLOADS, 'remote_cache', 'build', '--spawn_strategy=local', '//:image', '//:layer');
    await build(BASE, 'remote_executor', 'build', '//:echo', '//:tree', '//:layer');
    appendFileSync(join(path, 'greeting.txt'), 'world\n');
    await build(EDITED, 'remote_executor', 'build', '//:echo', '//:tree', '//:layer');
    appendFileSync(join(path, 'shout_test.sh'), 'echo too quiet; exit 1\n');
    await expect(build(FAILED, 'remote_executor', 'test', '-k', '//:broken', '//:shout_test')).rejects.toThrow(
      '//:broken',
    );
  }, 300_000);

  const getRequestRows = (page) => page.locator('tr.request');

  test('which targets uploaded the largest artifacts?', async () => {
    const page = await open(server, `/invocation/${UPLOADS}`);
    await page.getByRole('link', { name: 'Cache requests', exact: true }).click();
    await page.getByLabel('Sort by').selectOption('Size');
    await page.getByLabel('Show').selectOption('All');
    await page.getByLabel('Group by').selectOption('None');
    await expectText(getRequestRows(page).nth(0)).toMatch(/^\/\/:image Genrule image\.tar\s+CAS\s+Write.*4\.8 MiB/s);
    await expectText(getRequestRows(page).nth(1)).toMatch(/^\/\/:layer Genrule layer\.tar/);
    expect(await getRequestRows(page).first().getAttribute('title')).toMatch(
      /Target: \/\/:image\n.*File: bazel-out\/.*image\.tar/s,
    );

    expect(new URL(page.url()).search).toBe('?tab=requests&sort=3&desc=true&groupBy=0');
    await page.reload();
    await expectText(getRequestRows(page).first()).toMatch(/^\/\/:image/);
  });

  test('what are the files that belong to no action?', async () => {
    const page = await open(server, `/invocation/${UPLOADS}?tab=requests`);
    await page.getByRole('searchbox').fill('bes-upload');
    await expect.poll(() => page.locator('tr.group').allInnerTexts()).toEqual(['bes-upload']);
    await expectText(getRequestRows(page).filter({ hasText: 'command.profile.gz' })).toMatch(/CAS\s+Write/);
  });

  test('which action missed first, and why?', async () => {
    const page = await open(server, `/invocation/${EDITED}?tab=requests`);
    await page.getByLabel('Show').selectOption('AC misses');
    await page.getByLabel('Group by').selectOption('None');
    await expect.poll(() => getRequestRows(page).count()).toBe(3);
    await expectText(getRequestRows(page).first()).toMatch(/^\/\/:shout Genrule/);

    await page.getByRole('link', { name: 'Cache misses' }).click();
    await expectText(page.locator('.item > summary')).toMatch(/greeting\.txt changed\s+3 actions\s+3 targets/);
    await expectText(page.locator('.caused-action').first()).toMatch(/^\/\/:shout Genrule/);
    await expectText(page.locator('.diff .added')).toMatch(/^2\s+world$/);
  });

  test('an action shows its command, inputs, outputs and phases, and its files download', async () => {
    const page = await open(server, `/invocation/${EDITED}?tab=timeline`);
    await page.getByRole('link', { name: '//:tree' }).click();
    const card = (name) => page.getByRole('region', { name });
    await expectText(card('Timings')).toMatch(/Queued.*Fetching inputs.*Executing.*Uploading outputs/s);
    await expectText(card('Command')).toContain('tree.dir');
    await expectText(card('Inputs')).toContain('shout.txt');
    await expectText(card('Cache entry')).toContain(EDITED);
    await card('Outputs').getByText('tree.dir').click();
    const [download] = await Promise.all([
      page.waitForEvent('download'),
      card('Outputs').getByRole('link', { name: 'copy' }).click(),
    ]);
    expect([download.suggestedFilename(), readFileSync(await download.path(), 'utf8')]).toEqual([
      'copy',
      'HELLO\nWORLD\n',
    ]);
    await expectToFit(page);
  });

  test('why was it slow?', async () => {
    const page = await open(server, `/invocation/${BASE}`);
    const card = (name) => page.getByRole('region', { name });
    await page.getByRole('link', { name: 'Timing', exact: true }).click();
    await card(/^Why it took/).waitFor();
    await expectText(card('Phases')).toMatch(/Launch Bazel.*Build artifacts/s);
    // Bazel 4's profile has no targets, mnemonics or phases of remote executions, so these are from Kiln's records.
    await expectText(card('Time by mnemonic')).toMatch(/Genrule \d actions/);
    await expectText(card('Queue, transfer and execution')).toContain('Running remotely');
    await card("Bazel's threads").getByRole('application').waitFor();
    await card('Slowest actions').getByRole('link', { name: '//:layer' }).click();
    await expectText(card('Command')).toContain('head -c 2000000');
  });

  test('a failed build shows its errors and its failed tests first', async () => {
    const page = await open(server, '/?state=failed');
    await page.getByRole('link', { name: 'bazel test //:broken //:shout_test' }).click();
    await expectText(page.getByRole('region').nth(0)).toMatch(/^Errors.*\/\/:broken.*no such flavour/s);
    await expectText(page.getByRole('region').nth(1)).toMatch(/^Failed tests.*\/\/:shout_test.*too quiet/s);
  });

  test('every page fits a narrow window, and the theme can be switched', async () => {
    const page = await open(server, '/', { viewport: { width: 380, height: 700 }, colorScheme: 'dark' });
    const tabs = ['', 'targets', 'misses', 'requests', 'timing', 'timeline', 'details'];
    for (const path of ['/', '/cluster', ...tabs.map((tab) => `/invocation/${FAILED}?tab=${tab}`)]) {
      await page.goto(path);
      await expectToFit(page);
    }
    const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
    const dark = await background();
    await page.getByRole('button', { name: 'Use the light theme' }).click();
    await page.reload();
    await expect.poll(background).not.toBe(dark);
  });
});
