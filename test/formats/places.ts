import { execFileSync } from 'node:child_process';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatDefaultConfig } from '../../src/app/config/default-config.ts';
import { SqliteHandle } from '../../src/lib/db/sqlite-driver.ts';
import { snapshotOf } from '../support/disk.ts';
import { addSignIn } from '../support/oidc.ts';
import { memoryDir, tempDir } from '../support/scope.ts';
import { LOOPBACK_CHANNEL, testServer } from '../support/server.ts';
import { startPostgres } from '../support/services.ts';
import { postgresProgram } from '../support/tools.ts';

/*
 * The places where a server keeps its state. Each starts empty, and can be filled from a fixture or saved as one.
 * `flags` are those of a command that is to use it, and `contents` is all that is in it. `serve` takes
 * `testServer`'s options, and `signIn`, which has those of `addSignIn`.
 */

export const PLACES = [
  { name: 'data-folder.tar.gz', tools: [], hasStore: true, open: dataFolder },
  { name: 'sqlite.tar.gz', tools: [], open: sqliteDatabase },
  // `start` starts what all of a place's tests share, and `open` is given that.
  { name: 'postgresql.sql.gz', tools: ['PostgreSQL'], start: startPostgres, open: postgresDatabase },
];

function dataFolder() {
  const dataDir = memoryDir();
  function serve({ signIn, fetchNetwork, ...options }) {
    const flags = { port: 0, httpPort: 0, slots: 0, runnerSlots: 0, dataDir, auth: true, fetchNetwork };
    if (!signIn) return testServer({ ...flags, ...options });
    return testServer({ dataDir, config: addSignIn(formatDefaultConfig(flags), signIn), ...options });
  }
  return { ...folderPlace(dataDir), dataDir, flags: ['--data-dir', dataDir], serve };
}

function sqliteDatabase() {
  const folder = memoryDir();
  return { ...folderPlace(folder), ...servedFrom(`sqlite:///${join(folder, 'all.sqlite')}`) };
}

function folderPlace(folder) {
  const databases = () => readdirSync(folder).filter((name) => name.endsWith('.sqlite'));
  return {
    load: (fixture) => execFileSync('tar', ['-xzf', fixture, '--no-same-owner', '-C', folder]),
    save: (fixture) =>
      execFileSync('tar', ['-czf', fixture, '--owner=0', '--group=0', '--numeric-owner', '-C', folder, '.']),
    contents: () => snapshotOf(folder),
    // With `table`, the statement runs only in the database that has it.
    queryEach: (text, table = 'kiln_schema') =>
      databases().flatMap((name) => {
        const database = new SqliteHandle(join(folder, name));
        const hasTable = database.prepare('select 1 from sqlite_master where name = ?').all([table]).length > 0;
        const rows = hasTable ? database.prepare(text).all([]) : [];
        database.close();
        return rows;
      }),
  };
}

/**
 * Lists the transaction that last wrote each relation's definition and each of its rows, and each sequence's value. Any
 * write changes that, and it takes a small part of the time of a dump.
 */
const READ_RELATIONS = `
  select relname, concat_ws(' ', relation.xmin,
    (select string_agg(attribute.xmin::text, ' ' order by attnum) from pg_attribute attribute where attrelid = relation.oid),
    case when relkind = 'r' then query_to_xml(format('select xmin, ctid from %I order by ctid', relname), true, false, '') end,
    case when relkind = 'S' then pg_sequence_last_value(relation.oid) end)
  from pg_class relation where relnamespace = 'public'::regnamespace`;

async function postgresDatabase(postgres) {
  const url = await postgres.newDatabase();
  const run = (program, args, input) => execFileSync(program, args, { input, maxBuffer: 2 ** 30 });
  // Each dump has a pair of lines with a random key, which older versions of psql do not know.
  const dump = () =>
    String(run(postgresProgram('pg_dump'), ['--no-owner', url])).replace(/^\\(un)?restrict .*\n/gm, '');
  return {
    ...servedFrom(url),
    load: (fixture) =>
      run(postgresProgram('psql'), ['-qX', '-v', 'ON_ERROR_STOP=1', url], run('gzip', ['-dc', fixture])),
    save: (fixture) => writeFileSync(fixture, run('gzip', ['-9n'], dump())),
    contents: async () => Object.fromEntries((await postgres.query(url, READ_RELATIONS)).rows.map(Object.values)),
    queryEach: async (text) => (await postgres.query(url, text)).rows,
  };
}

/** A server that has every one of Kiln's tables in this database. No database holds action results. */
function servedFrom(url) {
  const [path, keyFile] = [join(tempDir(), 'server.yml'), join(tempDir(), 'key')];
  writeFileSync(keyFile, 'the key of the secrets in the fixtures');
  const config = `${LOOPBACK_CHANNEL}
http: {address: "127.0.0.1:0"}
connections: [!sql-connection &sql {connection-string: "${url}"}]
authorization:
  method: keys
  api-keys: {sql: *sql}
builds: {sql: *sql, secret-key: ${keyFile}}
storages: [!sql-index &store {sql: *sql, max-inline-blob-size: 1024, storage: !sql-storage {sql: *sql}}]
caches: [!lru-action-cache &results {storage: *store, max-cached-refs: 100}]
instances:
  - name: "*"
    services:
      - !cas {storage: *store}
      - !bytestream {storage: *store}
      - !action-cache {cache: *results}
      - !execution
        scheduler: !sql-scheduler {sql: *sql, storage: *store, action-cache: *results, property-set: !open-property-set }
      - !logstream {stream-storage: !sql-logstream-storage {sql: *sql}}
`;
  writeFileSync(path, config);
  const serve = ({ signIn = {}, ...options }) => testServer({ config: addSignIn(config, signIn), ...options });
  return { flags: ['--config', path], serve };
}
