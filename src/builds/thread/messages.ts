import type { DatabaseLog } from '../../lib/db/database.ts';
import type { DatabaseLocation } from '../../lib/db/location.ts';
import type { StatementMethods } from '../../lib/db/remote/messages.ts';
import type { SqliteSpace } from '../../lib/db/sqlite-space.ts';
import type { BuildLimits } from '../deps.ts';
import type { JournalMethods } from '../requests/journal-calls.ts';

/* The calls between a `BuildsThread` and its threads. */

export interface BuildsThreadSetup {
  readonly location: DatabaseLocation;
  readonly limits: BuildLimits;
}

export interface BuildsJobRequest {
  readonly id: number;
  readonly name: string;
  readonly input: unknown;
  /** The time by the server's clock. */
  readonly now: number;
}

export type BuildsThreadMethods = StatementMethods & {
  /** Sets the port up, and has no reply. The database is opened by the first call that needs it. */
  open(setup: BuildsThreadSetup): void;
  run(request: BuildsJobRequest, signal: AbortSignal): Promise<unknown>;
  /** Shrinks the database's file. This is for SQLite only. */
  releaseFreePages(input: undefined, signal: AbortSignal): Promise<SqliteSpace>;
  close(): Promise<void>;
};

/** The threads call these on the serving thread. */
export type BuildsThreadCallbacks = JournalMethods & {
  /** Tells whether the caller of a job may see an instance. */
  canSee(question: { job: number; instance: string }): boolean;
  /** Charges memory to the call that a job serves. Throws RESOURCE_EXHAUSTED if it cannot be spared. */
  reserve(request: { job: number; bytes: number }): void;
  /** Passes on a notification from the SQLite file. This has no reply. */
  notification(notification: { topic: string; payload: string }): void;
  /** Writes to the server's log. This has no reply. */
  log(entry: { level: keyof DatabaseLog; message: string }): void;
};
