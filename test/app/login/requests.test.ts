import { once } from 'node:events';
import http from 'node:http';
import { beforeAll, describe, expect, test } from 'vitest';
import { MINUTE } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { api } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { request } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { answerLogin, logInWithCookie, postLoginStep, requestLogin } from '../../support/login.ts';
import { signInWithKey } from '../../support/oidc.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';

const whoAmI = (server, token) => server.connect({ credentials: { token } }).call(Access.method.whoAmI, {});

describe('the request of a login', () => {
  const scope = suiteScope();
  const clock = new ManualClock();
  let server;
  let cookie;
  const show = (path) => api(server, `/login/request`, { key: server.keys.read, request: path.split('=')[1] });
  beforeAll(async () => {
    server = await guardedServer({ scope, clock, limit: { signInCalls: 20 } });
    ({ cookie } = await signInWithKey(server, await server.newKey({ name: 'dev', role: 'write', scope: 'user/dev' })));
  });

  test("gives one session with its approver's role and scope, whose tokens expire and are renewed", async () => {
    const { path, code, poll } = await requestLogin(server, 'a <b>\u202e');
    expect(await show(path)).toEqual({
      code,
      machine: 'a??b??',
      address: '127.0.0.1',
      isSameAddress: true,
      state: 'pending',
    });
    expect(await poll()).toEqual({ state: 'pending' });
    expect((await answerLogin(server, path, 'approve', { cookie })).status).toBe(200);
    expect((await answerLogin(server, path, 'deny', { cookie })).text).toContain('answered already');
    const { secret } = await poll();
    await expect(poll()).rejects.toThrow('used already');

    const { token, lifetimeMs } = await postLoginStep(server, 'token', { secret });
    expect(await whoAmI(server, token)).toMatchObject({ name: 'key:dev', role: 'write', scope: 'user/dev' });
    await expect(whoAmI(server, secret)).rejects.toThrow('not a credential');
    expect(lifetimeMs).toBe(15 * MINUTE);
    clock.advance(lifetimeMs);
    await expect(whoAmI(server, token)).rejects.toThrow('expired');
    await whoAmI(server, (await postLoginStep(server, 'token', { secret })).token);
  });

  test('cannot be approved with a token or a key, after a denial, or late', async () => {
    const { token } = await logInWithCookie(server, cookie);
    const [denied, late] = [await requestLogin(server), await requestLogin(server)];
    for (const credential of [token, server.keys.admin]) {
      const headers = { authorization: `Bearer ${credential}` };
      expect((await answerLogin(server, denied.path, 'approve', headers)).status).toBe(401);
    }
    expect(
      (await answerLogin(server, denied.path, 'approve', { cookie, origin: 'https://other.example' })).status,
    ).toBe(403);
    await answerLogin(server, denied.path, 'deny', { cookie });
    expect((await answerLogin(server, denied.path, 'approve', { cookie })).status).toBe(409);
    expect(await denied.poll()).toEqual({ state: 'denied' });

    clock.advance(late.lifetimeMs);
    expect((await show(late.path)).state).toBe('expired');
    expect((await answerLogin(server, late.path, 'approve', { cookie })).text).toContain('has expired');
    expect(await late.poll()).toEqual({ state: 'pending' });
  });

  test('is not crowded out by any number of others', async () => {
    const { path, poll } = await requestLogin(server);
    for (let round = 0; round < 10; round++) await Promise.all(Array.from({ length: 10 }, () => requestLogin(server)));
    await answerLogin(server, path, 'approve', { cookie });
    expect((await poll()).state).toBe('approved');
  });

  test('is served while anonymous callers hold back the bodies of theirs', async () => {
    const headers = { 'content-length': 10, expect: '100-continue' };
    for (let count = 0; count < 20; count++) {
      const stalled = http.request(`${server.httpUrl}/api/login/token`, { method: 'POST', agent: false, headers });
      stalled.on('error', () => {});
      thisTest.defer(() => void stalled.destroy());
      await once(stalled, 'continue');
    }
    expect((await whoAmI(server, (await logInWithCookie(server, cookie)).token)).name).toBe('key:dev');
  });

  test('that is malformed gets an error that names the cause', async () => {
    await expect(show((await requestLogin(server)).path.slice(0, -5))).rejects.toThrow('copy all of it');
    await expect(postLoginStep(server, 'start', { challenge: 'x', machine: '' })).rejects.toThrow('400 challenge');
    await expect(postLoginStep(server, 'poll', null)).rejects.toThrow('400 body');
    await expect(postLoginStep(server, 'token', { secret: 'x' })).rejects.toThrow('401');
    expect(
      (await request(`${server.httpUrl}/api/login/token`, { method: 'POST', body: 'x'.repeat(5000) })).status,
    ).toBe(413);
  });

  test('and its logout are in the audit log', async () => {
    const { secret, token } = await logInWithCookie(server, cookie, 'desk');
    await whoAmI(server, token);
    await postLoginStep(server, 'logout', { secret });
    await expect(whoAmI(server, token)).rejects.toThrow('signed out');
    expect((await api(server, '/audit-log', { key: server.keys.admin, search: 'desk' })).rows).toMatchObject([
      { action: 'login.logout', actor: 'key:dev', outcome: 'ok' },
      { action: 'login.approve', actor: 'key:dev', outcome: 'ok', detail: 'requested from 127.0.0.1' },
    ]);
  });
});
