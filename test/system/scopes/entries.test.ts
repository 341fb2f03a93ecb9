import { hash, randomUUID } from 'node:crypto';
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { beforeAll, describe, expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { Code } from '../../../src/lib/errors.ts';
import { MAX_DIGEST_SIZE, toDigestMessage, toSizedDigest } from '../../../src/protocol/digest.ts';
import { Fetch, Push } from '../../../src/protocol/proto/asset.ts';
import { ReferenceStorage } from '../../../src/protocol/proto/buildstream.ts';
import { ActionResultSchema } from '../../../src/protocol/proto/reapi.ts';
import { blob } from '../../support/blobs.ts';
import { digestText } from '../../support/builds.ts';
import { serverWithScopes } from '../../support/cache-scopes.ts';
import { TestClient } from '../../support/client.ts';
import { request } from '../../support/http.ts';
import { createKey } from '../../support/keys.ts';
import { kiln, serverProcess } from '../../support/processes.ts';
import { areServed, purge, undoPurge } from '../../support/purges.ts';
import { memoryDir, suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startRedis } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const EVERYONE = ['ana', 'ana-reads', 'bob', 'read', 'write', 'admin'];
const LRU = '!lru-action-cache {storage: *store, max-cached-refs: 1000}';
const EMBEDDED = '!embedded-action-cache {storage: *store}';

const resultOf = (value) => ({ outputFiles: [{ path: 'out', digest: value.wire }] });
const orMiss = (error) => (error.code === Code.NOT_FOUND ? undefined : Promise.reject(error));
const http = (server, who, method, path, body) =>
  request(server.httpUrl + path, { method, body, headers: { authorization: `Bearer ${server.keys[who]}` } });

async function getHttp(server, who, path) {
  const { status, bytes } = await http(server, who, 'GET', path);
  expect([200, 404]).toContain(status);
  return status === 200 ? bytes : undefined;
}

async function putHttp(server, who, path, body) {
  expect((await http(server, who, 'PUT', path, body)).status).toBe(200);
}

/** Each way to map a name to a blob. `read` returns the blob's hash. `isMutable` ones prefer the scope's own value. */
const PATHS = {
  'gRPC results': {
    write: (server, who, name, value) => server.as(who).cache(name, resultOf(value)),
    read: async (server, who, name) => (await server.as(who).cached(name).catch(orMiss))?.outputFiles[0].digest.hash,
  },
  'HTTP results': {
    write: (server, who, { digest }, value) =>
      putHttp(
        server,
        who,
        `/cache/ac/${digest.hash}`,
        toBinary(ActionResultSchema, create(ActionResultSchema, resultOf(value))),
      ),
    async read(server, who, { digest }) {
      const bytes = await getHttp(server, who, `/cache/ac/${digest.hash}`);
      return bytes && fromBinary(ActionResultSchema, bytes).outputFiles[0].digest.hash;
    },
  },
  '/kv/': {
    isMutable: true,
    write: (server, who, { digest }, value) => putHttp(server, who, `/kv/${digest.hash}`, value.data),
    async read(server, who, { digest }) {
      const bytes = await getHttp(server, who, `/kv/${digest.hash}`);
      return bytes && hash('sha256', bytes);
    },
  },
  'pushed assets': {
    isMutable: true,
    write: (server, who, { digest }, value) =>
      server.as(who).call(Push.method.pushBlob, { uris: [`urn:${digest.hash}`], blobDigest: value.wire }),
    read: async (server, who, { digest }) =>
      (await server.as(who).call(Fetch.method.fetchBlob, { uris: [`urn:${digest.hash}`] })).blobDigest?.hash,
  },
  references: {
    isMutable: true,
    write: (server, who, { digest }, value) =>
      server.as(who).call(ReferenceStorage.method.updateReference, { keys: [digest.hash], digest: value.wire }),
    read: async (server, who, { digest }) =>
      (await server.as(who).call(ReferenceStorage.method.getReference, { key: digest.hash }).catch(orMiss))?.digest
        .hash,
  },
};

/** The default server with another action cache and, optionally, another storage. */
async function startWith(scope, cache, storage) {
  const dataDir = memoryDir(scope);
  const byDefault = formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, auth: true, dataDir });
  let config = byDefault.replace(/!embedded-action-cache &results\n.*/, cache.replace(' ', ' &results '));
  if (storage) config = config.replace(/!embedded-storage &store\n.*\n.*/, storage.replace(' ', ' &store '));
  config += '      - !reference-cache {storage: *store, max-cached-refs: 99}\n';
  const server = await serverWithScopes({ scope, dataDir, config });
  const clients = Object.fromEntries(Object.keys(server.keys).map((who) => [who, server.as(who)]));
  return { ...server, as: (who, more) => (more ? server.as(who, more) : clients[who]) };
}

