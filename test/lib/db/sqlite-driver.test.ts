import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { SqliteHandle } from '../../../src/lib/db/sqlite-driver.ts';
import { tempDir, thisTest } from '../../support/scope.ts';

function open(location = ':memory:'): SqliteHandle {
  const database = new SqliteHandle(location);
  thisTest.defer(() => database.close());
  return database;
}

const sqliteError = (code: string) => expect.objectContaining({ name: 'SqliteError', code });

test.each([null, 0, 1.5, 2 ** 53 - 1, 2 ** 60, '', 'é', 'a\0b', Buffer.alloc(0), Buffer.of(0, 255)])(
  '%j is read back as it was stored',
  (value) => {
    const database = open();
    database.exec('create table t (value integer)');
    database.prepare('insert into t values (?)').run([value]);
    expect(database.prepare('select * from t').all([])).toStrictEqual([{ value }]);
  },
);

test('a string with a NUL does not match the text before the NUL', () => {
  const database = open();
  database.exec(`create table t ("name?" text); insert into t values ('a')`);
  const select = database.prepare(`select '?' as mark from t where ? = 1 and "name?" = ?`);
  expect(select.all([1, 'a\0b'])).toEqual([]);
  expect(select.all([1, 'a'])).toEqual([{ mark: '?' }]);
});

test('a prepared statement sees a column that is added later', () => {
  const database = open();
  database.exec('create table t (a); insert into t values (1)');
  const select = database.prepare('select * from t');
  database.exec('alter table t add column b default 2');
  expect(select.all([])).toEqual([{ a: 1, b: 2 }]);
});

test('errors carry the result code, whichever call fails', () => {
  const database = open();
  database.exec('create table t (a); pragma max_page_count = 2');
  const insert = 'insert into t values (zeroblob(100000))';
  expect(() => database.exec(insert)).toThrow(sqliteError('SQLITE_FULL'));
  expect(() => database.prepare(insert).run([])).toThrow(sqliteError('SQLITE_FULL'));
  expect(() => database.prepare(`${insert} returning a`).all([])).toThrow(sqliteError('SQLITE_FULL'));
  expect(() => open(join(tempDir(), 'absent/test.sqlite'))).toThrow(sqliteError('SQLITE_CANTOPEN'));
});

test('closing releases the lock and removes the log, although a statement is still referenced', () => {
  const directory = tempDir();
  const first = open(join(directory, 'test.sqlite'));
  first.exec('pragma journal_mode = wal; create table t (a); begin immediate');
  const select = first.prepare('select * from t');
  const second = open(join(directory, 'test.sqlite'));
  expect(() => second.exec('begin immediate')).toThrow(sqliteError('SQLITE_BUSY'));
  first.close();
  second.exec('begin immediate; commit');
  second.close();
  expect(readdirSync(directory)).toEqual(['test.sqlite']);
  expect(() => select.all([])).toThrow('finalized');
});
