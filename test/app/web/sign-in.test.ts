import { beforeAll, expect, test } from 'vitest';
import { MINUTE } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { expectText, expectToFit, useBrowser } from '../../support/browser.ts';
import { ManualClock } from '../../support/clock.ts';
import { request } from '../../support/http.ts';
import { GROUP_RULES, ssoServer, startOidcProvider } from '../../support/oidc.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['chromium'], 'signing in', () => {
  const scope = suiteScope();
  const open = useBrowser(scope);
  const clock = new ManualClock();
  const PATH = '/tests?search=a%26b#flaky';
  let provider;
  let server;

  beforeAll(async () => {
    provider = await startOidcProvider({ scope });
    const rules = [...GROUP_RULES, { group: 'interns', role: 'write', scope: 'user/{name}' }];
    server = await ssoServer({ scope, clock, provider, oidc: { rules, 'display-name': 'Example ID' } });
  });

  const openPage = (target, path) =>
    open(target, path, { otherOrigin: provider.issuer, allowed: /Failed to load resource/ });
  const expectMain = (page) => expectText(page.getByRole('main'));
  const account = (page) => page.getByRole('button', { name: /^Account/ });

  async function signIn(page, user, { start = /^Continue with/, button = 'Continue' } = {}) {
    await page.getByRole('button', { name: start }).click();
    await page.getByLabel('User').fill(user);
    await page.getByRole('button', { name: button, exact: true }).click();
  }

  async function signInWithKey(page, key) {
    await page.getByLabel('API key or token').fill(key);
    await page.keyboard.press('Enter');
    await account(page).waitFor();
  }

  test('a user signs in at the provider, comes back to the same page, and signs out for good', async () => {
    provider.addUser('ada', { groups: ['interns'] });
    const page = await openPage(server, PATH);
    await expectMain(page).toContain('Continue with Example ID');
    await expectToFit(page);
    await signIn(page, 'ada');
    await account(page).press('Enter');
    await expectText(page.getByRole('region', { name: 'Account' })).toMatch(
      /sso:ada@example.com.*single sign-on.*write.*user\/ada@example.com/s,
    );
    expect(page.url()).toBe(server.httpUrl + PATH);
    await expectToFit(page);
    await page.keyboard.press('Escape');

    const cookies = await page.context().cookies(`${server.httpUrl}/api/session`);
    const headers = { cookie: cookies.map(({ name, value }) => `${name}=${value}`).join('; ') };
    const useCopy = async () => (await request(`${server.httpUrl}/api/builds`, { headers })).status;
    await page.route('**/api/session', (route) =>
      route.request().method() === 'DELETE' ? route.abort() : route.continue(),
    );
    await page.getByRole('button', { name: 'Sign out' }).click();
    await expectText(page.getByRole('alert')).toMatch(/Sign-out failed.*cannot be reached/s);
    expect(await useCopy()).toBe(200);
    await page.unrouteAll({ behavior: 'wait' });
    await page.getByRole('button', { name: 'Try again' }).click();
    await expectMain(page).toContain('You have signed out.');
    expect(await useCopy()).toBe(401);
  });

  test('a user is told why a sign-in failed or a session ended, and keeps their place', async () => {
    provider.addUser('bob', { groups: ['<b>sales</b>'] });
    const page = await openPage(server, PATH);
    await signIn(page, 'bob', { button: 'Cancel' });
    await expectText(page.getByRole('alert')).toMatch(/Sign-in failed.*The user cancelled/s);
    await signIn(page, 'bob');
    await expectText(page.getByRole('alert')).toMatch(/bob@example.com has no role.*"<b>sales<\/b>"/s);
    provider.addUser('bob', { groups: ['read'] });
    const asked = page.waitForRequest(/prompt=login\+consent/);
    await signIn(page, 'bob', { start: 'Use another account' });
    await asked;
    await account(page).waitFor();
    expect(page.url()).toBe(server.httpUrl + PATH);

    provider.users.delete('bob');
    clock.advance(15 * MINUTE);
    await page.reload();
    await expectMain(page).toMatch(/You were signed out.*provider has ended this session/s);
    await page.reload();
    await expectMain(page).toMatch(/You were signed out.*provider has ended this session/s);
  });

  test('while the provider is down, a user whose check is overdue can sign in with a key', async () => {
    provider.addUser('cy', { groups: ['admin'] });
    const page = await openPage(server, '/sign-in?next=//other.example');
    await signIn(page, 'cy');
    await account(page).waitFor();
    expect(page.url()).toBe(`${server.httpUrl}/`);
    provider.isDown = true;
    thisTest.defer(() => {
      provider.isDown = false;
    });
    clock.advance(75 * MINUTE);
    await page.reload();
    await expectMain(page).toContain('The sign-in provider is unavailable');
    await signInWithKey(page, server.keys.admin);
    await expectText(account(page)).toContain('key:admin');
  });

  test('while the server can store no session, the tab holds the key, and says so', async () => {
    const page = await openPage(server, '/admin/keys');
    await page.route('**/api/session', (route) =>
      route.request().method() === 'POST' ? route.fulfill({ status: 507, body: 'the disk is full' }) : route.continue(),
    );
    await signInWithKey(page, server.keys.admin);
    await expectMain(page).toMatch(/Signed in for this tab only.*The disk is full.*New key/s);
    await expectToFit(page);
    expect(await page.context().cookies()).toEqual([]);
    await page.getByRole('button', { name: 'Sign out' }).click();
    await page.getByLabel('API key or token').waitFor();
  });

  test('where anyone may read, a user whose key is revoked is told so above the page', async () => {
    const openServer = await ssoServer({ provider, anonymousRole: 'read' });
    const page = await openPage(openServer, PATH);
    await page.getByRole('link', { name: 'Sign in', exact: true }).click();
    await signInWithKey(page, openServer.keys.write);
    await expect.poll(() => page.url()).toBe(openServer.httpUrl + PATH);

    await openServer.admin.call(Access.method.revokeKey, { idOrName: 'write' });
    await page.reload();
    await expectMain(page).toMatch(/You were signed out.*The API key "write" was revoked. Sign in again.*Flaky/s);
  });
});
