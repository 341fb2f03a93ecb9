import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { HOUR } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { Capabilities } from '../../../src/protocol/proto/reapi.ts';
import { blob, failure } from '../../support/blobs.ts';
import { ManualClock } from '../../support/clock.ts';
import { request } from '../../support/http.ts';
import { createKey, guardedServer } from '../../support/keys.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { kiln, serverProcess, workerProcess } from '../../support/processes.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const { whoAmI, revokeKey, listKeys } = Access.method;
const basic = (userInfo) => `Basic ${Buffer.from(userInfo).toString('base64')}`;

describe('a server that requires API keys', () => {
  const scope = suiteScope();
  const clock = new ManualClock();
  let server;
  beforeAll(async () => {
    server = await guardedServer({ scope, clock });
  });

  test.each([
    ['a bearer token', (key) => ({ authorization: `bearer ${key}` })],
    ['the password of basic auth', (key) => ({ authorization: basic(`anyone:${key}`) })],
    ['the user of basic auth', (key) => ({ authorization: basic(`${key}:`) })],
    ["BuildBuddy's header", (key) => ({ 'x-buildbuddy-api-key': key })],
    ['the last of several such headers', (key) => ({ 'x-buildbuddy-api-key': `${server.keys.write}, ${key}` })],
  ])('accepts a key as %s, over gRPC and HTTP', async (_, createHeaders) => {
    const headers = createHeaders(server.keys.read);
    expect(await server.connect({ headers }).call(whoAmI, {})).toMatchObject({ name: 'key:read', role: 'read' });
    expect((await request(`${server.httpUrl}/metrics`, { headers })).status).toBe(200);
  });

  // The HTTP/2 library of later Node versions rejects an authority that has a user part.
  test.runIf(process.versions.node.startsWith('20.'))(
    'accepts a key in the URL, as older Bazel sends it with build events',
    async () => {
      const transport = { 'grpc.default_authority': `${server.keys.write}@localhost` };
      expect(await server.connect({ transport }).call(whoAmI, {})).toMatchObject({ role: 'write' });
    },
  );

  test('says what is wrong with a credential, and never repeats it', async () => {
    const callWith = (token) => server.holding(token).call(whoAmI, {});
    await expect(callWith(undefined)).rejects.toEqual(failure(Code.UNAUTHENTICATED, 'x-buildbuddy-api-key'));
    await expect(callWith(server.keys.read.slice(0, -1))).rejects.toEqual(
      failure(Code.UNAUTHENTICATED, 'not a Kiln API key'),
    );
    await expect(server.as('read').put(blob(1))).rejects.toEqual(
      failure(Code.PERMISSION_DENIED, '"key:read" has the role read, and may not upload'),
    );
    expect(server.logged.join()).not.toContain(server.keys.read.slice(-30, -1));
  });

  test('stores no secret', async () => {
    const files = readdirSync(server.dataDir).filter((name) => name.startsWith('kiln.sqlite'));
    const stored = files.map((name) => readFileSync(join(server.dataDir, name), 'latin1')).join();
    const [, id, secret] = server.keys.write.split('_');
    expect([stored.includes(id), stored.includes(secret)]).toEqual([true, false]);
    expect(Object.values((await server.admin.call(listKeys, {})).keys[0]).join()).not.toContain(secret);
  });

  test('stops accepting a cached key once it expires or is revoked', async () => {
    const brief = server.holding(await server.newKey({ name: 'brief', role: 'read', lifetime: { seconds: 5n } }));
    const leakedKey = await server.newKey({ name: 'leaked', role: 'read' });
    const leaked = server.holding(leakedKey);
    await Promise.all([brief, leaked].map((client) => client.call(whoAmI, {})));
    await server.admin.call(revokeKey, { idOrName: leakedKey });
    await expect(leaked.call(whoAmI, {})).rejects.toEqual(failure(Code.UNAUTHENTICATED, '"leaked" was revoked'));
    clock.advance(5000);
    await expect(brief.call(whoAmI, {})).rejects.toEqual(failure(Code.UNAUTHENTICATED, '"brief" expired'));
    await expect(server.newKey({ name: 'leaked', role: 'read' })).resolves.toMatch(/^kiln_/);
  });

  test.each([
    [{ name: 'read', role: 'read' }, Code.ALREADY_EXISTS],
    [{ name: "x'; drop table", role: 'read' }, Code.INVALID_ARGUMENT],
    [{ name: 'new', role: 'root' }, Code.INVALID_ARGUMENT],
    [{ name: 'new', role: 'read', lifetime: { nanos: -1e8 } }, Code.INVALID_ARGUMENT],
  ])('refuses to make the key %j', async (fields, code) => {
    await expect(server.newKey(fields)).rejects.toEqual(failure(code));
  });

  test('tells each caller whether it may update the action cache', async () => {
    const mayUpdate = async (role) => {
      const { cacheCapabilities } = await server.as(role).call(Capabilities.method.getCapabilities, {});
      return cacheCapabilities.actionCacheUpdateCapabilities.updateEnabled;
    };
    expect(await Promise.all(['read', 'execute', 'write'].map(mayUpdate))).toEqual([false, false, true]);
  });

  test("lets a developer cancel their own action, and not another's", async () => {
    const owner = server.as('execute');
    const other = server.holding(await server.newKey({ name: 'bob', role: 'execute' }));
    const { name, done } = await owner.start(await owner.action());
    const { cancelOperation } = Operations.method;
    await expect(other.call(cancelOperation, { name })).rejects.toEqual(failure(Code.PERMISSION_DENIED));
    await owner.call(cancelOperation, { name });
    expect((await done).status.code).toBe(Code.CANCELLED);
  });
});

