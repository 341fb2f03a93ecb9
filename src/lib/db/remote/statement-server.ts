import { Code, KilnError } from '../../errors.ts';
import { formatDuration, SECOND } from '../../units.ts';
import type { SqliteConnection } from '../sqlite-connection.ts';
import type { SqliteFile } from '../sqlite-file.ts';
import type { TopicNotification } from '../topics.ts';
import type { StatementMethods, StatementRequest, StatementResult } from './messages.ts';

/** A transaction that sends no statement for this long is rolled back, since nobody else can write meanwhile. */
const IDLE_TIMEOUT = 30 * SECOND;

/**
 * Runs the statements of a `RemoteSqlite`. Its transactions take their turns with those of this thread, in order of
 * arrival. Disposal rolls back those that are open.
 */
export class StatementServer implements Disposable {
  readonly methods: StatementMethods;
  readonly #transactions = new Map<number, OpenTransaction>();

  constructor(getFile: () => Promise<SqliteFile>) {
    this.methods = {
      begin: (number) => void this.#transactions.set(number, new OpenTransaction(getFile())),
      execute: async (request) =>
        request.transaction === undefined
          ? executeAlone(await getFile(), request)
          : this.#find(request.transaction).execute(request),
      commit: async ({ transaction: number, notifications, sync = true }) => {
        const transaction = this.#find(number);
        this.#transactions.delete(number);
        await transaction.commit(notifications);
        if (sync) await (await getFile()).sync();
      },
      rollBack: (number) => {
        this.#transactions.get(number)?.rollBack(new KilnError(Code.ABORTED, 'the transaction was rolled back'));
        this.#transactions.delete(number);
      },
    };
  }

  [Symbol.dispose](): void {
    for (const number of this.#transactions.keys()) this.methods.rollBack(number);
  }

  #find(number: number): OpenTransaction {
    const transaction = this.#transactions.get(number);
    if (!transaction) throw new Error('a statement was sent after the end of its transaction');
    return transaction;
  }
}

/** A transaction that waits for its statements, until it is told to end. */
class OpenTransaction {
  /** Resolves when the transaction has the write lock. */
  readonly #started: Promise<SqliteConnection>;
  readonly #committed: Promise<void>;
  #end!: (outcome: readonly TopicNotification[] | Error) => void;
  #failure: Error | undefined;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(opening: Promise<SqliteFile>) {
    const ended = new Promise<readonly TopicNotification[] | Error>((resolve) => (this.#end = resolve));
    let start: (connection: SqliteConnection) => void;
    const started = new Promise<SqliteConnection>((resolve) => (start = resolve));
    this.#committed = opening.then((file) =>
      file.transaction(
        async ({ notify }) => {
          this.#idleTimer = setTimeout(() => this.rollBack(createIdleError()), IDLE_TIMEOUT);
          start(file.writer);
          const outcome = await ended;
          clearTimeout(this.#idleTimer);
          if (outcome instanceof Error) throw outcome;
          for (const [topic, payload] of outcome) notify(topic, payload);
        },
        { sync: false },
      ),
    );
    this.#started = Promise.race([started, this.#committed.then(() => started)]);
    // The transaction's calls report its failure.
    this.#started.catch(() => {});
  }

  async execute(request: StatementRequest): Promise<StatementResult> {
    const connection = await this.#started;
    if (this.#failure) throw this.#failure;
    try {
      return executeStatement(connection, request);
    } catch (thrown) {
      const error = KilnError.from(connection.explain(thrown));
      // After a full disk or an I/O error, SQLite has rolled back, and a further statement would commit by itself.
      if (!connection.isInTransaction) this.rollBack(error);
      throw error;
    } finally {
      // The time of a slow statement, such as a migration's, is not idle time.
      this.#idleTimer?.refresh();
    }
  }

  commit(notifications: readonly TopicNotification[]): Promise<void> {
    this.#end(notifications);
    return this.#committed;
  }

  rollBack(reason: Error): void {
    this.#failure ??= reason;
    this.#end(reason);
  }
}

/** A statement that writes gets a transaction, or it would block this thread while another holds the write lock. */
function executeAlone(file: SqliteFile, request: StatementRequest): Promise<StatementResult> | StatementResult {
  if (!/^\s*(insert|update|delete)\b/i.test(request.text)) return executeStatement(file.getReader(), request);
  return file.transaction(async () => executeStatement(file.writer, request));
}

function executeStatement(connection: SqliteConnection, { text, parameters }: StatementRequest): StatementResult {
  const statement = connection.prepare(text);
  if (statement.reader) return { rows: statement.all(parameters) };
  return { rows: [], numAffectedRows: BigInt(statement.run(parameters).changes) };
}

function createIdleError(): KilnError {
  return new KilnError(Code.UNAVAILABLE, `a transaction was idle for ${formatDuration(IDLE_TIMEOUT)}; try again`);
}
