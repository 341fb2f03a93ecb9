import type { ColumnDataType, Expression, Kysely } from 'kysely';
import type { TopicListener } from './topics.ts';

/** A Kysely select query, which can be made to lock the rows that it reads. */
interface Lockable<Query> {
  forUpdate(): Query & { skipLocked(): Query };
}

/** An open transaction. On SQLite it has the whole database to itself, so the lock methods do nothing there. */
export interface Transaction<Tables> {
  readonly kind: 'sqlite' | 'postgres';
  readonly query: Kysely<Tables>;
  /** Runs a statement that is already compiled, and returns its rows. `prepareQuery` uses this. */
  execute(text: string, parameters: readonly unknown[]): Promise<unknown[]>;
  /** Notifies the topic's subscribers when the transaction commits. */
  notify(topic: string, payload?: string): void;
  /** Runs `effect` once the transaction has committed, and never if it is rolled back. `effect` must not throw. */
  afterCommit(effect: () => void): void;

  /** Adds `FOR UPDATE` to a select. A transaction must read this way any row that it is going to change. */
  lock<Query extends Lockable<Query>>(select: Query): Query;
  /** Adds `FOR UPDATE SKIP LOCKED` to a select, so that it leaves out the rows that another transaction has locked. */
  lockSkippingLocked<Query extends Lockable<Query>>(select: Query): Query;
  /** Takes an advisory lock on `name` until the transaction ends. Use it to guard a row that does not exist yet. */
  lockName(name: string): Promise<void>;
}

export interface TransactionOptions {
  /**
   * Whether to wait until the commit is on disk, which is the default. A commit that is not synced survives a crash of
   * Kiln, but not a crash of PostgreSQL or of the machine.
   */
  sync?: boolean;
}

/** Receives the messages about a lost and a restored connection. */
export type DatabaseLog = Record<'info' | 'warn', (message: string) => void>;

/** The column types that differ between SQLite and PostgreSQL, for use in migrations. */
export interface SqlDialect {
  readonly name: 'sqlite' | 'postgres';
  readonly bytes: ColumnDataType;
  /** A text type that sorts by bytes, whatever the database's locale. */
  readonly text: ColumnDataType | Expression<unknown>;
}

export const SQLITE_DIALECT: SqlDialect = { name: 'sqlite', bytes: 'blob', text: 'text' };

/** A SQL database with notifications. Queries must use only the SQL that both SQLite and PostgreSQL understand. */
export interface Database<Tables = unknown> {
  readonly dialect: SqlDialect;
  /** Builds reads outside a transaction. Inside one, use `Transaction.query`. */
  readonly query: Kysely<Tables>;

  /**
   * Runs `work` in a transaction, and rolls back if it throws. After a conflict with another transaction, `work` is run
   * again, so any effect outside the database belongs in `Transaction.afterCommit`.
   */
  transaction<T>(work: (tx: Transaction<Tables>) => Promise<T>, options?: TransactionOptions): Promise<T>;

  /**
   * Listens to a topic. The listener is also called, with an empty payload, when notifications may have been missed.
   */
  subscribe(topic: string, listener: TopicListener): Disposable;

  /** Counts the times that the connections have moved to a server which may lack the latest commits. */
  readonly countFailovers?: () => number;
}
