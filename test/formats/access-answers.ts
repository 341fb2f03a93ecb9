import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, vi } from 'vitest';
import { Access } from '../../src/protocol/proto/access.ts';
import { allRows, api } from '../support/builds.ts';
import { request } from '../support/http.ts';
import { postLoginStep, runHelper, toBazelUri } from '../support/login.ts';
import { tempDir, thisTest } from '../support/scope.ts';
import { LOGINS_DIRECTORY, listPorts } from './access-sample.ts';

const CAROL = { caller: 'key:carol', role: 'read', scope: 'user/carol' };

/** What a server says of all that access-sample.ts stored, and of the keys' makers and last uses. */
export async function readAccess(server, { key, access: { cookies, accessToken } }) {
  const { sessions } = await api(server, '/sessions', { key });
  const { caller, role, scope } = await api(server, '/session', { key: accessToken });
  return {
    keys: await allRows(server, '/keys', { key }),
    auditLog: await allRows(server, '/audit-log', { key }),
    sessions,
    browser: await readSession(server, cookies.key),
    signedOut: (await readWithCookie(server, '/sign-in', cookies.signedOut)).notice,
    accessToken: { caller, role, scope },
  };
}

/** Checks, before a fixture is saved, that its answers have what the sample is meant to store. */
export function expectSampledAccess(answers) {
  const including = (...rows) => expect.arrayContaining(rows.map((row) => expect.objectContaining(row)));
  expect(answers).toMatchObject({
    keys: including({ name: 'carol', scope: CAROL.scope, createdBy: 'key:admin', lastUsedAt: expect.any(Number) }),
    auditLog: including(
      { action: 'key.create', via: 'command', target: 'admin', outcome: 'ok' },
      { action: 'purge.add', via: 'grpc', actor: 'key:admin' },
      { action: 'session.sign-in', actor: 'sso:alice@example.com' },
      { action: 'session.end', actor: CAROL.caller, outcome: 'denied' },
    ),
    sessions: including(
      { ...CAROL, kind: 'browser', method: 'key' },
      { ...CAROL, kind: 'cli', client: 'laptop' },
      { kind: 'browser', method: 'sso' },
    ),
    browser: { ...CAROL, isSignedIn: true },
    signedOut: { kind: 'ended', text: expect.stringContaining('signed out') },
    accessToken: CAROL,
  });
}

/**
 * Stands in for the sample's provider, which is gone. Its address is encrypted in the sessions and cannot be changed, so
 * this replaces `fetch` for it. It keeps each refresh token that it is sent, and answers that it is down.
 */
export function mockSampleProvider({ issuer }) {
  const refreshTokens = [];
  const realFetch = fetch;
  const spy = vi.spyOn(globalThis, 'fetch').mockImplementation(async (url, init) => {
    if (!String(url).startsWith(`${issuer}/`)) return realFetch(url, init);
    if (String(url).includes('/.well-known/')) return Response.json({ issuer, token_endpoint: `${issuer}/token` });
    refreshTokens.push(new URLSearchParams(init.body).get('refresh_token'));
    return new Response(null, { status: 503 });
  });
  thisTest.defer(() => spy.mockRestore());
  return { refreshTokens, signIn: { provider: { issuer }, oidc: { 'recheck-interval': '1s' } } };
}

/** Checks that the provider's user is still known, that the approved login is collected, and that the login's file works. */
export async function expectSessionsGoOn(server, provider, { cookies, refreshToken, approvedVerifier, loginFile }) {
  // While the provider is down, the user's role comes from the claims that were stored.
  expect(await readSession(server, cookies.sso)).toMatchObject({ caller: 'sso:alice@example.com', role: 'execute' });
  expect(provider.refreshTokens).toEqual([refreshToken]);
  const collected = await postLoginStep(server, 'poll', { verifier: approvedVerifier });
  expect(collected).toMatchObject({ ...CAROL, state: 'approved' });

  const home = tempDir();
  const directory = join(home, LOGINS_DIRECTORY);
  const ports = listPorts(server);
  const changePorts = (text) => text.replace(/(?<=[:+])\d+\b(?!\.\d)/g, (old) => ports[loginFile.ports.indexOf(old)]);
  const name = changePorts(loginFile.name);
  mkdirSync(directory, { recursive: true });
  writeFileSync(join(directory, name), changePorts(loginFile.text), { mode: 0o600 });
  const { token, stderr } = await runHelper(toBazelUri(server.grpcUrl), { XDG_CONFIG_HOME: home });
  expect(stderr).toBe('');
  const caller = await server.connect({ credentials: { token } }).call(Access.method.whoAmI);
  expect(caller).toMatchObject({ name: CAROL.caller, scope: CAROL.scope });
  // `kiln logout` finds a server's files by their names, so the helper's must be named as the login's is.
  expect(readdirSync(directory).sort()).toEqual([name, name.replace(/json$/, 'token')]);
}

async function readSession(server, cookie) {
  const { version: _version, bazelrc: _bazelrc, ...session } = await readWithCookie(server, '/session', cookie);
  return session;
}

async function readWithCookie({ httpUrl }, path, cookie) {
  return JSON.parse((await request(`${httpUrl}/api${path}`, { headers: { cookie } })).text);
}