/** Checks the promises of scopes on one backend. `describeBackend` returns its action cache's and storage's YAML. */
function checkBackend(describeBackend) {
  const scope = suiteScope();
  let server;
  beforeAll(async () => {
    server = await startWith(scope, ...(await describeBackend(scope)));
  });

  test.each(Object.keys(PATHS))("%s: a scoped writer's poison is served to nobody else", async (path) => {
    const { write, read, isMutable } = PATHS[path];
    const [name, poison, good] = [blob(randomUUID()), blob('poison'), blob('good')];
    const readAsEveryone = () => Promise.all(EVERYONE.map((who) => read(server, who, name)));
    const [bad, fine] = [poison.digest.hash, good.digest.hash];
    await server.as('ana').put(poison, good);
    await write(server, 'ana', name, poison);
    expect(await readAsEveryone()).toEqual([bad, bad, undefined, undefined, undefined, undefined]);

    await write(server, 'write', name, good);
    const inScope = isMutable ? bad : fine;
    expect(await readAsEveryone()).toEqual([inScope, inScope, fine, fine, fine, fine]);
  });

  test('deleting a value hides it only from the scope', async () => {
    await putHttp(server, 'write', '/kv/deleted', 'shared');
    expect((await http(server, 'ana', 'DELETE', '/kv/deleted')).status).toBe(200);
    const values = await Promise.all(['ana', 'bob', 'read'].map((who) => getHttp(server, who, '/kv/deleted')));
    expect(values.map((value) => value?.toString())).toEqual([undefined, 'shared', 'shared']);
  });

  test("no caller reaches a scope's entry by the key that it is stored under", async () => {
    const action = blob(randomUUID());
    await server.as('ana').cache(action, { exitCode: 0, executionMetadata: { worker: 'ana' } });
    const named = blob(hash('sha256', JSON.stringify(['user/ana', digestText(action)]), 'buffer'));
    const digest = toSizedDigest(named.digest, MAX_DIGEST_SIZE);
    const stored = { digest, wire: toDigestMessage(digest) };
    for (const who of ['ana', 'bob', 'write']) {
      expect(await areServed(server.as(who), stored)).toEqual([false]);
      await server.as(who).cache(stored, { executionMetadata: { worker: 'crafted' } });
      expect(await areServed(server.as(who), stored)).toEqual([true]);
    }
    expect((await server.as('ana').cached(action)).executionMetadata.worker).toBe('ana');
    for (const instance of ['user/ana', '@user/ana'])
      expect(await areServed(server.as('bob', { instance }), action)).toEqual([false]);
  });

  test('a purge addresses one entry of a scope, every copy of an entry, or a whole scope', async () => {
    const [first, second] = [blob(randomUUID()), blob(randomUUID())];
    for (const who of ['ana', 'bob']) for (const action of [first, second]) await server.as(who).cache(action, {});
    const servedDuring = async (kind, value) => {
      const { id } = await purge(server.admin, kind, value);
      const served = await Promise.all(['ana', 'bob'].map((who) => areServed(server.as(who), first, second)));
      await undoPurge(server.admin, { id });
      return served.flat();
    };
    expect(await servedDuring('entry', `${digestText(first)}@user/ana`)).toEqual([false, true, true, true]);
    expect(await servedDuring('entry', digestText(first))).toEqual([false, true, false, true]);
    expect(await servedDuring('scope', 'user/bob')).toEqual([true, true, false, false]);
  });
}

describe('the embedded store', () => checkBackend(() => [EMBEDDED]));

describe('memory, in write-once, mirrored and sharded layers, with blobs in SQL', () =>
  checkBackend(() => [
    `!write-once-action-cache {action-cache: !mirrored-action-cache {first: ${LRU}, second: !sharded-action-cache {shards: [{name: a, cache: ${LRU}}, {name: b, cache: ${LRU}}]}}}`,
    '!sql-storage {sql: !sql-connection {}}',
  ]));

describe('another Kiln', () =>
  checkBackend(async (scope) => {
    const { grpcUrl } = await testServer({ scope });
    return [
      `!remote-action-cache {url: "${grpcUrl}", instance-name: main}`,
      `!remote-storage {url: "${grpcUrl}", instance-name: main}`,
    ];
  }));

describeWith(['Redis'], 'Redis, behind memory', () =>
  checkBackend(async (scope) => {
    const redis = `!redis-action-cache {storage: *store, ${(await startRedis(scope)).newDatabase().keys}}`;
    return [
      `!with-cache-action-cache {cache: !lru-action-cache {storage: *store, max-cached-refs: 1}, fallback: ${redis}}`,
    ];
  }),
);

test('every process of a server keeps scopes apart, for a key that the CLI made', async () => {
  const dataDir = tempDir();
  const place = ['--data-dir', dataDir];
  const admin = await createKey(place, 'admin');
  const [server, created, refused] = await Promise.all([
    serverProcess(['--auth', '--processes', '2', '--slots', '0', '--runner-slots', '0'], { dataDir }),
    kiln(['key', 'create', 'ana', '--role', 'write', '--scope', 'user/ana', ...place]).exited,
    kiln(['key', 'create', 'root', '--role', 'worker', '--scope', 'user/ana', ...place]).exited,
  ]);
  expect(refused.stderr).toContain('the role worker cannot have a scope');
  expect((await kiln(['key', 'list', ...place]).exited).stdout).toMatch(/ ana +write .* user\/ana\b/);
  // Connections are handed to the processes in turn.
  const connect = (token) => new TestClient(server.grpcUrl, { credentials: { token } });
  const actions = [blob('first'), blob('second')];
  const scoped = [connect(created.stdout.trim()), connect(created.stdout.trim())];
  for (const [index, client] of scoped.entries()) await client.cache(actions[index], {});
  for (const client of scoped) expect(await areServed(client, ...actions)).toEqual([true, true]);
  for (const client of [connect(admin), connect(admin)])
    expect(await areServed(client, ...actions)).toEqual([false, false]);
});
