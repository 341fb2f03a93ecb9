import type { ColumnDataType, Expression, Kysely } from 'kysely';

interface Lockable<Query> {
  forUpdate(): Query & { skipLocked(): Query };
}

export interface Transaction<Tables> {
  readonly query: Kysely<Tables>;
  /** Tells the topic's subscribers, once the transaction has committed. */
  notify(topic: string, payload?: string): void;

  /** Makes a select hold its rows against other transactions. What a transaction will change, it reads this way. */
  lock<Query extends Lockable<Query>>(select: Query): Query;
  /** The same, passing over rows that another transaction holds. */
  lockSkippingLocked<Query extends Lockable<Query>>(select: Query): Query;
  /** For what has no row yet: waits until no other transaction holds this name. */
  lockName(name: string): Promise<void>;
}

export interface TransactionOptions {
  /** False skips the wait for the disk. The commit then survives a crash of Kiln, but not of PostgreSQL or the machine. */
  sync?: boolean;
}

/** What differs between databases, for those who define tables. */
export interface SqlDialect {
  readonly bytes: ColumnDataType;
  /** Text that sorts by its bytes. */
  readonly text: ColumnDataType | Expression<unknown>;
}

/** A SQL database with notifications. Code that uses one keeps to what SQLite and PostgreSQL both understand. */
export interface Database<Tables = unknown> {
  readonly dialect: SqlDialect;
  /** For reads. Inside a transaction, use the transaction's. */
  readonly query: Kysely<Tables>;

  /** Rolls back if `work` throws. After a conflict with another transaction, `work` is run again. */
  transaction<T>(work: (tx: Transaction<Tables>) => Promise<T>, options?: TransactionOptions): Promise<T>;

  /** A listener is also called, with no payload, when notifications may have been missed. */
  subscribe(topic: string, listener: (payload: string) => void): Disposable;
}
