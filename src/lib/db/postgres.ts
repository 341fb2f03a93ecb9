import { setTimeout } from 'node:timers/promises';
import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient, sql } from 'kysely';
import pg from 'pg';
import { Code, errorMessage, KilnError } from '../errors.ts';
import type { Logger } from '../telemetry/log.ts';
import type { Database, Transaction } from './database.ts';
import { NOTIFICATION_CHANNEL, PostgresListener } from './postgres-listener.ts';

export interface PostgresOptions {
  readonly url: string;
  /** For LISTEN, which a pooler in transaction mode cannot carry. */
  readonly notifierUrl?: string;
  /** Connections that are kept when idle, and the most that there may be. */
  readonly poolSize: number;
  readonly maxConnections: number;
  /** For making a connection, and for getting one when all are in use. */
  readonly connectTimeoutMs: number;
  readonly poolTimeoutMs: number;
  readonly lockTimeoutMs: number;
  readonly recycleMs?: number;
}

const STATEMENT_TIMEOUT = 120_000;
/** A deadlock, a failed serialization, and a unique key that another transaction took first. */
const CONFLICT_CODES = ['40P01', '40001', '23505'];
const MAX_ATTEMPTS = 8;

/** Every 64-bit column of Kiln's holds a safe integer. */
const TYPE_PARSERS: pg.CustomTypesConfig = {
  getTypeParser: (id, format) => (id === pg.types.builtins.INT8 ? Number : pg.types.getTypeParser(id, format)),
};

/** Connects on first use, and again whenever it must. */
export function openPostgres(options: PostgresOptions, log: Logger): Database & AsyncDisposable {
  const client = {
    connectionString: options.url,
    connectionTimeoutMillis: options.connectTimeoutMs,
    query_timeout: STATEMENT_TIMEOUT,
    keepAlive: true,
    application_name: 'kiln',
    types: TYPE_PARSERS,
  };
  const pool = new pg.Pool({
    ...client,
    connectionTimeoutMillis: options.poolTimeoutMs,
    // The pool would give its own timeout to the connections that it makes.
    Client: class extends pg.Client {
      constructor() {
        super(client);
      }
    },
    min: options.poolSize,
    max: options.maxConnections,
    maxLifetimeSeconds: (options.recycleMs ?? 0) / 1000,
  });
  // A connection that breaks fails its query or leaves the pool. Unheard, the event would end the process.
  pool.on('error', () => {}).on('connect', (connection) => connection.on('error', () => {}));
  const query = new Kysely<unknown>({ dialect: new PostgresDialect({ pool: withCodedErrors(pool) }) });
  const listener = new PostgresListener({ ...client, connectionString: options.notifierUrl ?? options.url }, log);

  async function runTransaction<T>(work: (tx: Transaction<unknown>) => Promise<T>, sync: boolean): Promise<T> {
    return query.transaction().execute(async (tx) => {
      const notifications = new Set<string>();
      // Set for each transaction and not each connection, so that they hold behind a pooler too.
      await sql`select set_config('lock_timeout', ${String(options.lockTimeoutMs)}, true),
        set_config('idle_in_transaction_session_timeout', ${String(STATEMENT_TIMEOUT)}, true),
        set_config('synchronous_commit', ${sync ? sql`current_setting('synchronous_commit')` : 'off'}, true)`.execute(
        tx,
      );
      const result = await work({
        query: tx,
        notify: (topic, payload = '') => void notifications.add(JSON.stringify([topic, payload])),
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
  }

  return {
    dialect: { bytes: 'bytea', text: sql`text collate "C"` },
    query,
    async transaction(work, { sync = true } = {}) {
      for (let tries = 1; ; tries++) {
        try {
          return await runTransaction(work, sync);
        } catch (error) {
          if (!isConflict(error) || tries === MAX_ATTEMPTS) throw error;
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

function withCodedErrors(pool: pg.Pool): PostgresPool {
  return {
    end: () => pool.end(),
    async connect() {
      const connection = await Promise.resolve()
        .then(() => pool.connect())
        .catch(rethrowAsKilnError);
      let broken = false;
      const query = (text: string, values: unknown[]): Promise<pg.QueryResult> =>
        connection.query(text, values).catch((error) => {
          broken ||= !(error instanceof pg.DatabaseError) || error.severity !== 'ERROR';
          return rethrowAsKilnError(error);
        });
      // Kysely's type also has an overload for cursors, which Kiln does not use.
      return { query: query as unknown as PostgresPoolClient['query'], release: () => connection.release(broken) };
    },
  };
}

/** Only SQL that PostgreSQL rejects (class 42) is a fault of Kiln's. The rest may pass. */
function rethrowAsKilnError(error: unknown): never {
  const state = error instanceof pg.DatabaseError ? (error.code ?? '') : '';
  const code = state === '53100' ? Code.RESOURCE_EXHAUSTED : state.startsWith('42') ? Code.INTERNAL : Code.UNAVAILABLE;
  throw new KilnError(code, `PostgreSQL: ${errorMessage(error)}`, { cause: state ? error : undefined });
}

function isConflict(error: unknown): boolean {
  return (
    error instanceof KilnError &&
    error.cause instanceof pg.DatabaseError &&
    CONFLICT_CODES.includes(error.cause.code ?? '')
  );
}
