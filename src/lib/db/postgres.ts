import { setTimeout } from 'node:timers/promises';
import { CompiledQuery, Kysely, PostgresDialect, sql } from 'kysely';
import pg from 'pg';
import { KilnError } from '../errors.ts';
import type { Database, DatabaseLog, Transaction } from './database.ts';
import { NOTIFICATION_CHANNEL, PostgresListener } from './postgres/listener.ts';
import { createPrimaryPool, type PoolOptions } from './postgres/pool.ts';
import { PostgresPrimary } from './postgres/primary.ts';

export interface PostgresOptions extends PoolOptions {
  /** A URL in libpq's form, which may list several hosts. */
  readonly url: string;
  /** A direct address for LISTEN, which does not work through a connection pooler in transaction mode. */
  readonly notifierUrl?: string;
  /** The time allowed for opening a connection. */
  readonly connectTimeoutMs: number;
  readonly lockTimeoutMs: number;
}

const STATEMENT_TIMEOUT_MS = 120_000;
/**
 * The SQLSTATE codes after which a transaction is retried: deadlock, serialization failure and unique violation. The
 * last occurs when two transactions both find a row missing and insert it.
 */
const CONFLICT_CODES = ['40P01', '40001', '23505'];
const MAX_ATTEMPTS = 8;

/** Parses `bigint` columns as numbers. All that Kiln stores in them are safe integers. */
const TYPE_PARSERS: pg.CustomTypesConfig = {
  getTypeParser: (id, format) => (id === pg.types.builtins.INT8 ? Number : pg.types.getTypeParser(id, format)),
};

/** Opens a connection pool, which connects on first use, replaces broken connections and follows a failover. */
export function openPostgres(options: PostgresOptions, log: DatabaseLog): Database & AsyncDisposable {
  const client = {
    connectionTimeoutMillis: options.connectTimeoutMs,
    query_timeout: STATEMENT_TIMEOUT_MS,
    keepAlive: true,
    application_name: 'kiln',
    types: TYPE_PARSERS,
  };
  const primary = new PostgresPrimary(options.url, client, log);
  const pool = createPrimaryPool(primary, options);
  const query = new Kysely<unknown>({ dialect: new PostgresDialect({ pool }) });
  const notifying = options.notifierUrl ? new PostgresPrimary(options.notifierUrl, client, log) : primary;
  const listener = new PostgresListener(notifying, log);

  async function runTransaction<T>(work: (tx: Transaction<unknown>) => Promise<T>, sync: boolean): Promise<T> {
    const effects: (() => void)[] = [];
    const committed = await query.transaction().execute(async (tx) => {
      const notifications = new Set<string>();
      // The last argument, `true`, limits each setting to this transaction. They are not set once for the connection,
      // because a connection pooler may run each transaction on a different one.
      await sql`select set_config('lock_timeout', ${String(options.lockTimeoutMs)}, true),
        set_config('idle_in_transaction_session_timeout', ${String(STATEMENT_TIMEOUT_MS)}, true),
        set_config('synchronous_commit', ${sync ? sql`current_setting('synchronous_commit')` : 'off'}, true)`.execute(
        tx,
      );
      const result = await work({
        kind: 'postgres',
        query: tx,
        execute: async (text, parameters) => (await tx.executeQuery(CompiledQuery.raw(text, [...parameters]))).rows,
        notify: (topic, payload = '') => void notifications.add(JSON.stringify([topic, payload])),
        afterCommit: (effect) => void effects.push(effect),
        lock: (select) => select.forUpdate(),
        lockSkippingLocked: (select) => select.forUpdate().skipLocked(),
        lockName: async (name) => void (await sql`select pg_advisory_xact_lock(hashtext(${name}))`.execute(tx)),
      });
      if (notifications.size > 0)
        await sql`select pg_notify(${NOTIFICATION_CHANNEL}, notice) from unnest(${[...notifications]}::text[]) as notice`.execute(
          tx,
        );
      return result;
    });
    for (const effect of effects) effect();
    return committed;
  }

  return {
    // These are the column types for bytes and for text. The collation "C" sorts text by its bytes, as SQLite does.
    dialect: { name: 'postgres', bytes: 'bytea', text: sql`text collate "C"` },
    query,
    async transaction(work, { sync = true } = {}) {
      for (let tries = 1; ; tries++) {
        try {
          return await runTransaction(work, sync);
        } catch (error) {
          if (!isConflict(error) || tries === MAX_ATTEMPTS) throw error;
          // A random pause of a few milliseconds keeps the same transactions from colliding again.
          await setTimeout(Math.random() * 5 * tries);
        }
      }
    },
    subscribe: (topic, onNotification) => listener.subscribe(topic, onNotification),
    countFailovers: () => primary.failoverCount,
    async [Symbol.asyncDispose]() {
      const listenerClosed = listener.close();
      await pool.end();
      for (const each of [primary, notifying]) each[Symbol.dispose]();
      await listenerClosed;
    },
  };
}

function isConflict(error: unknown): boolean {
  return (
    error instanceof KilnError &&
    error.cause instanceof pg.DatabaseError &&
    CONFLICT_CODES.includes(error.cause.code ?? '')
  );
}
