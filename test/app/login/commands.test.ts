import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { keepTokenCurrent } from '../../../src/app/cli/login/token-sources.ts';
import { MINUTE, SECOND } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { api } from '../../support/builds.ts';
import { mutualTls } from '../../support/certificates.ts';
import { request, webServer } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { answerLogin, runHelper, startLogin, toBazelUri } from '../../support/login.ts';
import { signInWithKey, ssoServer, startTokenIssuer } from '../../support/oidc.ts';
import { kiln } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const scope = suiteScope();
let issuer;
let server;
let uri;

beforeAll(async () => {
  issuer = await startTokenIssuer({ scope });
  server = await ssoServer({ scope, authorization: { 'trusted-issuers': [issuer.entry] } });
  uri = toBazelUri(server.grpcUrl);
});

const whoAmI = (token) => server.connect({ credentials: { token } }).call(Access.method.whoAmI, {});
const listFiles = (home) => readdirSync(join(home, 'kiln/logins')).map((name) => join(home, 'kiln/logins', name));

/** Makes the saved access token older, as if that much time had passed on this machine. */
function ageToken(home, ms) {
  const path = listFiles(home).find((name) => name.endsWith('.token'));
  const saved = JSON.parse(readFileSync(path, 'utf8'));
  writeFileSync(path, JSON.stringify({ ...saved, issuedAt: saved.issuedAt - ms, expiresAt: saved.expiresAt - ms }));
}

test('a login serves the helper and the client commands, for its own server only, until the logout', async () => {
  const home = tempDir();
  const env = { XDG_CONFIG_HOME: home };
  expect(await runHelper(uri, env)).toMatchObject({ code: 1, stderr: expect.stringContaining('run `kiln login') });
  const browser = join(home, 'browser');
  writeFileSync(browser, `#!/bin/sh\necho "$1" > ${home}/opened\n`, { mode: 0o755 });
  const login = await startLogin(server, home, { env: { BROWSER: browser } });
  await answerLogin(server, login.page, 'approve', {
    cookie: (await signInWithKey(server, server.keys.execute)).cookie,
  });
  const { code, stdout, stderr } = await login.exited;
  expect(code, stderr).toBe(0);
  expect(stderr).toContain('as key:execute, with the role execute');
  expect(stdout).toMatch(/^build --credential_helper=127\.0\.0\.1=\S*kiln-credential-helper/m);
  await expect.poll(() => readFileSync(join(home, 'opened'), 'utf8')).toBe(`${login.page}\n`);

  const port = new URL(server.grpcUrl).port;
  const strangers = [`https://other.example:${port}/x`, 'https://127.0.0.1/x', `http://127.0.0.1:${port}/x`];
  const own = [uri, uri, `${server.httpUrl}/cache/ac/1`];
  const [bazelrc, ...answers] = await Promise.all([
    kiln(['bazelrc', '--remote', server.grpcUrl], { env }).exited,
    ...[...own, ...strangers].map((each) => runHelper(each, env)),
  ]);
  expect(bazelrc.stdout).toBe(stdout);
  expect(answers.map((answer) => answer.code)).toEqual([0, 0, 0, 1, 1, 1]);
  const [{ token, expires }] = answers;
  expect(expires).toMatch(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/);
  expect(Date.parse(expires)).toBeLessThanOrEqual(Date.now() + 20 * SECOND);
  expect((await whoAmI(token)).name).toBe('key:execute');
  expect(listFiles(home).map((path) => statSync(path).mode & 0o777)).toEqual([0o600, 0o600]);

  expect(await kiln(['logout'], { env }).exited).toMatchObject({ code: 0 });
  expect(listFiles(home)).toEqual([]);
  await expect(whoAmI(token)).rejects.toThrow('signed out');
});

test('a new login leaves the old one valid while Bazel may hold its token, and then ends it', async () => {
  const home = tempDir();
  const { cookie } = await signInWithKey(server, server.keys.read);
  const logIn = async () => {
    const login = await startLogin(server, home);
    await answerLogin(server, login.page, 'approve', { cookie });
    await login.printed(/Logged in/, 'stderr');
    return login;
  };
  const getToken = async () => (await runHelper(uri, { XDG_CONFIG_HOME: home })).token;
  await logIn();
  const first = await getToken();
  // A token that seems to come from the future is taken to be in use, however slow this machine is.
  ageToken(home, -10 * MINUTE);
  const waiting = await logIn();
  await waiting.printed(/Waiting 20 s for Bazel/, 'stderr');
  waiting.child.kill('SIGKILL');
  expect((await whoAmI(first)).name).toBe('key:read');

  const second = await getToken();
  ageToken(home, MINUTE);
  await (await logIn()).exited;
  await expect(whoAmI(second)).rejects.toThrow('signed out');
});

test('kiln login says why it failed', async () => {
  const home = tempDir();
  const denied = await startLogin(server, home);
  await answerLogin(server, denied.page, 'deny', { cookie: (await signInWithKey(server, server.keys.read)).cookie });
  const attempt = (address) => kiln(['login', address], { env: { XDG_CONFIG_HOME: home } }).exited;
  const runs = [
    denied.exited,
    attempt(server.grpcUrl),
    attempt((await webServer({})).url),
    attempt((await testServer()).httpUrl),
  ];
  const reasons = ['was denied', "not the address of a server's web UI", 'does not offer logins', 'no need to log in'];
  expect(await Promise.all(runs)).toMatchObject(
    reasons.map((reason) => ({ code: 1, stderr: expect.stringContaining(reason) })),
  );
});

