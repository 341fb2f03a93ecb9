import { join } from 'node:path';
import { sql } from 'kysely';
import { expect, test } from 'vitest';
import { BuildsThread, SHARED_BUILDS_THREAD } from '../../../src/builds/thread/builds-thread.ts';
import { Code } from '../../../src/lib/errors.ts';
import { failure } from '../../support/blobs.ts';
import { tempDir, thisTest } from '../../support/scope.ts';

async function open() {
  const telemetry = { log: { error() {} } };
  const thread = new BuildsThread({ sqlite: join(tempDir(), 'test.sqlite') }, { limits: {}, telemetry });
  thisTest.defer(() => thread[Symbol.asyncDispose]());
  const db = thread.sqlite;
  await db.transaction(({ query }) => sql`create table numbers (n integer primary key)`.execute(query));
  const heard = [];
  db.subscribe('topic', (payload) => heard.push(payload));
  const readAll = async () => (await db.query.selectFrom('numbers').selectAll().execute()).map(({ n }) => n);
  return { db, heard, readAll };
}

const insert = (query, n) => query.insertInto('numbers').values({ n }).execute();

test('a transaction that fails leaves no rows, notifications or effects, and spares the others', async () => {
  const { db, heard, readAll } = await open();
  const effects = [];
  const outcomes = await Promise.allSettled(
    [1, 2, 3, 4].map((n) =>
      db.transaction(async ({ query, notify, afterCommit }) => {
        await insert(query, n);
        notify('topic', String(n));
        afterCommit(() => effects.push(n));
        if (n === 2) throw new Error('refused');
        if (n === 3) await insert(query, n);
        return n;
      }),
    ),
  );
  expect(outcomes.map(({ value, reason }) => value ?? reason.message)).toEqual([
    1,
    'refused',
    expect.stringContaining('UNIQUE'),
    4,
  ]);
  expect({ rows: await readAll(), heard, effects }).toEqual({ rows: [1, 4], heard: ['1', '4'], effects: [1, 4] });
});

test('a read neither waits for an open transaction nor sees its rows', async () => {
  const { db, readAll } = await open();
  const seen = await db.transaction(async ({ query }) => {
    await insert(query, 1);
    return readAll();
  });
  expect([seen, await readAll()]).toEqual([[], [1]]);
});

test('a transaction whose thread dies fails as a whole, and subscribers are told to check', async () => {
  const { db, heard, readAll } = await open();
  const interrupted = db.transaction(async ({ query }) => {
    await insert(query, 1);
    SHARED_BUILDS_THREAD.terminate(new Error('a test stopped it'));
    await insert(query, 2);
  });
  await expect(interrupted).rejects.toEqual(failure(Code.UNAVAILABLE, 'a test stopped it'));
  await db.transaction(({ query }) => insert(query, 3));
  expect(await readAll()).toEqual([3]);
  await expect.poll(() => heard).toEqual(['']);
});
