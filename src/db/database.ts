import type { ColumnDataType, Kysely } from 'kysely';

export interface Transaction<Tables> {
  readonly query: Kysely<Tables>;
  /** Tells the topic's subscribers, once the transaction has committed. */
  notify(topic: string, payload?: string): void;
}

export interface TransactionOptions {
  /** False skips the wait for the disk. The commit then survives a crash of the process, but not of the machine. */
  sync?: boolean;
}

/** What differs between databases, for those who define tables. */
export interface Dialect {
  readonly bytes: ColumnDataType;
}

/** A SQL database with notifications. Code that uses one keeps to what SQLite and PostgreSQL both understand. */
export interface Database<Tables = unknown> {
  readonly dialect: Dialect;
  /** For reads. Inside a transaction, use the transaction's. */
  readonly query: Kysely<Tables>;

  /** Runs `work` as if no other transaction ran beside it, and rolls back if it throws. */
  transaction<T>(work: (tx: Transaction<Tables>) => Promise<T>, options?: TransactionOptions): Promise<T>;

  subscribe(topic: string, listener: (payload: string) => void): Disposable;
}