describeWith(['openssl'], 'with mutual TLS', () => {
  test('the helper outlasts a restart, and says to log in again once the session is ended', async () => {
    const tls = mutualTls();
    const home = tempDir();
    const env = { XDG_CONFIG_HOME: home };
    const { dataDir, keys, drain } = await guardedServer();
    await drain();
    const secure = await testServer({ dataDir, auth: true, ...tls.server });
    const { serverCert, clientCert, clientKey } = tls.client;
    const files = { ca: readFileSync(serverCert), cert: readFileSync(clientCert), key: readFileSync(clientKey) };
    const post = (path) =>
      request(secure.httpUrl + path, { method: 'POST', headers: { authorization: `Bearer ${keys.admin}` }, ...files });
    const cookie = (await post('/api/session')).headers['set-cookie'][0].split(';')[0];
    const login = await startLogin(secure, home, { args: tls.clientArgs });
    await answerLogin(secure, login.page, 'approve', { cookie }, files);
    expect((await login.exited).stdout).toContain(`--tls_client_certificate=${clientCert}`);
    expect((await kiln(['key', 'list', '--remote', secure.grpcUrl], { env }).exited).stdout).toContain('CREATED BY');

    const ask = () => runHelper(toBazelUri(secure.grpcUrl), env);
    await post('/api/sessions/end?caller=key:admin');
    ageToken(home, MINUTE);
    expect((await ask()).stderr).toContain(`ended this session); run \`kiln login ${secure.httpUrl}\``);
    await secure.drain();
    expect((await ask()).token).toMatch(/^kiln_access_/);
    ageToken(home, 15 * MINUTE);
    expect((await ask()).stderr).toContain(`cannot reach ${secure.httpUrl}`);
    expect((await kiln(['logout'], { env }).exited).stderr).toContain('you are still logged in');
    expect(await kiln(['logout', '--force'], { env }).exited).toMatchObject({ code: 0 });
    expect(listFiles(home)).toEqual([]);
  });
});

test('with no login and no variable, the helper says how to give it a key', async () => {
  const { stderr } = await runHelper(uri, { XDG_CONFIG_HOME: tempDir() });
  expect(stderr).toMatch(/run `kiln login URL`.*set KILN_API_KEY, and set KILN_REMOTE/);
});

describe('in CI, the helper', () => {
  const ask = (env, address = uri) =>
    runHelper(address, { XDG_CONFIG_HOME: tempDir(), KILN_REMOTE: server.grpcUrl, ...env });

  test('gives a key, a token or a file of one, only to the server that is named for it', async () => {
    const token = await issuer.sign({ role: 'write' });
    const file = join(tempDir(), 'token');
    writeFileSync(file, `${token}\n`);
    const answers = await Promise.all([
      ask({ KILN_API_KEY: server.keys.read }),
      ask({ KILN_TOKEN: token, KILN_URL: server.httpUrl }, `${server.httpUrl}/cache/cas/1`),
      ask({ KILN_TOKEN_FILE: file, KILN_REMOTE: 'grpcs://Kiln.example' }, 'https://kiln.example/a.Service'),
      ask({ KILN_API_KEY: server.keys.read }, 'https://other.example/archive.zip'),
      ask({ KILN_TOKEN: token, KILN_REMOTE: '' }),
      ask({ KILN_TOKEN: await issuer.sign({ exp: 1000 }) }),
    ]);
    expect(answers).toMatchObject([
      { token: server.keys.read },
      { token },
      { token },
      { token: undefined, stderr: expect.stringContaining('KILN_API_KEY is used only for the server') },
      { token: undefined, stderr: expect.stringContaining('KILN_TOKEN is used only for the server') },
      { token: undefined, stderr: expect.stringContaining('KILN_TOKEN expired at 1970') },
    ]);
  });

  test('asks GitHub Actions for a token each time, and so does a client command', async () => {
    const github = await webServer({
      async '/token?api-version=2.0&audience=kiln'(response) {
        if (github.requests.length === 1) return void response.writeHead(502).end();
        const value = await issuer.sign({ role: 'admin', sub: `job-${github.requests.length}` });
        response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify({ value }));
      },
    });
    const env = {
      KILN_OIDC_AUDIENCE: 'kiln',
      ACTIONS_ID_TOKEN_REQUEST_URL: `${github.url}/token?api-version=2.0`,
      ACTIONS_ID_TOKEN_REQUEST_TOKEN: 'of-the-job',
    };
    expect((await whoAmI((await ask(env)).token)).name).toBe('oidc:ci:job-2');
    expect(github.requests[0].headers.authorization).toBe('Bearer of-the-job');
    await kiln(['key', 'create', 'by-ci'], { env: { ...env, KILN_REMOTE: server.grpcUrl } }).exited;
    const { rows } = await api(server, '/keys', { key: server.keys.admin, search: 'by-ci' });
    expect(rows).toMatchObject([{ createdBy: 'oidc:ci:job-3' }]);
    expect((await ask({ KILN_OIDC_AUDIENCE: 'kiln' })).stderr).toContain('id-token: write');
  });
});

test('a long command renews its token before it expires, and asks again after a failure', async () => {
  const now = vi.spyOn(Date, 'now').mockReturnValue(0);
  onTestFinished(() => now.mockRestore());
  const tokens = ['first', undefined, 'second'];
  const getToken = keepTokenCurrent(async () => {
    const token = tokens.shift();
    if (!token) throw new Error('unreachable');
    return { token, expiresAt: Date.now() + 20 * SECOND };
  });
  expect(await Promise.all([getToken(), getToken()])).toEqual(['first', 'first']);
  now.mockReturnValue(10 * SECOND);
  await expect(getToken()).rejects.toThrow('unreachable');
  expect(await getToken()).toBe('second');
});