test('with --anonymous-role, no key is needed to read, and a wrong one is still refused', async () => {
  const { client, as, holding } = await guardedServer({ anonymousRole: 'read' });
  const stored = blob(10);
  await as('write').put(stored);
  expect(await client.has(stored)).toBe(true);
  await expect(client.put(blob(10))).rejects.toEqual(failure(Code.UNAUTHENTICATED));
  await expect(holding('nonsense').has(stored)).rejects.toEqual(failure(Code.UNAUTHENTICATED));
});

test('a server without authentication refuses to create keys', async () => {
  const { client } = await testServer();
  await expect(client.call(Access.method.createKey, { name: 'later', role: 'admin' })).rejects.toEqual(
    failure(Code.FAILED_PRECONDITION, '--auth'),
  );
});

test("a developer's action runs on a worker that has a key, and the server caches its result", async () => {
  const server = await guardedServer();
  await workerProcess(server.grpcUrl, ['--sandbox', 'none'], { env: { KILN_API_KEY: server.keys.worker } });
  const developer = server.as('execute');
  const action = await developer.action({ run: 'echo "key=$KILN_API_KEY"' });
  const { result } = await (await developer.start(action)).done;
  expect(await developer.text(result.stdoutDigest)).toBe('key=\n');
  expect((await server.as('read').cached(action)).stdoutDigest).toEqual(result.stdoutDigest);
  await expect(developer.cache(action, {})).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'may not write results'));
});

test('a worker whose key has the wrong role exits with the reason', async () => {
  const { grpcUrl, keys } = await guardedServer();
  const args = ['worker', '--remote', grpcUrl, '--work-dir', tempDir(), '--sandbox', 'none', '--api-key', keys.write];
  expect(await kiln(args).exited).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('may not act as a worker'),
  });
});

test('kiln key works on the data directory of a running server, and through its API', async () => {
  const server = await serverProcess(['--auth', '--slots', '1', '--sandbox', 'none']);
  const key = async (...args) => kiln(['key', ...args]).exited;
  const locally = ['--data-dir', server.dataDir];
  const remotely = ['--remote', server.grpcUrl, '--api-key', await createKey(locally, 'admin')];
  const made = JSON.parse(
    (await key('create', 'ci', '--role', 'write', '--expires-in', '2h', '--json', ...remotely)).stdout,
  );
  expect(Date.parse(made.expiresAt) - Date.parse(made.createdAt)).toBe(2 * HOUR);

  const ci = ['--remote', server.grpcUrl, '--api-key', made.secret];
  expect((await kiln(['execute', 'command', ...ci, tempDir(), '/bin/echo', 'hi']).exited).stdout).toBe('hi\n');
  expect(await key('list', ...ci)).toMatchObject({ code: 1, stderr: expect.stringContaining('may not administer') });

  expect((await key('revoke', 'ci', ...locally)).code).toBe(0);
  await expect.poll(async () => (await kiln(['capabilities', ...ci]).exited).stderr).toContain('was revoked');
  expect((await key('list', ...remotely)).stdout).toMatch(
    /admin +admin .* active .*\n.* ci +write .* revoked .* key:admin/,
  );
  expect(await key('revoke', 'ci', ...locally)).toMatchObject({ code: 1, stderr: expect.stringContaining('no key') });
});

describeWith(['PostgreSQL'], 'replicas', () => {
  test('share their keys, and each is notified of a revocation', async () => {
    const url = await (await startPostgres(thisTest)).newDatabase();
    const authorization = `authorization: {method: keys, api-keys: {connection-string: "${url}"}}`;
    const config = configWith(casOver('!lru-storage {size: 1M}')) + authorization;
    const path = join(tempDir(), 'a.yml');
    writeFileSync(path, config);
    const credentials = { token: await createKey(['--config', path], 'admin') };
    const start = async () => (await testServer({ config, clock: new ManualClock() })).connect({ credentials });
    const first = await start();
    const second = await start();
    await second.call(whoAmI, {});
    await first.call(revokeKey, { idOrName: 'admin' });
    await expect.poll(() => second.call(whoAmI, {}).catch(({ code }) => code)).toBe(Code.UNAUTHENTICATED);
  });
});
