import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { exportJWK, exportSPKI, generateKeyPair, SignJWT, UnsecuredJWT } from 'jose';
import { describe, expect, test } from 'vitest';
import { readConfig } from '../../../src/app/config/config-file.ts';
import { Code } from '../../../src/lib/errors.ts';
import { HOUR, MINUTE } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { ManualClock } from '../../support/clock.ts';
import { request, webServer } from '../../support/http.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const SECRET = 'a shared secret of thirty-two bytes';
const CACHE = `${casOver('!lru-storage {size: 1M}')}, !action-cache {storage: *served, max-cached-refs: 9}`;
const createConfig = (authorization) => `${configWith(CACHE, '*')}authorization: {${authorization}}\n`;

function writeTempFile(text) {
  const path = join(tempDir(), 'file');
  writeFileSync(path, text);
  return path;
}

async function startAuthServer(authorization, flags) {
  const clock = new ManualClock();
  const server = await testServer({ config: createConfig(authorization), clock, httpPort: 0, ...flags });
  const holding = (token, more) => server.connect({ credentials: { token }, ...more });
  const sign = (claims = {}, { key = Buffer.from(SECRET), alg = 'HS256', kid } = {}) =>
    new SignJWT({ sub: 'alice', exp: (clock.now() + HOUR) / 1000, ...claims })
      .setProtectedHeader({ alg, kid })
      .sign(key);
  const identify = async (token) => holding(await token).call(Access.method.whoAmI, {});
  return { ...server, clock, holding, sign, identify };
}

const hmacSettings = (more = '') => `method: jwt, algorithm: hs256, secret: ${writeTempFile(`${SECRET}\n`)}, ${more}`;
const refused = (text) => failure(Code.UNAUTHENTICATED, text);

describe('a token signed with a secret', () => {
  test('is valid until it expires, and grants every build service but no administration', async () => {
    const { sign, identify, holding, clock } = await startAuthServer(hmacSettings());
    const token = await sign({ exp: clock.now() / 1000 + 10 });
    expect(await identify(token)).toMatchObject({ name: 'jwt:alice', role: 'trusted' });
    await expect(holding(token).call(Access.method.listKeys, {})).rejects.toEqual(failure(Code.PERMISSION_DENIED));
    clock.advance(10_000);
    await expect(identify(token)).rejects.toEqual(refused('expired'));
  });

  test('is refused with another algorithm, key, audience or issuer, or with no expiry', async () => {
    const { sign, identify, clock } = await startAuthServer(hmacSettings('audience: [kiln, cache], issuer: corp'));
    const good = { aud: 'cache', iss: 'corp' };
    await identify(sign(good));
    const bad = [
      sign(good, { alg: 'HS512' }),
      new UnsecuredJWT({ ...good, exp: clock.now() }).encode(),
      sign(good, { key: Buffer.from(`${SECRET}!`) }),
      sign({ ...good, aud: 'mail' }),
      sign({ ...good, aud: undefined }),
      sign({ ...good, iss: 'other' }),
      sign({ ...good, exp: undefined }),
      sign({ ...good, nbf: (clock.now() + MINUTE) / 1000 }),
      'not.a.token',
    ];
    for (const token of bad) await expect(identify(token)).rejects.toEqual(refused('not valid'));
  });

  test('is refused if it names an audience and the server has none', async () => {
    const { sign, identify } = await startAuthServer(hmacSettings());
    await expect(identify(sign({ aud: 'mail' }))).rejects.toEqual(refused('audience'));
  });

  test('has the role that role-claim names', async () => {
    const { sign, identify } = await startAuthServer(hmacSettings('role-claim: kiln'));
    expect((await identify(sign({ kiln: 'read' }))).role).toBe('read');
    await expect(identify(sign({ kiln: 'trusted' }))).rejects.toEqual(failure(Code.PERMISSION_DENIED, '"kiln"'));
  });
});

