import type { TransactionOptions } from '../database.ts';
import type { TopicNotification } from '../topics.ts';

/* The calls by which a `RemoteSqlite` runs statements on a SQLite file that another thread has open. */

export interface StatementRequest {
  /** A number that the caller chooses for each transaction. A statement without one runs on its own. */
  readonly transaction?: number;
  readonly text: string;
  readonly parameters: readonly unknown[];
}

/** This has the fields of Kysely's `QueryResult`. */
export interface StatementResult {
  readonly rows: unknown[];
  readonly numAffectedRows?: bigint;
}

export interface CommitRequest extends TransactionOptions {
  readonly transaction: number;
  readonly notifications: readonly TopicNotification[];
}

export type StatementMethods = {
  /** Queues a transaction for the write lock. This has no reply; if it fails, so do the transaction's other calls. */
  begin(transaction: number): void;
  execute(request: StatementRequest): Promise<StatementResult>;
  commit(request: CommitRequest): Promise<void>;
  /** This has no reply. */
  rollBack(transaction: number): void;
};
