import { join } from 'node:path';
import { sql } from 'kysely';
import { expect, test } from 'vitest';
import { migrate } from '../../../src/lib/db/migrations.ts';
import { openSqlite } from '../../../src/lib/db/sqlite.ts';
import { tempDir, thisTest } from '../../support/scope.ts';

const statement = (text) => (query) => sql.raw(text).execute(query);
const first = statement('create table notes (body text)');
const second = statement("alter table notes add column author text default 'nobody'");

async function open() {
  const database = await openSqlite(join(tempDir(), 'test.sqlite'));
  thisTest.defer(() => database[Symbol.asyncDispose]());
  await migrate(database, { name: 'notes', migrations: [first] });
  await database.transaction(({ query }) => query.insertInto('notes').values({ body: 'kept' }).execute());
  return { database, notes: () => database.query.selectFrom('notes').selectAll().execute() };
}

test('only the new migrations run, and the rows stay', async () => {
  const { database, notes } = await open();
  await migrate(database, { name: 'notes', migrations: [first, second] });
  expect(await notes()).toEqual([{ body: 'kept', author: 'nobody' }]);
});

test('an upgrade that fails midway leaves the previous version', async () => {
  const { database, notes } = await open();
  await expect(
    migrate(database, { name: 'notes', migrations: [first, second, statement('nonsense')] }),
  ).rejects.toThrow();
  expect(await notes()).toEqual([{ body: 'kept' }]);
});

test("a newer Kiln's tables are refused", async () => {
  const { database } = await open();
  await expect(migrate(database, { name: 'notes', migrations: [] })).rejects.toThrow('a newer Kiln wrote the database');
});

test('a notification is sent only if its transaction commits', async () => {
  const { database } = await open();
  const received = [];
  database.subscribe('topic', (payload) => received.push(payload));
  const failing = database.transaction(async (tx) => {
    tx.notify('topic', 'rolled back');
    throw new Error('no');
  });
  await expect(failing).rejects.toThrow('no');
  await database.transaction(async (tx) => tx.notify('topic', 'committed'));
  expect(received).toEqual(['committed']);
});
