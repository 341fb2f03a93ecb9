import { hash, randomUUID } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { Access } from '../../src/protocol/proto/access.ts';
import { apiRequest } from '../support/builds.ts';
import { request } from '../support/http.ts';
import { answerLogin, logInWithCookie, postLoginStep, startLogin } from '../support/login.ts';
import { signInWithKey, signInWithProvider } from '../support/oidc.ts';
import { tempDir } from '../support/scope.ts';

/* The part of the sample that has sessions, logins and the audit log. It began with format 7. */

export const LOGINS_DIRECTORY = 'kiln/logins';

/** Stores sessions that are active and ended, logins at each stage, and an entry in each tier of the audit log. */
export async function storeAccess(server, admin, provider) {
  const newKey = { name: 'carol', role: 'read', scope: 'user/carol' };
  const { secret: carol } = await admin.call(Access.method.createKey, newKey);
  provider.addUser('alice', { groups: ['execute'] });
  const cookies = {
    key: (await signInWithKey(server, carol)).cookie,
    signedOut: (await signInWithKey(server, carol)).cookie,
    sso: (await signInWithProvider(server, 'alice')).cookie,
  };
  await request(`${server.httpUrl}/api/session`, { method: 'DELETE', headers: { cookie: cookies.signedOut } });
  const refused = await apiRequest(server, '/sessions/end', { key: carol, method: 'POST', caller: 'key:admin' });
  expect(refused.status).toBe(403);

  const verifier = randomUUID();
  const challenge = hash('sha256', verifier, 'base64url');
  const { path } = await postLoginStep(server, 'start', { challenge, machine: 'desktop' });
  await answerLogin(server, path, 'approve', { cookie: cookies.key });
  return {
    cookies,
    accessToken: (await logInWithCookie(server, cookies.key)).token,
    approvedVerifier: verifier,
    loginFile: await runLogin(server, cookies.key),
    issuer: provider.issuer,
    refreshToken: provider.refreshTokens[0],
  };
}

/** Runs `kiln login`, and returns the file that it wrote, with the ports that are in it. */
async function runLogin(server, cookie) {
  const home = tempDir();
  const login = await startLogin(server, home);
  await answerLogin(server, login.page, 'approve', { cookie });
  expect(await login.exited).toMatchObject({ code: 0 });
  const name = readdirSync(join(home, LOGINS_DIRECTORY)).find((name) => name.endsWith('.json'));
  return { name, text: readFileSync(join(home, LOGINS_DIRECTORY, name), 'utf8'), ports: listPorts(server) };
}

export function listPorts({ httpUrl, grpcUrl }) {
  return [httpUrl, grpcUrl].map((url) => new URL(url).port);
}
