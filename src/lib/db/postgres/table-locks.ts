import { setTimeout } from 'node:timers/promises';
import { type Kysely, sql } from 'kysely';
import { Code, hasErrno, KilnError } from '../../errors.ts';

/** The SQLSTATE codes of a lock timeout and of a deadlock. */
const LOCK_FAILURES = ['55P03', '40P01'];
/** This is shorter than PostgreSQL's default `deadlock_timeout`, so that no other client is chosen to end a deadlock. */
const SHORT_WAIT_MS = 300;
/** Autovacuum gives way only to a client that has waited for `deadlock_timeout`, so every tenth attempt waits longer. */
const LONG_WAIT_MS = 2000;
const MAX_ATTEMPTS = 100;

/**
 * Locks those of `tables` that exist, until the transaction ends. If one is in use, it releases the others and tries
 * again after a pause, so that the clients which wait behind it can go on.
 */
export async function lockTables(query: Kysely<unknown>, tables: readonly string[]): Promise<void> {
  const { rows } = await sql<{ name: string; timeout: string }>`
    select name, current_setting('lock_timeout') as timeout from unnest(${tables}::text[]) as name
    where to_regclass(name) is not null`.execute(query);
  if (!rows[0]) return;
  const names = rows.map(({ name }) => name);
  const setLockTimeout = (timeout: string) => sql`select set_config('lock_timeout', ${timeout}, true)`.execute(query);
  await sql`savepoint unlocked`.execute(query);
  for (let attempt = 1; ; attempt++) {
    await setLockTimeout(String(attempt % 10 === 0 ? LONG_WAIT_MS : SHORT_WAIT_MS));
    if (await tryToLock(query, names)) break;
    await sql`rollback to savepoint unlocked`.execute(query);
    if (attempt === MAX_ATTEMPTS) {
      const problem = `cannot lock ${names.join(', ')}, because another client of the database keeps one in use`;
      throw new KilnError(Code.UNAVAILABLE, `${problem}; wait for any dump or long query to end, and try again`);
    }
    await setTimeout(2 * SHORT_WAIT_MS * Math.random());
  }
  await setLockTimeout(rows[0].timeout);
}

async function tryToLock(query: Kysely<unknown>, tables: readonly string[]): Promise<boolean> {
  try {
    await sql`lock table ${sql.join(tables.map((name) => sql.table(name)))} in access exclusive mode`.execute(query);
    return true;
  } catch (error) {
    if (error instanceof KilnError && hasErrno(error.cause, ...LOCK_FAILURES)) return false;
    throw error;
  }
}
