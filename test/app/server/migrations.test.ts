import { sql } from 'kysely';
import pg from 'pg';
import { beforeAll, expect, test } from 'vitest';
import { ALL_SCHEMAS } from '../../../src/app/server/components/schemas.ts';
import { migrate } from '../../../src/lib/db/migrations.ts';
import { openPostgres } from '../../../src/lib/db/postgres.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const statement = (text) => (query) => sql.raw(text).execute(query);

describeWith(['PostgreSQL'], 'a migration on PostgreSQL', () => {
  const scope = suiteScope();
  let postgres;

  beforeAll(async () => {
    postgres = await startPostgres(scope);
  });

  async function open() {
    const url = await postgres.newDatabase();
    const timeouts = { connectTimeoutMs: 60_000, poolTimeoutMs: 60_000, lockTimeoutMs: 100 };
    const database = openPostgres({ url, poolSize: 1, maxConnections: 2, ...timeouts }, { info() {}, warn() {} });
    thisTest.defer(() => database[Symbol.asyncDispose]());
    return { url, database };
  }

  test('gives way to a replica that uses its tables in another order, and then runs once', async () => {
    const { url, database } = await open();
    const create = statement('create table builds (id text); create table runs (id text)');
    await migrate(database, { name: 'notes', migrations: [create] });
    const replica = new pg.Client(url);
    await replica.connect();
    thisTest.defer(() => replica.end());
    await replica.query('begin; select from runs');

    let runs = 0;
    const alter = (query) => {
      runs++;
      return statement('alter table builds add note text; alter table runs add note text')(query);
    };
    const alteredTables = ['builds', 'runs', 'not_made_yet'];
    const migrating = migrate(database, { name: 'notes', migrations: [create, alter], alteredTables });
    const countWaiting = async () => (await replica.query('select from pg_locks where not granted')).rowCount;
    await Promise.race([migrating, expect.poll(countWaiting).toBe(1)]);
    await replica.query('select from builds; commit');

    await migrating;
    expect(runs).toBe(1);
    expect((await replica.query('select note from runs')).rows).toEqual([]);
  });

  test('locks no existing table that its schema does not list as altered', async () => {
    const { database } = await open();
    const locked = sql`select distinct relname from pg_locks join pg_class on oid = relation
      where pid = pg_backend_pid() and relkind = 'r' and mode not in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock')`;
    for (const { name, migrations, alteredTables = [] } of ALL_SCHEMAS) {
      // Each schema's first migration made the tables of its first release.
      await migrate(database, { name, migrations: migrations.slice(0, 1) });
      const existing = (await database.query.introspection.getTables()).map((table) => table.name);
      const check = async (query) => {
        const tables = (await locked.execute(query)).rows.map(({ relname }) => relname);
        expect(alteredTables).toEqual(expect.arrayContaining(tables.filter((table) => existing.includes(table))));
      };
      await migrate(database, { name, migrations: [...migrations, check] });
    }
  });
});
