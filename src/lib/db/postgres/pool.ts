import type { PostgresPool, PostgresPoolClient } from 'kysely';
import pg from 'pg';
import { Code, errorMessage, KilnError } from '../../errors.ts';
import type { PostgresNode } from './node.ts';
import type { PostgresPrimary } from './primary.ts';

export interface PoolOptions {
  /** How many connections are kept open when idle. */
  readonly poolSize: number;
  readonly maxConnections: number;
  /** The time allowed for getting a connection when all of the pool's are in use. */
  readonly poolTimeoutMs: number;
  /** The age at which a connection is closed and replaced. */
  readonly recycleMs?: number;
}

type NodeClient = pg.Client & { readonly node: PostgresNode };

const DISK_FULL = '53100';

/**
 * Creates a pool for Kysely whose connections are all to the current primary. Every failure is a `KilnError`, and a
 * broken connection is not reused.
 */
export function createPrimaryPool(primary: PostgresPrimary, options: PoolOptions): PostgresPool {
  const pool = new pg.Pool({
    connectionTimeoutMillis: options.poolTimeoutMs,
    // The pool would give each client the pool's own settings. This subclass takes those of the primary instead.
    Client: class extends pg.Client {
      readonly node = primary.latest;
      constructor() {
        super(primary.latest.host.config);
        this.node.adopt(this);
      }
    },
    onConnect: (client) => (client as NodeClient).node.verify(client as NodeClient),
    min: options.poolSize,
    max: options.maxConnections,
    // To the pool, a lifetime of 0 means no limit.
    maxLifetimeSeconds: (options.recycleMs ?? 0) / 1000,
  });
  // An idle connection that breaks leaves the pool. Without a listener, this event would end the process.
  pool.on('error', () => {});
  return {
    end: () => pool.end(),
    async connect() {
      const connection = await primary.withPrimary(() => pool.connect()).catch(rethrowAsKilnError);
      const client = connection as unknown as NodeClient;
      let breakage: unknown;
      const query = async (text: string, values: unknown[]): Promise<pg.QueryResult> => {
        // A rollback on a broken connection would only wait for its own timeout, and hide the first error.
        if (breakage) rethrowAsKilnError(breakage);
        return client.node.query(client, text, values).catch((error) => {
          // The severity ERROR ends only the statement. After any other failure, the connection may be unusable.
          if (!(error instanceof pg.DatabaseError) || error.severity !== 'ERROR') breakage = error;
          return rethrowAsKilnError(error);
        });
      };
      return {
        // Kysely's type also has an overload for cursors, which Kiln does not use.
        query: query as unknown as PostgresPoolClient['query'],
        release: () => connection.release(breakage !== undefined || client.node.isLost),
      };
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
