import { beforeAll, expect, test } from 'vitest';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { ContentAddressableStorage } from '../../../src/protocol/proto/reapi.ts';
import { blob, expectBytes } from '../../support/blobs.ts';
import { TestClient } from '../../support/client.ts';
import { kiln } from '../../support/processes.ts';
import { startS3 } from '../../support/s3.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { daemon, freePort, startPostgres, startRedis } from '../../support/services.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';
import { newUser } from './user.ts';

const BGD = clientProgram('buildgrid', 'bgd');

const services = (name, cas = '') => `
  - name: ${name}
    services:
      - !action-cache {cache: *${name}-results}
      - !cas {storage: *${name}${cas}}
      - !bytestream {storage: *${name}}`;

/** Each instance has another of the ways in which BuildGrid keeps blobs and results. */
const config = ({ port, database, folder, redis, blobs, results }) => `
server: [!channel {address: "127.0.0.1:${port}", insecure-mode: true}]
authorization: {method: none}
monitoring: {enabled: false}
thread-pool-size: 20
connections:
  - !sql-connection &sql {connection-string: "${database}"}
  - !redis-connection &redis {${redis}}
storages:
  - !sql-index &indexed {sql: *sql, max-inline-blob-size: 1000, storage: !disk-storage {path: ${folder}}}
  - !sql-storage &rows {sql: *sql}
  - !redis-index &objects
    redis: *redis
    storage: !s3-storage {${blobs}, path-prefix-string: cas, hash-prefix-size: 2}
  - !redis-storage &strings {redis: *redis}
caches:
  - !redis-action-cache &indexed-results {storage: *indexed, redis: *redis}
  - !redis-action-cache &rows-results {storage: *rows, redis: *redis, entry-type: action-result, cache-key-salt: r}
  - !s3action-cache &objects-results {storage: *objects, ${results}}
  - !s3action-cache &strings-results {storage: *strings, ${results}, entry-type: action-result, cache-key-salt: s}
instances:${services('indexed', ', enable-chunking: true')}${['rows', 'objects', 'strings'].map((name) => services(name)).join('')}
`;

describeWith(['buildgrid', 'PostgreSQL', 'Redis', 'seaweedfs'], 'the data that BuildGrid itself has stored', () => {
  const scope = suiteScope();
  const stored = new Map(
    ['indexed', 'rows', 'objects', 'strings'].map((name) => [
      name,
      { action: blob(50), outputs: [blob(100), blob(50 * KiB)] },
    ]),
  );
  /** These fill more than one page of BuildGrid's index. */
  const inline = Array.from({ length: 600 }, () => blob(20));
  const chunks = [blob(MiB), blob(200 * KiB), blob(500)];
  /** The spliced blob has one chunk twice, and its last chunk is inline. */
  const parts = [chunks[0], chunks[1], ...chunks];
  const spliced = blob(Buffer.concat(parts.map(({ data }) => data)));
  let operator;
  let query;
  let url;

  beforeAll(async () => {
    const [postgres, redis, s3] = await Promise.all([startPostgres(scope), startRedis(scope), startS3(scope)]);
    const database = await postgres.newDatabase();
    const port = await freePort();
    const settings = { port, database, redis: redis.newDatabase().keys };
    const buckets = { blobs: (await s3.newBucket()).keys, results: (await s3.newBucket()).keys };
    query = (text, values) => postgres.query(database, text, values);
    url = `grpc://127.0.0.1:${port}`;
    operator = newUser({}, { scope, env: { PYTHONUNBUFFERED: '1', AWS_EC2_METADATA_DISABLED: 'true' } });
    operator.write({ 'server.yml': config({ ...settings, ...buckets, folder: operator.path('store') }) });
    await operator.run(BGD, 'migrate', 'apply', database);
    const buildGrid = daemon(scope, [BGD, 'server', 'start', operator.path('server.yml')], {
      ready: /Starting BuildGrid server/,
      env: operator.env,
    });
    await buildGrid.start();
    for (const [instance, { action, outputs }] of stored) {
      const client = new TestClient(url, { scope, instance, retries: 200 });
      await client.put(...outputs);
      await client.cache(action, { outputFiles: outputs.map(({ wire }, n) => ({ path: `out${n}`, digest: wire })) });
    }
    const client = new TestClient(url, { scope, instance: 'indexed', retries: 200 });
    await client.put(...inline, ...chunks);
    const chunkDigests = parts.map(({ wire }) => wire);
    await client.call(ContentAddressableStorage.method.spliceBlob, { blobDigest: spliced.wire, chunkDigests });
    await buildGrid.stop();
  });

  const runIndex = (...args) => kiln(['index', operator.path('server.yml'), ...args]).exited;

  test('is all served by Kiln after kiln index, which a server that starts without it asks for', async () => {
    const { logged } = await testServer({ config: operator.text('server.yml') });
    expect(logged).toEqual([expect.stringContaining("BuildGrid's index has blobs that Kiln's lacks; run `kiln index")]);

    const { code, stdout } = await runIndex('--json');
    // BuildGrid stores each result as a blob too.
    expect([code, ...stdout.trim().split('\n').map(JSON.parse)]).toEqual([
      0,
      { indexed: 3, imported: 603, joined: 1 },
      { indexed: 3, imported: 0 },
    ]);
    for (const [instance, { action, outputs }] of stored) {
      const client = new TestClient(url, { instance });
      const { outputFiles } = await client.cached(action);
      expect(outputFiles).toHaveLength(2);
      for (const [n, { digest }] of outputFiles.entries()) expectBytes(await client.bytes(digest), outputs[n].data);
    }
    const client = new TestClient(url, { instance: 'indexed' });
    expectBytes(await client.bytes(spliced.wire), spliced.data);
    const read = await client.cas.readMany(inline.map(({ digest }) => digest));
    expectBytes(Buffer.concat(read), Buffer.concat(inline.map(({ data }) => data)));
  });

  test('kiln index fails on what it does not understand, and still imports the rest', async () => {
    const addEntry = ({ digest }, kind, bytes) =>
      query(
        `with entry as (insert into index_metadata (hash, size_bytes, kind) values ($1, $2, $3) returning id)
          insert into index_blobs select id, $4::bytea from entry where $4::bytea is not null`,
        [digest.hash, digest.size, kind, bytes],
      );
    const large = blob(17 * MiB);
    await addEntry(large, 2, large.data);
    await addEntry(blob(10), 2, blob(10).data);
    await addEntry(blob(10), 2, null);
    await addEntry(blob(10), 9, null);
    await addEntry(blob(10), 1, null);
    await query('create table index_packs (id int)');

    const { code, stdout, stderr } = await runIndex();
    expect(code).toBe(1);
    expect(stdout).toMatch(/and \d+ that BuildGrid had stored inline.* 1 that BuildGrid's index lists are gone/);
    expect(stderr).toMatch(/does not know the table index_packs; 3 of BuildGrid's entries cannot be imported/);
    expect(stderr).toMatch(/do not match it; .* is said to be inline.* is of the kind 9/);
    await testServer({ config: operator.text('server.yml') });
    expectBytes(await new TestClient(url, { instance: 'indexed' }).bytes(large.wire), large.data);
  });
});
