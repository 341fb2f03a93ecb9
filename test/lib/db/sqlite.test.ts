import { join } from 'node:path';
import { sql } from 'kysely';
import { expect, test } from 'vitest';
import { openSqlite } from '../../../src/lib/db/sqlite.ts';
import { tempDir, thisTest } from '../../support/scope.ts';

async function open(path = join(tempDir(), 'test.sqlite')) {
  const db = await openSqlite(path);
  thisTest.defer(() => db[Symbol.asyncDispose]());
  await db.transaction(({ query }) => sql`create table if not exists numbers (n integer)`.execute(query));
  const heard = [];
  for (const topic of ['a', 'b']) db.subscribe(topic, (payload) => heard.push(`${topic}:${payload}`));
  return { db, path, heard };
}

test('a transaction that throws leaves no rows, notifications or effects, and spares those committed with it', async () => {
  const { db, heard } = await open();
  const effects = [];
  const outcomes = await Promise.allSettled(
    [1, 2, 3].map((n) =>
      db.transaction(async ({ query, notify, afterCommit }) => {
        await query.insertInto('numbers').values({ n }).execute();
        notify('a', String(n));
        afterCommit(() => effects.push(n));
        if (n === 2) throw new Error('refused');
        return n;
      }),
    ),
  );
  expect(outcomes.map(({ value, reason }) => value ?? reason.message)).toEqual([1, 'refused', 3]);
  expect(await db.query.selectFrom('numbers').selectAll().execute()).toEqual([{ n: 1 }, { n: 3 }]);
  expect([heard, effects]).toEqual([
    ['a:1', 'a:3'],
    [1, 3],
  ]);
});

test("another connection's commit reaches only the listeners of its topics", async () => {
  const writer = await open();
  const reader = await open(writer.path);
  for (const payload of ['1', '2']) await writer.db.transaction(async ({ notify }) => notify('a', payload));
  await expect.poll(() => reader.heard).toEqual(['a:1', 'a:2']);
  expect(writer.heard).toEqual(['a:1', 'a:2']);
});

test('a connection that has missed notifications tells every listener to check', async () => {
  const writer = await open();
  const reader = await open(writer.path);
  await writer.db.transaction(async ({ notify }) => notify('a', 'first'));
  await expect.poll(() => reader.heard).toEqual(['a:first']);
  // Nothing here yields to the reader's timer, so the row is gone before it can be read.
  await writer.db.transaction(async ({ notify }) => notify('a', 'lost'), { sync: false });
  await writer.db.transaction(
    async ({ query, notify }) => {
      await sql`update kiln_notifications set id = id + 1 where id = 2`.execute(query);
      notify('a', 'last');
    },
    { sync: false },
  );
  await expect.poll(() => reader.heard).toEqual(['a:first', 'a:', 'b:']);
});
