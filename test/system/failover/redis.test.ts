import { createSocket } from 'node:dgram';
import dns from 'node:dns';
import { once } from 'node:events';
import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { RedisConnection } from '../../../src/lib/db/redis.ts';
import { Code } from '../../../src/lib/errors.ts';
import { reloadWatchedFiles } from '../../../src/lib/fs/reloadable.ts';
import { MiB } from '../../../src/lib/units.ts';
import { blob, failure } from '../../support/blobs.ts';
import { datedAuthority } from '../../support/certificates.ts';
import { casOver, configWith, openActionCache, openStorage } from '../../support/parts.ts';
import { startAddress, startRedisNode } from '../../support/replication.ts';
import { memoryDir, suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { recordingLog, testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';
import { checkAcknowledged, reportOutage, startLoad } from './load.ts';

function connect(port, more) {
  const { log, logged } = recordingLog();
  const addresses = [port].flat().map((each) => ({ host: '127.0.0.1', port: each }));
  const connection = new RedisConnection({ addresses, access: {}, db: 0, retries: 3, ...more }, log);
  thisTest.defer(() => connection[Symbol.dispose]());
  const readPort = () =>
    connection
      .run((redis) => redis.config('GET', 'port'))
      .then(
        ([, value]) => Number(value),
        ({ message }) => message,
      );
  /** Waits until a message that is published on `node` arrives. */
  const expectToHear = async (node) => {
    await expect.poll(() => node.call('PUBSUB', 'NUMSUB', 'channel')).toEqual(['channel', 1]);
    const before = heard;
    await node.call('PUBLISH', 'channel', '');
    await expect.poll(() => heard).toBeGreaterThan(before);
  };
  let heard = 0;
  connection.subscribe('channel', () => heard++);
  return { connection, logged, readPort, expectToHear };
}

/** Answers this process's DNS queries with SRV records for these ports of localhost. */
async function serveSrvRecords(ports) {
  const server = createSocket('udp4').on('message', (query, peer) => {
    const question = query.subarray(12, query.indexOf(0, 12) + 5);
    const header = Buffer.of(query[0], query[1], 0x81, 0x80, 0, 1, 0, ports.length, 0, 0, 0, 0);
    const target = Buffer.from('\tlocalhost\0');
    const start = [0xc0, 12, 0, 33, 0, 1, 0, 0, 0, 0, 0, 6 + target.length, 0, 0, 0, 0];
    const records = ports.flatMap((port) => [Buffer.of(...start, port >> 8, port & 255), target]);
    server.send(Buffer.concat([header, question, ...records]), peer.port, peer.address);
  });
  await once(server.bind(0, '127.0.0.1'), 'listening');
  const original = dns.promises.getServers();
  dns.promises.setServers([`127.0.0.1:${server.address().port}`]);
  thisTest.defer(() => {
    dns.promises.setServers(original);
    server.close();
  });
}

describeWith(['Redis', 'openssl'], 'a fleet on Redis with TLS, an ACL user and Sentinel', () => {
  test('keeps what was replicated, makes no wrong hit of what was not, and ends every job', {
    timeout: 400_000,
  }, async () => {
    const ca = datedAuthority();
    const tls = { ca: ca.cert, ...ca.issue('redis') };
    const docs = readFileSync(new URL('../../../docs/failover.md', import.meta.url), 'utf8');
    const user = /^user kiln .*/m.exec(docs)[0].replace('PASSWORD', 'for-kiln');
    const settings = ['requirepass for-admins', 'masterauth for-admins', user];
    const primary = await startRedisNode(thisTest, settings, { tls, password: 'for-admins' });
    const replica = await startRedisNode(thisTest, [...settings, `replicaof 127.0.0.1 ${primary.port}`], {
      tls,
      password: 'for-admins',
    });
    await expect.poll(() => primary.call('INFO', 'replication')).toContain('state=online');
    const watching = [`monitor main 127.0.0.1 ${primary.port} 1`, 'auth-pass main for-admins'];
    const sentinel = await startRedisNode(
      thisTest,
      ['requirepass for-sentinel', ...watching.map((line) => `sentinel ${line}`)],
      { tls, isSentinel: true, password: 'for-sentinel' },
    );
    const { cert, key } = ca.issue('kiln');
    const keys = [
      `host: 127.0.0.1, port: ${sentinel.port}, sentinel-master-name: main, sentinel-password: for-sentinel, db: 3`,
      'username: kiln, password: for-kiln',
      `credentials: {tls-server-cert: ${ca.cert}, tls-client-cert: ${cert}, tls-client-key: ${key}}`,
    ];
    const index = `!redis-index {redis: &redis !redis-connection {${keys}}, storage: !redis-storage {redis: *redis}}`;
    const queue = `connection-string: "sqlite:///${memoryDir()}/queue"`;
    const services = [
      casOver(`!redis-fmb-cache {storage: ${index}, redis: *redis, ttl-secs: 60}`),
      '!action-cache {cache: &results !redis-action-cache {storage: *served, redis: *redis}}',
      `!execution {scheduler: !sql-scheduler {storage: *served, action-cache: *results, ${queue}}}`,
      '!logstream {stream-storage: !redis-logstream-storage {redis: *redis}}',
    ];
    const config = `${configWith(services.join(', '))}builds: {redis: *redis}\n`;
    const replicas = [await testServer({ config }), await testServer({ config })];
    const requestMetadata = { toolInvocationId: crypto.randomUUID() };
    const clients = replicas.map((server) => server.connect({ requestMetadata }));
    await Promise.all(replicas.map(({ grpcUrl }) => testWorker(grpcUrl)));
    await clients[0].put(blob(5 * MiB));

    const load = startLoad(clients);
    await load.advance();
    const replicated = [...load.written];
    await primary.call('SET', 'mark', 'reached');
    await expect.poll(() => replica.call('GET', 'mark')).toBe('reached');
    load.durable.push(...replicated);
    await expect
      .poll(async () => String(await sentinel.call('SENTINEL', 'REPLICAS', 'main')))
      .toContain('link-status,ok');

    // The replica can no longer sign in to the primary, so it misses what follows.
    await replica.call('CONFIG', 'SET', 'masterauth', 'wrong');
    await primary.call('CLIENT', 'KILL', 'TYPE', 'replica');
    await load.advance();
    await primary.stop();
    load.isPastFailure = true;
    await expect(clients[0].cached(blob(1))).rejects.toEqual(failure(Code.UNAVAILABLE));
    await expect.poll(() => sentinel.call('SENTINEL', 'FAILOVER', 'main').catch(String)).toBe('OK');
    await load.advance();
    await load.stop();

    const lostCount = await checkAcknowledged(load, clients);
    expect(lostCount).toBeGreaterThan(0);
    reportOutage('Redis', load, lostCount);
    expect(await replica.call('ACL', 'LOG')).toEqual([]);
    expect(replicas.flatMap(({ logged }) => logged).join()).not.toMatch(/for-kiln|for-sentinel/);
  });
});

describeWith(['Redis', 'openssl'], 'connections to Redis', () => {
  const scope = suiteScope();
  let first;
  let second;
  beforeAll(async () => {
    [first, second] = await Promise.all([startRedisNode(scope, []), startRedisNode(scope, [])]);
  });
  const startSentinel = (node, epoch) =>
    startRedisNode(
      thisTest,
      [`sentinel monitor main 127.0.0.1 ${node.port} 2`, `sentinel config-epoch main ${epoch}`],
      {
        isSentinel: true,
      },
    );
  async function demoteFirst() {
    await first.call('REPLICAOF', '127.0.0.1', second.port);
    thisTest.defer(() => first.call('REPLICAOF', 'NO', 'ONE'));
  }

  test.each([
    ['any user', {}],
    ['a user who may not call INFO', { username: 'limited', password: 'secret' }],
  ])('of %s leave a primary that is demoted and still up, though they only read', async (_, access) => {
    for (const node of [first, second])
      await node.call('ACL', 'SETUSER', 'limited', ...'on >secret ~* &* +@all -info'.split(' '));
    const address = await startAddress(thisTest, first.port);
    const { readPort, expectToHear } = connect(address.port, { access });
    await expectToHear(first);
    await demoteFirst();
    await expect.poll(readPort).toMatch(/it is a read-only replica/);
    address.target = second.port;
    await expect.poll(readPort).toBe(second.port);
    await expectToHear(second);
  });

  test('repeat on the new primary a write that the old one refuses', async () => {
    const address = await startAddress(thisTest, first.port);
    const { connection, readPort } = connect(address.port);
    expect(await readPort()).toBe(first.port);
    address.target = second.port;
    await demoteFirst();
    await connection.run((redis) => redis.set('written', 'here'));
    expect(await second.call('GET', 'written')).toBe('here');
  });

  test('give up on a primary that goes silent, for the server that its address now leads to', async () => {
    const address = await startAddress(thisTest, first.port);
    const { readPort, expectToHear } = connect(address.port);
    await expectToHear(first);
    address.silence();
    address.target = second.port;
    expect(await readPort()).toBe(second.port);
    await expectToHear(second);
  });

  test('follow the Sentinel that knows of the latest failover, while the old primary still takes writes', async () => {
    const [stale, current] = await Promise.all([startSentinel(first, 1), startSentinel(second, 2)]);
    const reachable = await startAddress(thisTest, stale.port);
    await current.stop();
    const sentinel = { masterName: 'main', access: {} };
    const { readPort, expectToHear } = connect([reachable.port, current.port], { sentinel });
    await expectToHear(first);
    await current.start();
    await expect.poll(readPort).toBe(second.port);
    await expectToHear(second);

    // A reconnection does not go back to the old primary just because the stale Sentinel answers first.
    await current.call('CLIENT', 'PAUSE', 700);
    await second.call('CLIENT', 'KILL', 'TYPE', 'normal');
    expect(await readPort()).toBe(second.port);
  });

  test('keep the password out of an error that quotes it', async () => {
    const { port } = await startRedisNode(thisTest, ['rename-command AUTH ""']);
    const { readPort, logged } = connect(port, { access: { password: 'hunter2' }, retries: 0 });
    const problem = await readPort();
    expect(problem).toContain('unknown command');
    expect([problem, ...logged].join()).not.toContain('hunter2');
  });

  test("find a Sentinel or a server by BuildGrid's dns-srv-record, and say what is wrong with a Sentinel", async () => {
    const { port } = await startSentinel(second, 0);
    const stored = blob(10);
    await second.call('SET', `${stored.digest.hash}_10`, Buffer.from(stored.data));
    const lookUp = async (keys) => {
      const { store, close } = await openStorage(`!redis-storage {${keys}, retries: 0}`);
      return store
        .findMissing([stored.digest])
        .catch(({ message }) => message)
        .finally(close);
    };
    const ports = [port];
    await serveSrvRecords(ports);
    expect(await lookUp('dns-srv-record: _redis._tcp.kiln.test, sentinel-master-name: main')).toEqual([]);
    ports[0] = second.port;
    expect(await lookUp('dns-srv-record: _redis._tcp.kiln.test')).toEqual([]);
    const sentinels = `sentinels: ["127.0.0.1:${port}"]`;
    expect(await lookUp(`${sentinels}, sentinel-master-name: other`)).toContain('it watches no master named "other"');
    expect(await lookUp(`host: 127.0.0.1, port: ${port}`)).toContain('it is a Sentinel; set sentinel-master-name');
  });

  test('of an action cache that takes no updates may use a replica', async () => {
    await demoteFirst();
    await expect.poll(() => first.call('INFO', 'replication')).toContain('master_link_status:up');
    const keys = `storage: !lru-storage {size: 1M}, host: 127.0.0.1, port: ${first.port}, allow-updates: no`;
    const { cache } = await openActionCache(`!redis-action-cache {${keys}}`);
    expect(await cache.get({ instance: '', digest: blob(1).digest })).toBeUndefined();
  });

  test("check the server's certificate, and take a renewed one of their own", async () => {
    const [ca, stranger] = [datedAuthority(), datedAuthority(thisTest, 'stranger')];
    const { port } = await startRedisNode(thisTest, [], { tls: { ca: ca.cert, ...ca.issue('redis') } });
    const own = { cert: join(tempDir(), 'cert'), key: join(tempDir(), 'key') };
    const install = (files) => {
      for (const name of ['cert', 'key']) copyFileSync(files[name], own[name]);
    };
    const open = async (keys) => {
      const { store } = await openStorage(`!redis-storage {host: 127.0.0.1, port: ${port}, retries: 0, ${keys}}`);
      return () =>
        store.findMissing([blob(1).digest]).then(
          () => 'ok',
          ({ message }) => message,
        );
    };
    install(stranger.issue('kiln'));
    const files = `tls-server-cert: ${ca.cert}, tls-client-cert: ${own.cert}, tls-client-key: ${own.key}`;
    expect(await (await open(''))()).toContain('if the server requires TLS');
    expect(await (await open('tls: yes'))()).toContain('certificate');
    expect(await (await open(`credentials: {${files}, tls-server-name: other}`))()).toContain('altnames');
    const lookUp = await open(`credentials: {${files}}`);
    expect(await lookUp()).not.toBe('ok');
    install(ca.issue('kiln'));
    reloadWatchedFiles();
    await expect.poll(lookUp).toBe('ok');
  });
});
