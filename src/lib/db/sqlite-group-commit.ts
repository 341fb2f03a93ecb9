import { setImmediate } from 'node:timers/promises';
import type { Transaction } from './database.ts';
import type { SqliteConnection } from './sqlite-connection.ts';
import type { SqliteNotifications } from './sqlite-notifications.ts';
import type { TopicNotification } from './topics.ts';

/** A transaction without a query builder. Its statements run on the connection that it was started on. */
export type SqliteTransaction = Omit<Transaction<unknown>, 'query'>;

export interface GroupCommitOptions {
  readonly connection: SqliteConnection;
  /** Keeps reads off `connection` while `work` runs. It is not needed if they have a connection of their own. */
  readonly holdConnection?: (work: () => Promise<void>) => Promise<void>;
  readonly notifications: SqliteNotifications;
}

interface WaitingTransaction {
  readonly work: (tx: SqliteTransaction) => Promise<unknown>;
  readonly resolve: (result: unknown) => void;
  readonly reject: (error: unknown) => void;
}

/** The transactions that share one commit. */
interface Group {
  readonly members: WaitingTransaction[];
  readonly notifications: TopicNotification[];
  /** What to do after the commit, which includes settling each member's promise. */
  readonly effects: (() => void)[];
}

/** A group takes no more transactions after this long, so that other connections soon get the write lock. */
const MAX_GROUP_MS = 5;

/** Row and name locks are not needed, because a transaction holds the write lock of the whole database. */
export const NO_LOCKS: Pick<Transaction<unknown>, 'lock' | 'lockSkippingLocked' | 'lockName'> = {
  lock: (select) => select,
  lockSkippingLocked: (select) => select,
  lockName: async () => {},
};

/**
 * Runs a SQLite connection's write transactions in order, and commits those that are waiting together. A commit writes
 * every page that has changed, which costs more than a small transaction's statements do. Each transaction runs in a
 * savepoint, so one that throws does not affect the others.
 */
export class SqliteGroupCommit {
  readonly #options: GroupCommitOptions;
  readonly #waiting: WaitingTransaction[] = [];
  #isRunning = false;

  constructor(options: GroupCommitOptions) {
    this.#options = options;
  }

  run<T>(work: (tx: SqliteTransaction) => Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      this.#waiting.push({ work, resolve: (result) => resolve(result as T), reject });
      if (!this.#isRunning) void this.#runWaiting();
    });
  }

  async #runWaiting(): Promise<void> {
    const { connection, holdConnection = (work) => work(), notifications } = this.#options;
    this.#isRunning = true;
    while (this.#waiting.length > 0) {
      const group: Group = { members: this.#waiting.splice(0, 1), notifications: [], effects: [] };
      try {
        await holdConnection(() => this.#commitGroup(group));
        notifications.publish(group.notifications);
        for (const effect of group.effects) effect();
      } catch (error) {
        for (const { reject } of group.members) reject(connection.explain(error));
      }
      if (this.#waiting.length > 0) await setImmediate();
    }
    this.#isRunning = false;
  }

  async #commitGroup(group: Group): Promise<void> {
    const { connection, notifications } = this.#options;
    await connection.beginWriting();
    try {
      const deadline = performance.now() + MAX_GROUP_MS;
      // The iterator also visits the members that the loop adds.
      for (const member of group.members) {
        await this.#runInSavepoint(member, group);
        if (performance.now() < deadline) group.members.push(...this.#waiting.splice(0, 1));
      }
      notifications.record(group.notifications);
      connection.execute('commit');
    } finally {
      // After a full disk or an I/O error, SQLite has already rolled back.
      if (connection.isInTransaction) connection.execute('rollback');
    }
  }

  async #runInSavepoint(member: WaitingTransaction, group: Group): Promise<void> {
    const { connection } = this.#options;
    const { notifications, effects } = group;
    const before = { notifications: notifications.length, effects: effects.length };
    connection.execute('savepoint member');
    try {
      const result = await member.work({
        kind: 'sqlite',
        execute: async (text, parameters) => connection.execute(text, parameters),
        notify: (topic, payload = '') => void notifications.push([topic, payload]),
        afterCommit: (effect) => void effects.push(effect),
        ...NO_LOCKS,
      });
      effects.push(() => member.resolve(result));
    } catch (error) {
      // If SQLite has rolled back the whole group, every member fails.
      if (!connection.isInTransaction) throw error;
      connection.execute('rollback to member');
      notifications.length = before.notifications;
      effects.length = before.effects;
      effects.push(() => member.reject(connection.explain(error)));
    }
    connection.execute('release member');
  }
}
