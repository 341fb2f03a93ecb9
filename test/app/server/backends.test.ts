import { existsSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { Backends } from '../../../src/protocol/proto/backends.ts';
import { blob, failure } from '../../support/blobs.ts';
import { request } from '../../support/http.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { kiln } from '../../support/processes.ts';
import { S3_SECRET_KEY, sendS3Error, startS3 } from '../../support/s3.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { freePort, startPostgres, startRedis } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const LRU = '!lru-storage {size: 1M}';
const scope = suiteScope();

async function serverWith(services, more = '') {
  const server = await testServer({ config: `${configWith(services)}http: {address: "127.0.0.1:0"}\n${more}` });
  const get = (path) => request(server.httpUrl + path);
  return {
    ...server,
    readyz: async () => (await get('/readyz')).status,
    check: async () => (await server.client.call(Backends.method.checkBackends, {})).backends,
    metric: async (name) =>
      Number(new RegExp(`^${name}\\{.*\\} (\\d+)$`, 'm').exec((await get('/metrics')).bytes)?.[1]),
  };
}

/** Starts a server that must not be ready, and returns what it logged of its backend. */
async function expectUnready(services, more) {
  const server = await serverWith(services, more);
  expect([await server.readyz(), server.startedReady]).toEqual([503, false]);
  expect(server.logged.join()).not.toContain('hunter2');
  return server.logged.find((line) => line.includes('is failing'));
}

function writeConfig(text) {
  const path = join(tempDir(), 'server.yml');
  writeFileSync(path, text);
  return path;
}

describeWith(['seaweedfs'], 'on S3', () => {
  let s3;
  let bucket;
  beforeAll(async () => {
    s3 = await startS3(scope);
    bucket = await s3.newBucket();
  });
  const storage = (keys = bucket.keys) => `!s3-storage {${keys}}`;
  const deny = (isDenied) =>
    s3.intercept((request, response, forward) =>
      isDenied(request) ? sendS3Error(response, 403, 'AccessDenied') : forward(),
    );

  test('the check of a storage and of an action cache passes in silence, under their prefixes, and leaves nothing', async () => {
    const [blobs, results] = [await s3.newBucket(), await s3.newBucket()];
    const cache = `!action-cache {cache: !s3action-cache {storage: *served, ${results.keys}, cache-key-salt: s}}`;
    const server = await serverWith(`${casOver(storage(`${blobs.keys}, path-prefix-string: a/b`))}, ${cache}`);
    expect([await server.readyz(), await server.metric('kiln_backend_up'), server.logged]).toEqual([200, 1, []]);
    for (const [{ name: Bucket }, prefix] of [
      [blobs, 'a/b/'],
      [results, 's_'],
    ]) {
      expect(s3.requests).toContainEqual(expect.stringContaining(`PUT /${Bucket}/${prefix}kiln-check.`));
      expect((await s3.admin.listObjectsV2({ Bucket })).Contents ?? []).toEqual([]);
      expect((await s3.admin.listMultipartUploads({ Bucket })).Uploads ?? []).toEqual([]);
    }
  });

  test('a wrong secret shows in the banner, the log, /readyz and both forms of kiln doctor', async () => {
    const services = casOver(storage(bucket.keys.replace(S3_SECRET_KEY, 'wrong')));
    const config = writeConfig(`${configWith(services)}http: {address: "127.0.0.1:0"}`);
    const server = kiln(['server', 'start', config]);
    const banner = await server.printed(/Worker/);
    const cause = `S3 bucket ${bucket.name} at ${s3.endpoint} \\(used by !s3-storage\\).*SignatureDoesNotMatch`;
    expect(banner).toMatch(new RegExp(`NOT READY.*\\n#   Error   ${cause}.*check secret-key`));
    await server.printed(new RegExp(`"level":"error".*${cause}`), 'stderr');
    expect((await request(`${/HTTP +(\S+)/.exec(banner)[1]}/readyz`)).status).toBe(503);

    const flags = ['--json', '--data-dir', tempDir(), '--remote', /gRPC +(\S+)/.exec(banner)[1]];
    const { code, stdout } = await kiln(['doctor', config, ...flags], { env: { PATH: tempDir() } }).exited;
    const finding = {
      status: 'FAIL',
      detail: expect.stringMatching(cause),
      mend: expect.stringContaining('secret-key'),
    };
    expect([code, JSON.parse(stdout).filter(({ subject }) => subject === 'Backend')]).toMatchObject([
      1,
      [finding, finding],
    ]);
  });

  test('a server whose bucket is missing turns ready once it is made', async () => {
    const server = await serverWith(casOver(storage(bucket.keys.replace(bucket.name, 'late'))));
    expect([await server.readyz(), await server.metric('kiln_backend_up')]).toEqual([503, 0]);
    expect(server.logged[0]).toMatch(/^S3 bucket late .* is failing: .*; create the bucket, or correct its name$/);
    await s3.admin.createBucket({ Bucket: 'late' });
    await expect.poll(server.readyz).toBe(200);
    expect(server.logged.at(-1)).toMatch(/^S3 bucket late .* works again/);
  });

  test('a wrong region is named', async () => {
    const headers = { 'x-amz-bucket-region': 'eu-west-2' };
    s3.intercept((_, response) => sendS3Error(response, 301, 'PermanentRedirect', { headers }));
    expect(await expectUnready(casOver(storage()))).toContain('set region: eu-west-2');
  });

  test('a missing object that gets 403 is a failure', async () => {
    s3.intercept((_, response, forward) =>
      forward((reply) => {
        if (reply.statusCode === 404) return sendS3Error(response, 403, 'AccessDenied');
        reply.pipe(response.writeHead(reply.statusCode, reply.headers));
      }),
    );
    expect(await expectUnready(casOver(storage()))).toMatch(/s3:ListBucket.*403 instead of 404/);
  });

  test('the right to write is needed unless the services are read-only', async () => {
    deny(({ method }) => method === 'PUT');
    expect(await expectUnready(casOver(storage()))).toMatch(/cannot write an object: AccessDenied.*allow s3:PutObject/);
    const reader = await serverWith(`!cas {storage: ${storage()}, read-only: yes}`);
    expect([await reader.readyz(), reader.logged]).toEqual([200, []]);
  });

  test('the right to delete is needed by a cleanup, and is otherwise a warning', async () => {
    deny(({ method }) => method === 'DELETE');
    const services = casOver(`!sql-index {storage: ${storage()}}`);
    const cleanup = 'cleanup: [{index: *served, high-watermark: 2G, low-watermark: 1G}]';
    expect(await expectUnready(services, cleanup)).toContain('allow s3:DeleteObject');
    const server = await serverWith(services);
    expect([await server.readyz(), server.logged]).toEqual([
      200,
      [expect.stringContaining('allow s3:DeleteObject'), expect.stringContaining('allow s3:AbortMultipartUpload')],
    ]);
  });

  test('a later failure is logged once and counted, and leaves the server ready', async () => {
    const server = await serverWith(casOver(storage()));
    deny(({ method }) => method === 'PUT');
    for (let n = 0; n < 5; n++) await expect(server.client.put(blob(1))).rejects.toEqual(failure(Code.UNAVAILABLE));
    await expect.poll(() => server.metric('kiln_backend_up')).toBe(0);
    expect(await server.metric('kiln_backend_failures_total')).toBeGreaterThan(5);
    expect(await server.readyz()).toBe(200);
    s3.intercept(undefined);
    await expect.poll(() => server.metric('kiln_backend_up')).toBe(1);
    expect(server.logged).toEqual([
      expect.stringMatching(/^a call to S3 bucket .* failed: .*AccessDenied/),
      expect.stringContaining('is failing: cannot write an object'),
      expect.stringContaining('works again'),
    ]);
  });
});

describeWith(['Redis'], 'on Redis', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis(scope);
  });

  test('a wrong password or database is named', async () => {
    const { keys } = redis.newDatabase();
    const cache = (settings) => `!action-cache {cache: !redis-action-cache {storage: ${LRU}, ${settings}, retries: 0}}`;
    expect(await expectUnready(cache(keys.replace('hunter2', 'wrong')))).toMatch(
      /^Redis at .* \(used by !redis-action-cache\) is failing: .*WRONGPASS.*; check the password$/,
    );
    expect(await expectUnready(cache(keys.replace(/db: \d+/, 'db: 99999')))).toContain('set db to');
  });

  test('a full Redis is failing, but can be read, so the server is ready', async () => {
    const { keys, run } = redis.newDatabase();
    await run((client) => client.config('SET', 'maxmemory', 1));
    thisTest.defer(() => run((client) => client.config('SET', 'maxmemory', 0)));
    const server = await serverWith(casOver(`!redis-storage {${keys}}`));
    expect([await server.readyz(), server.logged]).toEqual([200, [expect.stringContaining('raise its maxmemory')]]);
  });

  test('scripts are needed only by the components that run them', async () => {
    const { keys, run } = redis.newDatabase();
    await run((client) => client.acl('SETUSER', 'plain', 'on', '>hunter2', '~*', '+@all', '-@scripting', '-unlink'));
    const plain = `${keys}, username: plain`;
    const server = await serverWith(`!action-cache {cache: !redis-action-cache {storage: ${LRU}, ${plain}}}`);
    expect([await server.readyz(), server.logged]).toEqual([200, []]);
    expect(await expectUnready(casOver(`!redis-storage {${plain}}`))).toContain('cannot run a script');
  });

  test('an index in a Redis that evicts gets a warning, and the check leaves no key', async () => {
    const { keys, run } = redis.newDatabase();
    await run((client) => client.config('SET', 'maxmemory', '1gb', 'maxmemory-policy', 'allkeys-lru'));
    thisTest.defer(() => run((client) => client.config('SET', 'maxmemory', 0, 'maxmemory-policy', 'noeviction')));
    const server = await serverWith(casOver(`!redis-index {redis: !redis-connection {${keys}}, storage: ${LRU}}`));
    expect([await server.readyz(), server.logged]).toEqual([200, [expect.stringContaining('to noeviction')]]);
    expect(await run((client) => client.keys('*'))).toEqual([]);
  });
});

