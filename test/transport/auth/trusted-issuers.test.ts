import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SignJWT, UnsecuredJWT } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { Code } from '../../../src/lib/errors.ts';
import { DAY, HOUR, MINUTE, MiB, SECOND } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { Capabilities } from '../../../src/protocol/proto/reapi.ts';
import { failure } from '../../support/blobs.ts';
import { ManualClock } from '../../support/clock.ts';
import { ssoServer, startTokenIssuer } from '../../support/oidc.ts';
import { memoryDir, suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const whoIs = async (server, token) =>
  server.connect({ credentials: { token: await token } }).call(Access.method.whoAmI, {});

describe('tokens of trusted issuers', () => {
  const scope = suiteScope();
  const clock = new ManualClock();
  const now = () => clock.now() / SECOND;
  const MAIN = { repository: 'acme/app', ref: 'refs/heads/main', event_name: 'push' };
  let actions;
  let cluster;
  let flaky;
  let keysFile;
  let server;

  beforeAll(async () => {
    actions = await startTokenIssuer({ scope, clock, name: 'actions' });
    cluster = await startTokenIssuer({ scope, clock, name: 'cluster' });
    flaky = await startTokenIssuer({ scope, clock, name: 'flaky' });
    keysFile = join(tempDir(scope), 'keys.json');
    writeFileSync(keysFile, cluster.pages['/keys']);
    const acl = join(tempDir(scope), 'acl.yaml');
    writeFileSync(
      acl,
      "app: {allow: [{actor: 'oidc:actions:acme/app$', subject: 'oidc:actions:job$'}]}\nkeys: {allow: [{actor: acme}]}",
    );
    const entries = [
      {
        ...actions.entry,
        audience: ['kiln', 'https://kiln.example'],
        caller: '{repository}',
        rules: [
          { claims: { ...MAIN, event_name: ['push', 'schedule'] }, role: 'write' },
          { claims: { repository: 'acme/*', ref: 'refs/pull/*/merge' }, role: 'write', scope: 'pr/{repository}/{ref}' },
          { claims: { repository: 'acme/tools', ref_protected: true }, role: 'execute', scope: 'env/{environment}' },
          { claims: { repository: 'acme/*' }, role: 'read' },
        ],
      },
      {
        ...cluster.entry,
        'jwks-file': keysFile,
        caller: '{kubernetes.io.namespace}/{kubernetes.io.serviceaccount.name}',
        rules: [{ claims: { 'kubernetes.io.namespace': 'acme' }, role: 'worker' }],
      },
      flaky.entry,
    ];
    server = await ssoServer({ scope, clock, authorization: { 'trusted-issuers': entries, 'acl-config': acl } });
  });

  test('nothing is fetched at start, or for a token of an unknown issuer', async () => {
    const stranger = await startTokenIssuer({ clock });
    await expect(whoIs(server, stranger.sign(MAIN))).rejects.toEqual(failure(Code.UNAUTHENTICATED, 'trusted-issuers'));
    await expect(whoIs(server, 'nonsense')).rejects.toEqual(failure(Code.UNAUTHENTICATED, 'neither a Kiln API key'));
    expect([stranger, actions, cluster, flaky].flatMap(({ requests }) => requests)).toEqual([]);
    expect(await whoIs(server, server.keys.read)).toMatchObject({ name: 'key:read' });
  });

  test.each([
    [{}, { name: 'oidc:actions:acme/app', role: 'write', scope: '' }],
    [{ aud: ['other', 'https://kiln.example'], event_name: 'schedule' }, { role: 'write' }],
    [{ ref: 'refs/pull/7/merge' }, { role: 'write', scope: 'pr/acme%2Fapp/refs%2Fpull%2F7%2Fmerge' }],
    [
      { repository: 'acme/tools', ref_protected: true, environment: 'qa' },
      { role: 'execute', scope: 'env/qa' },
    ],
    [{ ref: 'refs/heads/main-2' }, { role: 'read' }],
    [{ ref: 'refs/pull/merge' }, { role: 'read' }],
    [{ event_name: 'pull_request_target' }, { role: 'read' }],
  ])('the first rule that matches the claims %j applies', async (claims, expected) => {
    expect(await whoIs(server, actions.sign({ ...MAIN, ...claims }))).toMatchObject(expected);
  });

  test.each([
    [{ repository: 'not-acme/app' }, Code.PERMISSION_DENIED, 'no rule of the issuer "actions" matches'],
    [{ repository: undefined }, Code.PERMISSION_DENIED, 'no rule'],
    [{ repository: 'acme/tools', ref_protected: 'true' }, Code.PERMISSION_DENIED, 'needs a value for "environment"'],
    [{ repository: 'acme/\u202eppa' }, Code.PERMISSION_DENIED, 'invisible characters'],
    [{ aud: 'https://github.com/acme' }, Code.UNAUTHENTICATED, 'request it with the audience "kiln"'],
    [{ aud: undefined }, Code.UNAUTHENTICATED, 'not meant for this server'],
    [{ exp: undefined }, Code.UNAUTHENTICATED, '"exp"'],
  ])('a token with the claims %j is refused', async (claims, code, text) => {
    await expect(whoIs(server, actions.sign({ ...MAIN, ...claims }))).rejects.toEqual(failure(code, text));
  });

  test('a token may come from a clock that is a little ahead, and ends at its expiry', async () => {
    const token = await actions.sign({ ...MAIN, nbf: now() + 30, exp: now() + 40 });
    expect(await whoIs(server, token)).toMatchObject({ role: 'write' });
    clock.advance(40 * SECOND);
    await expect(whoIs(server, token)).rejects.toEqual(failure(Code.UNAUTHENTICATED, 'has expired'));
    await expect(whoIs(server, actions.sign({ ...MAIN, nbf: now() + 90 }))).rejects.toEqual(
      failure(Code.UNAUTHENTICATED, '"nbf"'),
    );
  });

  test("a token is refused unless its own issuer's key signed it", async () => {
    const claims = { ...MAIN, iss: actions.issuer, aud: 'kiln', sub: 'job', exp: now() + 60 };
    const withPublicKey = new SignJWT(claims)
      .setProtectedHeader({ alg: 'HS256' })
      .sign(Buffer.from(actions.pages['/keys']));
    for (const token of [cluster.sign(claims), withPublicKey, new UnsecuredJWT(claims).encode()]) {
      await expect(whoIs(server, token)).rejects.toMatchObject({ code: Code.UNAUTHENTICATED });
    }
  });

  test("an ACL knows a token by its issuer's name, and never takes it for a key", async () => {
    const client = server.connect({ credentials: { token: await actions.sign(MAIN) } });
    const use = (instanceName) => client.call(Capabilities.method.getCapabilities, { instanceName });
    await use('app');
    await expect(use('keys')).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'oidc:actions:acme/app'));
  });

  test("a service account's keys come from a file, which is followed", async () => {
    const claims = { 'kubernetes.io': { namespace: 'acme', serviceaccount: { name: 'app' } } };
    const old = await cluster.sign(claims);
    expect(await whoIs(server, old)).toMatchObject({ name: 'oidc:cluster:acme/app', role: 'worker' });
    cluster.rotateKey();
    writeFileSync(keysFile, cluster.pages['/keys']);
    await expect.poll(() => server.logged.join('\n')).toContain('reloaded the keys of cluster');
    expect(await whoIs(server, cluster.sign(claims))).toMatchObject({ role: 'worker' });
    await expect(whoIs(server, old)).rejects.toEqual(failure(Code.UNAUTHENTICATED, 'signing key'));
    expect(cluster.requests).toEqual([]);
  });

  test("an issuer's keys rotate, are fetched at most every 10 s, and outlast an outage of a day", async () => {
    const ask = () => whoIs(server, flaky.sign({ role: 'read' }));
    const countFetches = () => flaky.requests.filter(({ path }) => path === '/keys').length;
    flaky.pages['/keys'] = ' '.repeat(2 * MiB);
    await expect(ask()).rejects.toEqual(failure(Code.UNAVAILABLE, 'larger than 1 MiB'));
    flaky.rotateKey();
    clock.advance(10 * SECOND);
    await ask();
    flaky.rotateKey();
    await expect(ask()).rejects.toEqual(failure(Code.UNAUTHENTICATED, 'signing key'));
    expect(countFetches()).toBe(2);
    clock.advance(10 * SECOND);
    await Promise.all([ask(), ask(), ask()]);
    expect(countFetches()).toBe(3);

    delete flaky.pages['/keys'];
    clock.advance(HOUR + MINUTE);
    await ask();
    expect(server.logged).toContainEqual(expect.stringMatching(/cannot fetch the keys of .*HTTP 404/));
    clock.advance(DAY);
    await expect(ask()).rejects.toEqual(failure(Code.UNAVAILABLE, 'HTTP 404'));
  });
});

test('trusted issuers work beside the method jwt, which fetches nothing for other issuers either', async () => {
  const [ci, own, stranger] = [await startTokenIssuer(), await startTokenIssuer(), await startTokenIssuer()];
  const section = {
    method: 'jwt',
    algorithm: 'es256',
    'jwks-url': `${own.issuer}/keys`,
    audience: 'kiln',
    issuer: own.issuer,
    'trusted-issuers': [{ ...ci.entry, 'jwks-url': `${ci.issuer}/keys` }],
  };
  const byDefault = formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, dataDir: memoryDir() });
  const server = await testServer({ config: byDefault.replace('method: none', JSON.stringify(section)) });
  await expect(whoIs(server, stranger.sign())).rejects.toEqual(
    failure(Code.UNAUTHENTICATED, 'does not trust its issuer'),
  );
  expect([...own.requests, ...stranger.requests]).toEqual([]);
  expect(await whoIs(server, own.sign())).toMatchObject({ name: 'jwt:job' });
  expect(await whoIs(server, ci.sign({ role: 'read' }))).toMatchObject({ name: 'oidc:ci:job', role: 'read' });
  expect(ci.requests.map(({ path }) => path)).toEqual(['/keys']);
});