test('a public key checks tokens, and cannot be used as a shared secret', async () => {
  const { publicKey, privateKey } = await generateKeyPair('RS256');
  const pem = await exportSPKI(publicKey);
  const { sign, identify } = await startAuthServer(`method: jwt, algorithm: rs256, secret: ${writeTempFile(pem)}`);
  await identify(sign({}, { alg: 'RS256', key: privateKey }));
  await expect(identify(sign({}, { key: Buffer.from(pem) }))).rejects.toEqual(refused('not valid'));
  await expect(startAuthServer(`method: jwt, algorithm: hs256, secret: ${writeTempFile(pem)}`)).rejects.toThrow(
    'a shared secret',
  );
});

test('a key set rotates without a restart, and an outage of its server is UNAVAILABLE', async () => {
  const newKey = async (kid) => {
    const { publicKey, privateKey: key } = await generateKeyPair('ES256');
    return { kid, key, alg: 'ES256', set: JSON.stringify({ keys: [{ ...(await exportJWK(publicKey)), kid }] }) };
  };
  const old = await newKey('old');
  const next = await newKey('next');
  const issuer = await webServer({});
  const { sign, identify, clock } = await startAuthServer(
    `method: jwt, algorithm: es256, audience: kiln, jwks-url: "${issuer.url}/keys"`,
  );
  const [oldToken, nextToken] = await Promise.all([old, next].map((key) => sign({ aud: 'kiln' }, key)));
  await expect(identify(oldToken)).rejects.toEqual(failure(Code.UNAVAILABLE, 'jwks-url'));

  issuer.pages['/keys'] = old.set;
  await identify(oldToken);
  await expect(identify(nextToken)).rejects.toEqual(refused('not among the keys at jwks-url'));
  issuer.pages['/keys'] = next.set;
  await expect.poll(() => identify(nextToken).catch(() => {})).toMatchObject({ name: 'jwt:alice' });
  clock.advance(MINUTE);
  await expect(identify(oldToken)).rejects.toEqual(refused('not among the keys at jwks-url'));
});

test('a known token is verified again in its own traffic class, which unknown callers cannot fill', async () => {
  const { publicKey, privateKey: key } = await generateKeyPair('ES256');
  const first = await webServer({ '/': JSON.stringify({ keys: [{ ...(await exportJWK(publicKey)), kid: 'a' }] }) });
  const silent = await webServer({ '/': () => {} });
  const { sign, identify, clock } = await startAuthServer(
    `method: jwt, algorithm: es256, audience: kiln, jwks-url: ["${first.url}/", "${silent.url}/"]`,
    { limit: { concurrentCalls: 1 } },
  );
  const signWithKeyId = (kid) => sign({ aud: 'kiln' }, { key, alg: 'ES256', kid });
  const known = await signWithKeyId('a');
  await identify(known);
  clock.advance(2 * MINUTE);
  identify(signWithKeyId('b')).catch(() => {});
  await expect.poll(() => silent.requests.length).toBe(1);
  await expect(identify(signWithKeyId('c'))).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED));
  expect((await identify(known)).name).toBe('jwt:alice');
});

test('jwks-url may not have a password, because errors would reveal it', () => {
  const { problems } = readConfig(
    createConfig('method: jwt, algorithm: es256, audience: a, jwks-url: "https://a:b@c/"'),
  );
  expect(problems).toEqual([
    expect.objectContaining({ message: expect.stringContaining('remove the user and password') }),
  ]);
});