describeWith(['PostgreSQL'], 'on PostgreSQL', () => {
  let postgres;
  beforeAll(async () => {
    postgres = await startPostgres(scope);
  });
  const index = (url) => casOver(`!sql-index {storage: ${LRU}, connection-string: "${url}"}`);

  test('a database that does not exist ends the start, and is named with what uses it', async () => {
    await expect(serverWith(index(`${await postgres.newDatabase()}x`))).rejects.toThrow(
      /^PostgreSQL at 127\.0\.0\.1:\d+\/\w+ \(used by !sql-index\) is failing: .*; create the database/,
    );
  });

  test('a right that the role lacks is named, with the GRANT that gives it', async () => {
    const url = await postgres.newDatabase();
    const owner = await serverWith(index(url), `builds: {connection-string: "${url}"}`);
    expect(await owner.check()).toMatchObject([
      { kind: 'sql', users: expect.arrayContaining(['!sql-index', 'builds']) },
    ]);
    expect(await owner.readyz()).toBe(200);
    await postgres.query(
      url,
      `create role limited login; grant all on schema public to limited; grant all on all tables in schema public to limited;
        revoke delete on kiln_blob_index from limited`,
    );
    expect(await expectUnready(index(url.replace('kiln:', 'limited:')))).toContain(
      'run GRANT DELETE ON kiln_blob_index',
    );
  });
});

