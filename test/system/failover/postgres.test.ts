import { appendFileSync, chmodSync, chownSync, copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { openApiKeys } from '../../../src/app/server/components/access.ts';
import { openConfiguredStorage } from '../../../src/app/server/components/storages.ts';
import { withComponents } from '../../../src/app/server/maintenance.ts';
import { parsePostgresUrl } from '../../../src/lib/db/postgres/url.ts';
import { openPostgres } from '../../../src/lib/db/postgres.ts';
import { Code } from '../../../src/lib/errors.ts';
import { MINUTE, SECOND } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { Builds } from '../../../src/protocol/proto/builds.ts';
import { blob, failure } from '../../support/blobs.ts';
import { datedAuthority } from '../../support/certificates.ts';
import { request } from '../../support/http.ts';
import { logInWithCookie } from '../../support/login.ts';
import { signInWithKey } from '../../support/oidc.ts';
import { kiln } from '../../support/processes.ts';
import { startAddress, startStandby } from '../../support/replication.ts';
import { memoryDir, suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { LOOPBACK_CHANNEL, recordingLog, testServer, validConfig } from '../../support/server.ts';
import { freePort, startPostgres, startRedis } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';
import { checkAcknowledged, isHit, reportOutage, startLoad, writeResult } from './load.ts';

/** A replica's config, with everything that can be in PostgreSQL there. `blobs` is the storage behind the index. */
function formatFleetConfig(url, { blobs, results, automigrate = 'yes' }) {
  const secretKey = join(tempDir(), 'key');
  writeFileSync(secretKey, 'the same on every replica of a test');
  return `${LOOPBACK_CHANNEL}
http: {address: "127.0.0.1:0"}
connections: [!sql-connection &sql {connection-string: "${url}", automigrate: ${automigrate}}]
authorization: {method: keys, api-keys: {sql: *sql}}
builds: {sql: *sql, secret-key: ${secretKey}}
storages: [!sql-index &store {sql: *sql, storage: ${blobs}}]
caches: [&results ${results}]
instances:
  - name: ""
    services:
      - !cas {storage: *store}
      - !bytestream {storage: *store}
      - !action-cache {cache: *results}
      - !execution {scheduler: !sql-scheduler {sql: *sql, storage: *store, action-cache: *results}}
      - !logstream {stream-storage: !sql-logstream-storage {sql: *sql}}
`;
}

function createAdminKey(config) {
  const file = validConfig(config);
  return withComponents(file, recordingLog(), async (registry) => {
    const keys = await openApiKeys(registry, file.authorization.apiKeys);
    return (await keys.create('admin', 'admin')).secret;
  });
}

function openPool(url, more) {
  const { log, logged } = recordingLog();
  const timeouts = { connectTimeoutMs: 5 * SECOND, poolTimeoutMs: MINUTE, lockTimeoutMs: MINUTE };
  const db = openPostgres({ url, poolSize: 2, maxConnections: 2, ...timeouts, ...more }, log);
  thisTest.defer(() => db[Symbol.asyncDispose]());
  const select = async (expression) => {
    const { rows } = await db.query.executeQuery({ sql: `select ${expression} as value`, parameters: [], query: {} });
    return rows[0].value;
  };
  return { db, logged, select, port: () => select('inet_server_port()').catch(({ code }) => Code[code]) };
}

test('a URL lists its hosts as libpq or SQLAlchemy does', () => {
  const listNames = (url) => parsePostgresUrl(url).hosts.map(({ name }) => name);
  expect(listNames('postgresql://u:p@a:1,[::1]:2,c/db?target_session_attrs=read-write')).toEqual([
    'a:1',
    '[::1]:2',
    'c:5432',
  ]);
  expect(listNames('postgresql:///db?host=a,b&port=1,2')).toEqual(['a:1', 'b:2']);
  expect(listNames('postgresql:///db?host=a%2Cb&port=7')).toEqual(['a:7', 'b:7']);
  expect(listNames('postgresql://u:p@/db?host=a:1&host=b:2')).toEqual(['a:1', 'b:2']);
  expect(listNames('postgresql://u@%2Frun%2Fpostgresql:7/db')).toEqual(['/run/postgresql:7']);
  expect(() => listNames('postgresql://u:hunter2@a:b/db')).toThrow(/^expected postgresql:/);
});

describeWith(['PostgreSQL', 'Redis'], 'a fleet whose PostgreSQL fails over', () => {
  test('keeps what was replicated, makes no wrong hit of what was not, and ends every job', {
    timeout: 400_000,
  }, async () => {
    const [primary, redis] = await Promise.all([startPostgres(thisTest), startRedis(thisTest)]);
    const standby = await startStandby(thisTest, primary);
    const hosts = [standby, primary].map(({ port }) => `127.0.0.1:${port}`);
    const config = formatFleetConfig(`postgresql://kiln@${hosts}/postgres?target_session_attrs=read-write`, {
      blobs: `!disk-storage {path: ${memoryDir()}}`,
      results: `!redis-action-cache {storage: *store, ${redis.newDatabase().keys}}`,
    });
    const credentials = { token: await createAdminKey(config) };
    const replicas = await Promise.all([testServer({ config }), testServer({ config })]);
    const requestMetadata = { toolInvocationId: crypto.randomUUID() };
    const clients = replicas.map((replica) => replica.connect({ credentials, requestMetadata }));
    await Promise.all(replicas.map(({ grpcUrl }) => testWorker(grpcUrl, { credentials })));
    const evicted = await writeResult(clients[0]);
    const poisoned = await writeResult(clients[0]);
    const { secret } = await clients[0].call(Access.method.createKey, { name: 'leaked', role: 'write' });
    const { cookie } = await signInWithKey(replicas[0], credentials.token);

    const load = startLoad(clients);
    await load.advance();
    const replicated = [...load.written];
    await expect.poll(await standby.markPosition()).toBe(true);
    load.durable.push(...replicated);

    // From here on the standby lags, so it misses a purge, a revocation, a sign-out, an eviction, results and jobs.
    standby.link.silence();
    await clients[0].call(Access.method.revokeKey, { idOrName: 'leaked' });
    await request(`${replicas[0].httpUrl}/api/session`, { method: 'DELETE', headers: { cookie } });
    await clients[0].call(Builds.method.purge, { kind: 'entry', value: poisoned.action.digest.hash });
    const file = validConfig(config);
    await withComponents(file, recordingLog(), async (registry) => {
      await (await openConfiguredStorage(registry, file.instances[0].cas.storage)).remove([evicted.output.digest]);
    });
    await load.advance();
    await primary.stop('SIGQUIT');
    load.isPastFailure = true;
    await expect(clients[0].has(blob(1))).rejects.toEqual(failure(Code.UNAVAILABLE));
    await standby.promote();
    await load.advance();
    await load.stop();

    const lostCount = await checkAcknowledged(load, clients);
    expect(lostCount).toBeGreaterThan(0);
    reportOutage('PostgreSQL', load, lostCount);
    for (const client of clients) expect(await isHit(client, evicted)).toBe(false);
    const count = async (rows) => (await standby.query(standby.urlOf('postgres'), `select 1 from ${rows}`)).rowCount;
    await expect.poll(() => count('kiln_jobs where stage <> 4')).toBe(0);
    await expect.poll(() => count('kiln_purge_records')).toBe(1);
    await expect.poll(() => count('kiln_keys where revoked_at is not null')).toBe(1);
    await expect.poll(() => count('kiln_user_sessions where end_reason is not null')).toBe(1);

    const later = await testServer({ config });
    expect(await isHit(later.connect({ credentials }), poisoned)).toBe(false);
    const leaked = later.connect({ credentials: { token: secret } });
    await expect(leaked.has(blob(1))).rejects.toEqual(failure(Code.UNAUTHENTICATED, 'revoked'));
    expect((await request(`${later.httpUrl}/api/session`, { headers: { cookie } })).status).toBe(401);
    // The builds thread has moved too, since it goes on counting this build's requests.
    const readRequests = async () =>
      (await standby.query(standby.urlOf('postgres'), 'select requests from kiln_builds')).rows[0]?.requests;
    const before = await readRequests();
    await writeResult(clients[0]);
    await expect.poll(readRequests).not.toBe(before);
  });
});

describeWith(['PostgreSQL', 'openssl'], 'PostgreSQL', () => {
  const scope = suiteScope();
  let ca;
  let old;
  let promoted;
  beforeAll(async () => {
    ca = datedAuthority(scope);
    old = await startPostgres(scope, {
      prepare({ folder, user }, initialize) {
        initialize();
        const { cert, key } = ca.issue('server');
        for (const [name, source] of Object.entries({ 'server.crt': cert, 'server.key': key, 'root.crt': ca.cert })) {
          copyFileSync(source, join(folder, name));
          chmodSync(join(folder, name), 0o600);
          if (user.uid) chownSync(join(folder, name), user.uid, user.gid);
        }
        appendFileSync(join(folder, 'postgresql.conf'), "ssl = on\nssl_ca_file = 'root.crt'\n");
        const rules = ['hostssl all certified all cert', 'hostssl all managed all scram-sha-256'];
        const open = ['host all kiln,restricted all trust', 'host replication kiln all trust'];
        writeFileSync(join(folder, 'pg_hba.conf'), [...rules, ...open, ''].join('\n'));
      },
    });
    const roles = "create user certified; create user restricted; create user managed password 'p@ss/word'";
    await old.query(old.urlOf('postgres'), roles);
    promoted = await startStandby(scope, old);
    await promoted.promote();
  });
  const urlAt = (...ports) => `postgresql://kiln@${ports.map((port) => `127.0.0.1:${port}`)}/postgres`;

  /** Subscribes, and returns a function that waits until a notification from `server` arrives. */
  function listen(db) {
    const heard = [];
    db.subscribe('topic', (payload) => heard.push(payload));
    return (server) =>
      expect
        .poll(async () => {
          await server.query(server.urlOf('postgres'), `notify kiln, '["topic", "${server.port}"]'`);
          return heard;
        })
        .toContain(String(server.port));
  }

  describe('connections', () => {
    test('choose the promoted server if the old primary is still up', async () => {
      await expect.poll(openPool(urlAt(old.port, promoted.port)).port).toBe(promoted.port);
    });

    test('leave a primary that is demoted and still up, and take no answer from it', async () => {
      const url = await old.newDatabase();
      const { port, logged } = openPool(url);
      expect(await port()).toBe(old.port);
      const setReadOnly = async (value) => {
        await old.query(old.urlOf('postgres'), `alter system set default_transaction_read_only = ${value}`);
        await old.query(old.urlOf('postgres'), 'select pg_reload_conf()');
        const show = async () => (await old.query(url, 'show transaction_read_only')).rows[0].transaction_read_only;
        await expect.poll(show).toBe(value);
      };
      await setReadOnly('on');
      try {
        expect([await port(), await port()]).toEqual(['UNAVAILABLE', 'UNAVAILABLE']);
      } finally {
        await setReadOnly('off');
      }
      expect(await port()).toBe(old.port);
      expect(logged).toEqual([expect.stringContaining('read-only'), expect.stringContaining('using the PostgreSQL')]);
    });

    test('follow an address that leads elsewhere, with the one that listens', async () => {
      const address = await startAddress(thisTest, old.port);
      const { db, port, select } = openPool(urlAt(address.port));
      const expectToHear = listen(db);
      await expectToHear(old);
      expect(await port()).toBe(old.port);
      address.target = promoted.port;
      // A second connection is what reveals the change here. Otherwise the periodic survey would, some seconds later.
      await Promise.allSettled([select('pg_sleep(0.1)'), port()]);
      await expect.poll(port).toBe(promoted.port);
      await expectToHear(promoted);
    });

    test('give up on a primary that goes silent', async () => {
      const address = await startAddress(thisTest, old.port);
      const { db, port } = openPool(urlAt(address.port));
      const expectToHear = listen(db);
      await expectToHear(old);
      expect(await port()).toBe(old.port);
      address.silence();
      address.target = promoted.port;
      expect(await port()).toBe('UNAVAILABLE');
      expect(await port()).toBe(promoted.port);
      await expectToHear(promoted);
    });

    test('say what is wrong with each host', async () => {
      const closed = { port: await freePort() };
      const { select } = openPool(`postgresql://nobody@127.0.0.1:${old.port},127.0.0.1:${closed.port}/postgres`);
      const reasons = new RegExp(`no host is a usable primary.*:${old.port}: no pg_hba.conf entry.*:${closed.port}: `);
      await expect(select('1')).rejects.toEqual(failure(Code.UNAVAILABLE, reasons));
    });

    test("use TLS as libpq's parameters ask", async () => {
      const stranger = datedAuthority(thisTest, 'stranger');
      const { cert, key } = ca.issue('certified');
      // The certificate names 127.0.0.1 and localhost, and not this other spelling of the same address.
      const connect = (user, parameters, host = '127.0.0.1') =>
        openPool(`postgresql://${user}@${host}:${old.port}/postgres?${parameters}`)
          .select('(select ssl from pg_stat_ssl where pid = pg_backend_pid())')
          .catch(({ message }) => message);
      const managed = 'managed:p%40ss%2Fword';
      expect(await connect('kiln', '')).toBe(false);
      expect(await connect('kiln', 'sslmode=prefer')).toBe(true);
      expect(await connect(managed, '')).toBe(true);
      expect(await connect(managed, 'sslmode=disable')).toContain('no encryption');
      expect(await connect(managed, 'sslmode=require&channel_binding=require')).toBe(true);
      expect(await connect(managed, `sslmode=require&sslrootcert=${stranger.cert}`)).toContain('certificate');
      expect(await connect(managed, `sslmode=verify-full&sslrootcert=${ca.cert}`)).toBe(true);
      expect(await connect(managed, `sslmode=verify-full&sslrootcert=${ca.cert}`, '127.1')).toContain('altnames');
      expect(await connect(managed, `sslmode=verify-ca&sslrootcert=${ca.cert}`, '127.1')).toBe(true);
      // The `pg` client's own parameter does not replace libpq's.
      expect(await connect(managed, `ssl=true&sslrootcert=${ca.cert}`)).toBe(true);
      expect(await connect('kiln', `ssl=0&sslmode=verify-full&sslrootcert=${ca.cert}`)).toBe(true);
      expect(await connect(managed, 'sslrootcert=system')).toContain('certificate');
      expect(await connect(managed, 'sslmode=verify-full&sslrootcert=/absent')).toContain('there is no such file');
      expect(await connect('certified', `sslrootcert=${ca.cert}&sslcert=${cert}&sslkey=${key}`)).toBe(true);
    });
  });

  test('with automigrate off serves a role that can create nothing, given the grants in the docs', async () => {
    const ownerUrl = await old.newDatabase();
    const format = (url, automigrate) =>
      formatFleetConfig(url, {
        blobs: '!sql-storage {sql: *sql}',
        results: '!lru-action-cache {storage: *store, max-cached-refs: 100}',
        automigrate,
      });
    const restrictedUrl = ownerUrl.replace('kiln:hunter2', 'restricted');
    const config = format(restrictedUrl, 'no');
    const database = new URL(ownerUrl).pathname.slice(1);
    await old.query(
      ownerUrl,
      `revoke create on schema public from public; revoke temp on database ${database} from public`,
    );
    await expect(testServer({ config })).rejects.toThrow('run "kiln migrate CONFIG", or set automigrate: yes');
    await expect(testServer({ config: format(restrictedUrl, 'yes') })).rejects.toThrow(
      'as a role that owns the tables',
    );

    const docs = readFileSync(new URL('../../../docs/failover.md', import.meta.url), 'utf8');
    const [, grants] = /```sql\n(GRANT.*?)```/s.exec(docs);
    await old.query(ownerUrl, grants.replaceAll('kiln_server', 'restricted').replaceAll('kiln_owner', 'kiln'));
    const ownerConfig = join(tempDir(), 'owner.yml');
    writeFileSync(ownerConfig, format(ownerUrl, 'no'));
    expect(await kiln(['migrate', ownerConfig]).exited).toMatchObject({ code: 0, stderr: '' });

    const credentials = { token: await createAdminKey(config) };
    const server = await testServer({ config });
    const client = server.connect({ credentials, requestMetadata: { toolInvocationId: crypto.randomUUID() } });
    await testWorker(server.grpcUrl, { credentials });
    const written = await writeResult(client);
    expect(await isHit(client, written)).toBe(true);
    expect((await client.run({ run: 'echo ran' })).stdout).toBe('ran\n');
    await client.call(Builds.method.purge, { kind: 'entry', value: written.action.digest.hash });
    await client.call(Access.method.createKey, { name: 'other', role: 'read' });
    await client.call(Access.method.revokeKey, { idOrName: 'other' });
    const headers = { authorization: `Bearer ${credentials.token}` };
    const signIn = await request(`${server.httpUrl}/api/session`, {
      method: 'POST',
      headers: { ...headers, origin: server.httpUrl },
    });
    const login = await logInWithCookie(server, signIn.headers['set-cookie'][0].split(';')[0]);
    expect(await server.connect({ credentials: { token: login.token } }).has(written.output)).toBe(true);
    const readPage = async (path) => (await request(`${server.httpUrl}${path}`, { headers })).status;
    await expect.poll(async () => (await old.query(ownerUrl, 'select 1 from kiln_builds')).rowCount).toBe(1);
    const pages = server.endpoints.flatMap((endpoint) => /^GET (\/api\/[^:*]*)$/.exec(endpoint)?.[1] ?? []);
    expect(pages.length).toBeGreaterThan(10);
    for (const path of pages) expect([path, (await readPage(path)) < 500]).toEqual([path, true]);
    expect(server.logged.join('\n')).not.toMatch(/permission denied|lacks privileges/);
    // The grants cover only tables, so no schema may come to need a sequence or a function.
    const others =
      "select 1 from pg_sequences union all select 1 from pg_proc where pronamespace = 'public'::regnamespace";
    expect((await old.query(ownerUrl, others)).rows).toEqual([]);

    await old.query(ownerUrl, 'revoke delete on kiln_jobs from restricted');
    const warning = /restricted lacks privileges on kiln_jobs, .* run GRANT SELECT, .* TO restricted/;
    expect((await testServer({ config })).logged).toContainEqual(expect.stringMatching(warning));
  });
});
