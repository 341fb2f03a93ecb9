import { beforeAll, expect, test } from 'vitest';
import { Access } from '../../../src/protocol/proto/access.ts';
import { expectText, expectToFit, useBrowser } from '../../support/browser.ts';
import { buildOf, digestText } from '../../support/builds.ts';
import { guardedServer } from '../../support/keys.ts';
import { logInWithCookie, requestLogin } from '../../support/login.ts';
import { signInWithKey } from '../../support/oidc.ts';
import { suiteScope } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['chromium'], 'the admin pages', () => {
  const scope = suiteScope();
  const openPage = useBrowser(scope);
  let server;
  beforeAll(async () => {
    server = await guardedServer({ scope });
  });

  const whoAmI = (token) => server.holding(token).call(Access.method.whoAmI, {});
  async function openAs(role, path) {
    const { cookie } = await signInWithKey(server, server.keys[role]);
    return openPage(server, path, { allowed: /400/, extraHTTPHeaders: { cookie } });
  }

  test('create a key and show it once, revoke one with a warning of its heirs, and list both in the audit log', async () => {
    const maker = server.holding(await server.newKey({ name: 'contractor', role: 'admin' }));
    await maker.call(Access.method.createKey, { name: 'heir', role: 'write' });
    const page = await openAs('admin', '/');
    await page.getByRole('link', { name: 'Admin' }).click();
    await page.getByRole('button', { name: 'New key' }).click();
    const dialog = page.getByRole('dialog');
    await dialog.getByLabel('Name').fill('no spaces');
    await page.keyboard.press('Enter');
    await expectText(dialog.getByRole('alert')).toContain('not a valid key name');
    await dialog.getByLabel('Name').fill('pr-7');
    await dialog.getByLabel('Role').selectOption('write');
    await dialog.getByLabel('Cache scope').fill('x'.repeat(256));
    expect(await dialog.getByLabel('Cache scope').inputValue()).toHaveLength(256);
    await dialog.getByLabel('Cache scope').fill('pr/7');
    await expectText(dialog).toContain('write only to its cache scope');
    await dialog.getByRole('button', { name: 'Create key' }).click();
    const secret = await dialog.getByText(/^kiln_\w+$/).innerText();
    await expectText(dialog).toContain(`build --remote_header=x-buildbuddy-api-key=${secret}`);
    expect(await whoAmI(secret)).toMatchObject({ name: 'key:pr-7', role: 'write', scope: 'pr/7' });
    await dialog.getByRole('button', { name: 'Done' }).click();
    const getRow = (text) => page.getByRole('row').filter({ hasText: text });
    await expectText(getRow('pr-7')).toMatch(/in the scope pr\/7.*by key:admin/s);
    await expect.poll(() => page.content()).not.toContain(secret);

    await page.getByRole('button', { name: 'Revoke contractor' }).click();
    await expectText(dialog).toContain('that will go on working: heir');
    await dialog.getByRole('button', { name: 'Revoke the key' }).click();
    await expectText(getRow('heir')).toMatch(/by key:contractor\s+since revoked/);
    await expectToFit(page);

    await page.getByRole('link', { name: 'Audit log' }).click();
    await expectText(page.getByRole('row').nth(1)).toMatch(/key:admin.*Revoke a key contractor.*Done/s);
    await expectToFit(page);
    await page.getByLabel('Outcome').selectOption('failed');
    await expectText(page.getByRole('rowgroup').last()).toMatch(
      /^[^\n]*\s+key:admin.*Create a key no spaces.*Failed\s*$/s,
    );
    await page.getByLabel('Outcome').selectOption('');
    await page.getByRole('button', { name: 'key:contractor' }).click();
    await expect.poll(() => page.getByRole('row').count()).toBe(2);
  });

  test('end a session, and with it its tokens', async () => {
    const { token } = await logInWithCookie(server, (await signInWithKey(server, server.keys.write)).cookie, 'laptop');
    const page = await openAs('admin', '/admin/sessions');
    await page.getByText('This browser').waitFor();
    await expectToFit(page);
    await page.getByLabel('Search by name').fill('WRI');
    await expect.poll(() => page.getByRole('row').count()).toBe(3);
    await page.getByRole('button', { name: /kiln login on laptop/ }).click();
    await page.getByRole('button', { name: 'End this session' }).click();
    await expect.poll(() => page.getByRole('row').count()).toBe(2);
    await expect(whoAmI(token)).rejects.toThrow('ended this session');
    await page.getByRole('link', { name: 'Audit log' }).click();
    await expectText(page.getByRole('row').nth(1)).toMatch(/End a session key:write/);
  });

  test("an action's page says when a shared result has taken the place of a scoped build's", async () => {
    const key = await server.newKey({ name: 'fork', role: 'write', scope: 'pr/8' });
    const steps = { '//:app': { run: 'app' } };
    const scoped = await buildOf(server, steps, { key });
    await buildOf(server, steps, { key: server.keys.write });
    await scoped.read();
    const page = await openAs('read', `/action/${digestText(scoped.actions[0])}?build=${scoped.id}`);
    await expectText(page.getByRole('main')).toContain('This is the shared result, which the scope pr/8 now reads');
  });

  test("the approval of a scoped writer's login says that it writes only to the scope", async () => {
    server.keys.scoped = await server.newKey({ name: 'dev', role: 'write', scope: 'user/dev' });
    const page = await openAs('scoped', (await requestLogin(server)).path);
    await expectText(page.getByRole('main')).toContain('write only to its cache scope');
  });

  test('tell another user that they are for admins', async () => {
    const page = await openAs('write', '/admin/keys');
    await expectText(page.getByRole('main')).toContain('key:write has the role write');
    expect(await page.getByRole('link', { name: 'Admin' }).count()).toBe(0);
  });
});