test('a disk that goes away is reported, by a call and by a check, until it is back', async () => {
  const path = tempDir();
  const server = await serverWith(casOver(`!disk-storage {path: ${path}}`));
  expect(['tmp', 'cas/objects/00'].flatMap((name) => readdirSync(join(path, name)))).toEqual([]);
  renameSync(join(path, 'cas'), join(path, 'away'));
  await expect(server.client.has(blob(1))).rejects.toEqual(failure(Code.UNAVAILABLE));
  expect(server.logged[0]).toContain(`a call to directory ${path} failed`);
  expect(await server.check()).toMatchObject([{ kind: 'disk', failure: { fix: expect.stringContaining('mounted') } }]);
  renameSync(join(path, 'away'), join(path, 'cas'));
  expect((await server.check())[0].failure).toBeUndefined();
});

test('kiln doctor creates nothing for a config that has not been started', async () => {
  const path = join(tempDir(), 'new');
  const storage = `!sql-index {storage: !disk-storage {path: ${path}}, connection-string: "sqlite:///${path}/index.db"}`;
  const args = ['doctor', writeConfig(configWith(casOver(storage))), '--json', '--data-dir', tempDir()];
  const { stdout } = await kiln(args, { env: { PATH: tempDir() } }).exited;
  const finding = { status: 'warn', detail: expect.stringContaining('does not exist yet') };
  expect(JSON.parse(stdout).filter(({ subject }) => subject === 'Backend')).toMatchObject([finding, finding]);
  expect(existsSync(path)).toBe(false);
});

test('a remote component is checked for its instance and its service, and may be read-only', async () => {
  const { grpcUrl } = await testServer({ config: configWith(`!cas {storage: ${LRU}, read-only: yes}`, 'main') });
  const keys = (instance) => `{url: "${grpcUrl}", instance-name: ${instance}}`;
  expect(await expectUnready(casOver(`!remote-storage ${keys('other')}`))).toContain('check its instance-name');
  expect(await expectUnready(`!action-cache {cache: !remote-action-cache ${keys('main')}}`)).toContain(
    'has this service',
  );
  const mirror = await serverWith(casOver(`!remote-storage ${keys('main')}`));
  expect([await mirror.readyz(), mirror.logged]).toEqual([200, [expect.stringContaining('accepts no blobs')]]);
});

test('a mirror of a server that lets anyone read is ready, though it has no key', async () => {
  const { grpcUrl } = await testServer({ auth: true, anonymousRole: 'read' });
  const mirror = await serverWith(casOver(`!remote-storage {url: "${grpcUrl}"}`));
  expect([await mirror.readyz(), mirror.logged]).toEqual([200, [expect.stringContaining('accepts no blobs')]]);
});

test.each([
  ['a cache', 200, (dead) => `!with-cache-storage {cache: ${dead}, fallback: ${LRU}}`],
  ['one replica', 200, (dead) => `!replicated-storage {storages: [${dead}, ${LRU}]}`],
  ['every replica', 503, (dead) => `!replicated-storage {storages: [${dead}, ${dead}]}`],
  ['a fallback', 503, (dead) => `!with-cache-storage {cache: ${LRU}, fallback: ${dead}}`],
  ['a shard', 503, (dead) => `!sharded-storage {shards: [{name: a, storage: ${dead}}, {name: b, storage: ${LRU}}]}`],
])('a server that starts with %s down logs it, and its /readyz is %i', async (_, status, createStorage) => {
  const server = await serverWith(
    casOver(createStorage(`!remote-storage {url: "grpc://127.0.0.1:${await freePort()}"}`)),
  );
  expect([await server.readyz(), server.logged[0]]).toEqual([status, expect.stringContaining('that it is running')]);
});
