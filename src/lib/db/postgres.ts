import { setTimeout } from 'node:timers/promises';
import { CompiledQuery, Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient, sql } from 'kysely';
import pg from 'pg';
import { Code, errorMessage, KilnError } from '../errors.ts';
import type { Database, DatabaseLog, Transaction } from './database.ts';
import { NOTIFICATION_CHANNEL, PostgresListener } from './postgres-listener.ts';

export interface PostgresOptions {
  readonly url: string;
  /** A direct address for LISTEN, which does not work through a connection pooler in transaction mode. */
  readonly notifierUrl?: string;
  /** How many connections are kept open when idle. */
  readonly poolSize: number;
  readonly maxConnections: number;
  /** The time allowed for opening a connection. */
  readonly connectTimeoutMs: number;
  /** The time allowed for getting a connection when all of the pool's are in use. */
  readonly poolTimeoutMs: number;
  readonly lockTimeoutMs: number;
  /** The age at which a connection is closed and replaced. */
  readonly recycleMs?: number;
}

const STATEMENT_TIMEOUT_MS = 120_000;
/**
 * The SQLSTATE codes after which a transaction is retried: deadlock, serialization failure and unique violation. The
 * last occurs when two transactions both find a row missing and insert it.
 */
const CONFLICT_CODES = ['40P01', '40001', '23505'];
const MAX_ATTEMPTS = 8;
const DISK_FULL = '53100';

/** Parses `bigint` columns as numbers. All that Kiln stores in them are safe integers. */
const TYPE_PARSERS: pg.CustomTypesConfig = {
  getTypeParser: (id, format) => (id === pg.types.builtins.INT8 ? Number : pg.types.getTypeParser(id, format)),
};

/** Opens a connection pool, which connects on first use and replaces broken connections. */
export function openPostgres(options: PostgresOptions, log: DatabaseLog): Database & AsyncDisposable {
  const client = {
    connectionString: options.url,
    connectionTimeoutMillis: options.connectTimeoutMs,
    query_timeout: STATEMENT_TIMEOUT_MS,
    keepAlive: true,
    application_name: 'kiln',
    types: TYPE_PARSERS,
  };
  const pool = new pg.Pool({
    ...client,
    connectionTimeoutMillis: options.poolTimeoutMs,
    // This subclass keeps `connectTimeoutMs`. The pool would otherwise pass its own timeout on to each new connection.
    Client: class extends pg.Client {
      constructor() {
        super(client);
      }
    },
    min: options.poolSize,
    max: options.maxConnections,
    // To the pool, a lifetime of 0 means no limit.
    maxLifetimeSeconds: (options.recycleMs ?? 0) / 1000,
  });
  // A broken connection fails its query or leaves the pool. Without a listener, its error event would end the process.
  pool.on('error', () => {}).on('connect', (connection) => connection.on('error', () => {}));
  const query = new Kysely<unknown>({ dialect: new PostgresDialect({ pool: withCodedErrors(pool) }) });
  const listener = new PostgresListener({ ...client, connectionString: options.notifierUrl ?? options.url }, log);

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
    async [Symbol.asyncDispose]() {
      await listener.close();
      await pool.end();
    },
  };
}

/** Adapts a pool for Kysely, so that every failure is a `KilnError` and a broken connection is not reused. */
function withCodedErrors(pool: pg.Pool): PostgresPool {
  return {
    end: () => pool.end(),
    async connect() {
      // Starting from a resolved promise also catches an error that `connect` throws synchronously.
      const connection = await Promise.resolve()
        .then(() => pool.connect())
        .catch(rethrowAsKilnError);
      let broken = false;
      const query = (text: string, values: unknown[]): Promise<pg.QueryResult> =>
        connection.query(text, values).catch((error) => {
          // The severity ERROR ends only the statement. After any other failure, the connection may be unusable.
          broken ||= !(error instanceof pg.DatabaseError) || error.severity !== 'ERROR';
          return rethrowAsKilnError(error);
        });
      // Kysely's type also has an overload for cursors, which Kiln does not use.
      return { query: query as unknown as PostgresPoolClient['query'], release: () => connection.release(broken) };
    },
  };
}

function rethrowAsKilnError(error: unknown): never {
  const state = error instanceof pg.DatabaseError ? (error.code ?? '') : '';
  const code = toStatusCode(state);
  throw new KilnError(code, `PostgreSQL: ${errorMessage(error)}`, { cause: state ? error : undefined });
}

/** Maps a SQLSTATE to a status code. Class 42 is invalid or forbidden SQL. Other failures may be temporary. */
function toStatusCode(state: string): Code {
  if (state === DISK_FULL) return Code.RESOURCE_EXHAUSTED;
  return state.startsWith('42') ? Code.INTERNAL : Code.UNAVAILABLE;
}

function isConflict(error: unknown): boolean {
  return (
    error instanceof KilnError &&
    error.cause instanceof pg.DatabaseError &&
    CONFLICT_CODES.includes(error.cause.code ?? '')
  );
}
