import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { parseOidcRoleFlag } from '../../../src/app/config/oidc-flags.ts';
import { HOUR, MINUTE } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { chooseRequestParameters } from '../../../src/transport/auth/oidc/provider.ts';
import { identifyUser, readUserName } from '../../../src/transport/auth/oidc/user-rules.ts';
import { ManualClock } from '../../support/clock.ts';
import { request } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import {
  addSignIn,
  CLIENT,
  CookieJar,
  GROUP_RULES,
  signInWithKey,
  signInWithProvider,
  ssoServer,
  startOidcProvider,
} from '../../support/oidc.ts';
import { memoryDir, suiteScope, tempDir, thisTest } from '../../support/scope.ts';

const get = (server, jar, path) => jar.request(`${server.httpUrl}/api${path}`);
const readSession = async (server, jar) => {
  const { status, text } = await get(server, jar, '/session');
  return status === 200 ? JSON.parse(text) : { status, text: text.trim() };
};
const readNotice = async (server, jar) => JSON.parse((await get(server, jar, '/sign-in')).text).notice;

describe('single sign-on', () => {
  const scope = suiteScope();
  const clock = new ManualClock();
  let provider;
  let server;

  beforeAll(async () => {
    provider = await startOidcProvider({ scope });
    const rules = [
      ...GROUP_RULES,
      { group: ['interns', 'guests'], role: 'write', scope: 'user/{name}' },
      { email: 'Owner@example.com', role: 'admin' },
      { claims: { 'realm_access.roles': 'build-*' }, role: 'execute' },
      { domain: 'partner.example', role: 'read' },
    ];
    server = await ssoServer({ scope, clock, provider, oidc: { rules } });
  });

  function signInAs(name, claims, options) {
    provider.addUser(name, claims);
    return signInWithProvider(server, name, options);
  }

  test.each([
    ['first', { groups: ['other', 'read', 'write'] }, { caller: 'sso:first@example.com', role: 'write' }],
    ['intern', { groups: 'guests' }, { role: 'write', scope: 'user/intern@example.com' }],
    ['OWNER', {}, { caller: 'sso:owner@example.com', role: 'admin' }],
    ['nested', { realm_access: { roles: ['x', 'build-team'] } }, { role: 'execute' }],
    ['partner', { email: 'p@Partner.example' }, { caller: 'sso:p@partner.example', role: 'read' }],
  ])('gives the user %s the role of the first rule that matches', async (name, claims, expected) => {
    const { jar } = await signInAs(name, claims);
    expect(await readSession(server, jar)).toMatchObject({ ...expected, isSignedIn: true, method: 'sso' });
  });

  test.each([
    [{ groups: ['admins', 'x'] }, 'has no role on this server, because none is given to its groups ("admins", "x")'],
    [{}, 'the sign-in provider sent no groups in the claim "groups"'],
    [{ email: 'a@notpartner.example' }, 'has no role'],
    [{ email: 'a@partner.example', email_verified: undefined }, 'has no role'],
    [{ email: 'owner@example.com', email_verified: false, groups: ['read'] }, 'has not verified the address'],
    [{ email: undefined, groups: ['read'] }, 'sent no claim "email" to name you by'],
  ])('refuses a user with the claims %j, and says why', async (claims, text) => {
    const { jar, location } = await signInAs('stranger', claims, { next: '/tests?a=1#b' });
    expect(location).toBe('/sign-in?next=%2Ftests%3Fa%3D1%23b');
    expect(await readSession(server, jar)).toMatchObject({ status: 401 });
    expect(await readNotice(server, jar)).toEqual({ kind: 'failed', text: expect.stringContaining(text) });
  });

  test("shows the provider's own error", async () => {
    const jar = new CookieJar();
    await jar.request(await jar.visitProvider(server, { cancel: '1' }));
    expect((await readNotice(server, jar)).text).toContain('access_denied: The user cancelled');
  });

  test.each([
    ['/invocation/a%2Fb?tab=log&q=%26#line-3', '/invocation/a%2Fb?tab=log&q=%26#line-3'],
    [`/tests?q=${'x'.repeat(3000)}`, '/tests'],
    ...['https://other.example/', '//other.example', '/\\other.example', '/\t/other.example', '/.//other.example'].map(
      (next) => [next, '/'],
    ),
    ['/api/blob?digest=x', '/'],
  ])('returns only to a page of this server (case %#)', async (next, expected) => {
    expect((await signInAs('reader', { groups: ['read'] }, { next })).location).toBe(expected);
  });

  test('finishes a sign-in only in the browser that began it, and only once', async () => {
    provider.addUser('reader', { groups: ['read'] });
    const [own, other] = [new CookieJar(), new CookieJar()];
    const callback = await own.visitProvider(server, { user: 'reader' });
    const otherCallback = new URL(await other.visitProvider(server, { user: 'reader' }));
    await other.request(callback);
    expect((await readNotice(server, other)).text).toContain('not begun in this browser');

    // A code that was issued for another sign-in fails its PKCE check.
    otherCallback.searchParams.set(
      'code',
      new URL(await own.visitProvider(server, { user: 'reader' })).searchParams.get('code'),
    );
    await other.request(otherCallback.href);
    expect((await readNotice(server, other)).text).toContain('invalid_grant');
    expect(await readSession(server, other)).toMatchObject({ status: 401 });

    // The first sign-in is still open, although that browser has begun a second. Its redirect is from another site.
    const cookie = own.header(callback);
    const { headers } = await own.request(callback, { headers: { origin: provider.issuer } });
    expect(headers['set-cookie'].join('\n')).toMatch(
      /kiln-session-\w+=[\w-]+; Path=\/api; .*HttpOnly; SameSite=Strict/,
    );
    expect(await readSession(server, own)).toMatchObject({ role: 'read' });
    expect((await request(callback, { headers: { cookie } })).headers.location).toBe('/sign-in');
  });

  test('refuses an ID token with another nonce, and a sign-in that took too long', async () => {
    provider.addUser('reader', { groups: ['read'] });
    const jar = new CookieJar();
    const changeNonce = (url) => url.replace('nonce=', 'nonce=x');
    await jar.request(await jar.visitProvider(server, { user: 'reader' }, '/', changeNonce));
    expect((await readNotice(server, jar)).text).toContain('"nonce"');

    const callback = await jar.visitProvider(server, { user: 'reader' });
    clock.advance(30 * MINUTE);
    await jar.request(callback);
    expect((await readNotice(server, jar)).text).toContain('took more than 30m');
  });

  test('lets no other site or host begin a sign-in, and bounds the cookies of unfinished ones', async () => {
    const [jar, start] = [new CookieJar(), `${server.httpUrl}/api/oidc/start`];
    for (const headers of [{ origin: 'https://other.example' }, { host: 'other.example' }]) {
      expect((await request(start, { method: 'POST', headers })).status).toBe(403);
    }
    expect((await request(`${server.httpUrl}/api/oidc/callback`, { headers: { host: 'other.example' } })).status).toBe(
      403,
    );
    for (let count = 0; count < 5; count++) await jar.request(start, { method: 'POST' });
    expect(jar.header(start).split('; ')).toHaveLength(3);
  });

  test('follows a change of groups within 15 minutes, and signs out a user who has none left', async () => {
    const { jar } = await signInAs('mover', { groups: ['admin'] });
    provider.addUser('mover', { groups: ['read'] });
    clock.advance(15 * MINUTE - 1);
    expect(await readSession(server, jar)).toMatchObject({ role: 'admin' });
    clock.advance(1);
    expect(await readSession(server, jar)).toMatchObject({ role: 'read' });

    provider.addUser('mover', { groups: [] });
    clock.advance(15 * MINUTE);
    expect(await readSession(server, jar)).toEqual({ status: 401, text: expect.stringContaining('has no role') });
    provider.addUser('mover', { groups: ['admin'] });
    clock.advance(15 * MINUTE);
    expect(await readNotice(server, jar)).toEqual({ kind: 'ended', text: expect.stringContaining('has no role') });
  });

  test('signs out a user who is disabled at the provider', async () => {
    const { jar } = await signInAs('leaver', { groups: ['write'] });
    provider.users.delete('leaver');
    clock.advance(15 * MINUTE);
    expect((await readSession(server, jar)).text).toContain('the sign-in provider has ended this session');
  });

  test('rides out an hour without the provider, and resumes the session once it is back', async () => {
    const { jar } = await signInAs('patient', { groups: ['write'] });
    provider.isDown = true;
    thisTest.defer(() => {
      provider.isDown = false;
    });
    clock.advance(15 * MINUTE);
    expect(await readSession(server, jar)).toMatchObject({ role: 'write' });
    const asked = provider.requests.length;
    clock.advance(MINUTE - 1);
    expect(await readSession(server, jar)).toMatchObject({ role: 'write' });
    expect(provider.requests).toHaveLength(asked);

    clock.advance(HOUR);
    expect(await readSession(server, jar)).toEqual({ status: 503, text: expect.stringContaining('HTTP 503') });
    expect(await readNotice(server, jar)).toMatchObject({ kind: 'unchecked' });
    provider.isDown = false;
    clock.advance(MINUTE);
    expect(await readSession(server, jar)).toMatchObject({ role: 'write' });
  });

  test('keeps the new refresh token when only the userinfo request fails', async () => {
    const { jar } = await signInAs('lucky', { groups: ['write'] });
    provider.isDown = '/me';
    clock.advance(15 * MINUTE);
    expect(await readSession(server, jar)).toMatchObject({ role: 'write' });
    provider.isDown = false;
    provider.addUser('lucky', { groups: ['read'] });
    clock.advance(MINUTE);
    expect(await readSession(server, jar)).toMatchObject({ role: 'read' });
  });

  test('records sign-ins, refusals and sign-outs in the audit log', async () => {
    await signInAs('audited', {});
    const { jar } = await signInAs('audited', { groups: ['read'] });
    await jar.request(`${server.httpUrl}/api/session`, { method: 'DELETE' });
    const { entries } = await server.admin.call(Access.method.listAuditLog, { actor: 'sso:audited@example.com' });
    expect(entries.toReversed()).toMatchObject([
      { action: 'session.sign-in', outcome: 'denied', error: expect.stringContaining('has no role') },
      { action: 'session.sign-in', outcome: 'ok', role: 'read' },
      { action: 'session.sign-out', outcome: 'ok' },
    ]);
  });
});