describe("BuildGrid's ACL file", () => {
  const ACL = `
open: {allow: all}
ci:
  allow:
    - {actor: "robot-\\\\d+$", workflow: release}
    - {subject: ".*", requests: [GetCapabilities, FindMissingBlobs, Read, GetActionResult]}
`;
  const denied = (text) => failure(Code.PERMISSION_DENIED, text);

  test('matches on instance, claims and method, for unary calls, streams and HTTP alike', async () => {
    const server = await startAuthServer(hmacSettings(`audience: [release, test], acl-config: ${writeTempFile(ACL)}`));
    const robot = await server.sign({ aud: 'release', act: 'robot-7' });
    const alice = await server.sign({ aud: 'test' });
    const small = blob(10);
    const large = blob(20);
    await server.holding(robot, { instance: 'ci' }).put(small);
    const reader = server.holding(alice, { instance: 'ci' });
    expect(await reader.has(small)).toBe(true);
    await expect(reader.put(large)).rejects.toEqual(denied('does not allow BatchUpdateBlobs in the instance "ci"'));
    await server.holding(alice, { instance: 'open' }).put(blob(5));

    const name = `blobs/${large.digest.hash}/20`;
    const write = { resourceName: `ci/uploads/1/${name}`, data: large.data, finishWrite: true };
    await expect(reader.channel.clientStream(ByteStream.method.write, [write])).rejects.toEqual(denied('Write'));
    const reading = reader.stream(ByteStream.method.read, { resourceName: `unlisted/${name}` });
    await expect(collect(reading)).rejects.toEqual(denied('"unlisted"'));

    const put = async (token) => {
      const options = { method: 'PUT', body: large.data, headers: { authorization: `Bearer ${token}` } };
      return (await request(`${server.httpUrl}/cache/ci/cas/${large.digest.hash}`, options)).status;
    };
    expect([await put(alice), await put(robot)]).toEqual([403, 200]);
  });

  test('keeps a worker out of a pool that has an instance which is closed to it', async () => {
    const scheduler = `!execution {storage: *served, scheduler: !sql-scheduler {storage: *served, sql: !sql-connection {connection-string: "sqlite:///${tempDir()}/db"}}}`;
    const config = `${configWith(`${CACHE}, ${scheduler}`, '*')}authorization: {method: headers, acl-config: ${writeTempFile(ACL)}}`;
    const { connect } = await testServer({ config });
    const as = (actor) =>
      connect({ instance: 'open', headers: { 'x-request-actor': actor, 'x-request-workflow': 'release' } });
    await TestBot.join(as('robot-1'));
    await expect(TestBot.join(as('mallory'))).rejects.toEqual(denied('CreateBotSession'));
  });

  test('takes its claims from a proxy, with the method headers', async () => {
    const { connect } = await startAuthServer(`method: headers, acl-config: ${writeTempFile(ACL)}`);
    const as = (actor) =>
      connect({ instance: 'ci', headers: { 'x-request-actor': actor, 'x-request-workflow': 'release-2' } });
    await as('robot-1').put(blob(1));
    await expect(as('not-robot-1').put(blob(1))).rejects.toEqual(denied('headers:not-robot-1'));
  });

  test.each([
    ['ci: {allow: [{actor: "(?=x)"}]}', /file:1:22: .*RE2/],
    ['ci: {allow: [{actr: bob}]}', /file:1:15: .*actor/],
    ['ci: {allow: none}', /file:1:13: /],
    ['', /is empty/],
  ])('%j is an error that gives its position', (text, message) => {
    const { problems } = readConfig(createConfig(`method: headers, acl-config: ${writeTempFile(text)}`));
    expect(problems).toEqual([expect.objectContaining({ severity: 'error', message: expect.stringMatching(message) })]);
  });
});

test('an instance, or this machine, can be allowed without a token', async () => {
  const server = await startAuthServer(hmacSettings('allow-unauthenticated-instances: [public]'));
  await server.connect({ instance: 'public' }).put(blob(1));
  await expect(server.connect({ instance: 'private' }).has(blob(1))).rejects.toEqual(refused('credential is needed'));
  expect((await request(`${server.httpUrl}/metrics`)).status).toBe(401);

  const { client } = await startAuthServer(hmacSettings('allow-localhost-requests: yes'));
  expect((await client.call(Access.method.whoAmI, {})).role).toBe('trusted');
});