test('a server starts from flags while its provider is down, takes keys, and follows a new client secret', async () => {
  const provider = await startOidcProvider();
  provider.addUser('alice', { groups: ['build team'] });
  provider.isDown = true;
  const oidcClientSecretFile = join(tempDir(), 'secret');
  writeFileSync(oidcClientSecretFile, 'an-old-secret\n');
  const oidcRole = ['write:user/{name}=group:build team', 'read=everyone'].map(parseOidcRoleFlag);
  const flags = { oidcIssuer: provider.issuer, oidcClientId: CLIENT.id, oidcClientSecretFile, oidcRole };
  const server = await guardedServer({ ...flags, auth: false });

  await expect.poll(() => server.logged.join('\n')).toMatch(/provider .* cannot be used.*HTTP 503/);
  expect(await server.as('read').call(Access.method.whoAmI, {})).toMatchObject({ name: 'key:read' });
  expect(await readSession(server, (await signInWithKey(server, server.keys.read)).jar)).toMatchObject({
    method: 'key',
  });
  await expect(signInWithProvider(server, 'alice')).rejects.toThrow('cannot be used');

  provider.isDown = false;
  const refused = await signInWithProvider(server, 'alice');
  expect((await readNotice(server, refused.jar)).text).toMatch(/invalid_client.*check Kiln's client id and secret/);
  writeFileSync(oidcClientSecretFile, `${CLIENT.secret}\n`);
  await expect.poll(() => server.logged.join('\n')).toContain('reloaded the OIDC client secret');
  const { jar } = await signInWithProvider(server, 'alice');
  const bazelrc = expect.arrayContaining([expect.stringContaining('--credential_helper=')]);
  expect(await readSession(server, jar)).toMatchObject({ role: 'write', scope: 'user/alice@example.com', bazelrc });
});

test('without a refresh token a session lasts an hour, and an ACL knows the user by a prefixed name', async () => {
  const clock = new ManualClock();
  const provider = await startOidcProvider({ givesRefreshTokens: false, conformIdTokenClaims: false });
  const acl = join(tempDir(), 'acl.yaml');
  writeFileSync(acl, "own: {allow: [{actor: 'sso:alice$', subject: 'sso:id-1$'}]}\nkeys: {allow: [{actor: alice}]}");
  const oidc = { 'name-claim': 'preferred_username', 'client-auth': 'basic' };
  const server = await ssoServer({ clock, provider, oidc, authorization: { 'acl-config': acl } });
  provider.addUser('id-1', { groups: ['read'], preferred_username: 'alice' });
  const { jar } = await signInWithProvider(server, 'id-1');
  // The ID token has all the claims, so the userinfo endpoint is not needed.
  expect(provider.requests).not.toContain('/me');
  expect(server.logged).toContainEqual(expect.stringContaining('gave no refresh token, so a session lasts only 1h'));

  const digest = `${'0'.repeat(64)}/1`;
  const read = async (instance) => (await get(server, jar, `/blob?instance=${instance}&digest=${digest}`)).status;
  expect([await read('own'), await read('keys')]).toEqual([404, 403]);
  clock.advance(HOUR);
  expect(await readNotice(server, jar)).toEqual({
    kind: 'ended',
    text: 'this session expired at 2030-01-01 01:00 UTC',
  });
});

test('a sign-in begins at the public URL, and its cookie is then Secure', async () => {
  const provider = await startOidcProvider();
  const dataDir = memoryDir();
  const flags = { port: 0, httpPort: 0, slots: 0, runnerSlots: 0, auth: true, publicUrl: 'https://kiln.example' };
  const server = await guardedServer({
    dataDir,
    config: addSignIn(formatDefaultConfig({ ...flags, dataDir }), { provider }),
  });
  const start = (headers) => request(`${server.httpUrl}/api/oidc/start?next=/tests`, { method: 'POST', headers });

  expect(JSON.parse((await start({ origin: server.httpUrl })).text).url).toBe(
    'https://kiln.example/sign-in?next=%2Ftests',
  );
  const { text, headers } = await start({ host: 'kiln.example', origin: 'https://kiln.example' });
  expect(Object.fromEntries(new URL(JSON.parse(text).url).searchParams)).toMatchObject({
    redirect_uri: 'https://kiln.example/api/oidc/callback',
    code_challenge_method: 'S256',
    scope: 'openid email profile offline_access groups',
  });
  expect(headers['set-cookie'][0]).toMatch(/HttpOnly; SameSite=Lax; Secure$/);
});

describe('the providers that Kiln knows', () => {
  const GOOGLE = 'https://accounts.google.com';
  const ENTRA = 'https://login.microsoftonline.com/0000-tenant/v2.0';
  const settingsOf = (issuer, rule, more) => ({
    issuer,
    groupsClaim: 'groups',
    rules: [{ claims: [], role: 'read', ...rule }],
    requestParameters: [],
    ...more,
  });
  const identify = (settings, claims) =>
    identifyUser(settings, { name: readUserName(settings, claims), subject: 's', claims });

  test('are each asked for a refresh token in their own way', () => {
    expect(chooseRequestParameters(settingsOf(GOOGLE), ['openid', 'email', 'profile'])).toEqual({
      scope: 'openid email profile',
      access_type: 'offline',
      prompt: 'consent',
    });
    const offered = ['openid', 'offline_access', 'groups'];
    expect(chooseRequestParameters(settingsOf(ENTRA), offered)).toEqual({
      scope: 'openid email profile offline_access',
    });
    const own = {
      requestScopes: ['offline_access'],
      requestParameters: [
        ['prompt', ''],
        ['audience', 'a'],
      ],
    };
    expect(chooseRequestParameters(settingsOf('https://other.example', {}, own), offered)).toEqual({
      scope: 'openid offline_access',
      audience: 'a',
    });
  });

  test('Google admits a domain only for the accounts that it manages', () => {
    const settings = settingsOf(GOOGLE, { domain: ['example.com'] });
    const claims = { email: 'a@example.com', email_verified: true };
    expect(identify(settings, { ...claims, hd: 'example.com' })).toMatchObject({ name: 'sso:a@example.com' });
    expect(() => identify(settings, claims)).toThrow('has no role');
  });

  test("Entra's users are named by their user name, and told when they are in too many groups", () => {
    const settings = settingsOf(ENTRA, { group: ['0760b6cf'] });
    const claims = { preferred_username: 'a@example.com', email: 'boss@example.com' };
    expect(identify(settings, { ...claims, groups: ['0760b6cf'] })).toMatchObject({ name: 'sso:a@example.com' });
    expect(() => identify(settings, { ...claims, _claim_names: { groups: 'src1' } })).toThrow('too many groups');
  });
});
