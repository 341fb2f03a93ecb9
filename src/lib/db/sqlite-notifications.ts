import { tryOrError } from '../results.ts';
import type { SqliteConnection } from './sqlite-connection.ts';
import { type TopicListener, type TopicNotification, Topics } from './topics.ts';

/** SQLite does not tell a connection of another's commits, so each connection polls for them at this interval. */
const POLL_MS = 100;
/** A connection that falls this many commits behind may have to tell all of its listeners to check their state. */
const KEPT_COMMITS = 250;

const CREATE_TABLE = 'create table if not exists kiln_notifications (id integer primary key, notifications text)';

interface CommitRow {
  readonly id: number;
  /** The commit's notifications, as JSON. */
  readonly notifications: string;
}

/**
 * Carries notifications between the connections to one SQLite file, as PostgreSQL's NOTIFY does. A commit that has any
 * adds a row to the table `kiln_notifications`, which the other connections poll. The table holds nothing durable.
 */
export class SqliteNotifications implements Disposable {
  readonly #connection: SqliteConnection;
  readonly #topics = new Topics();
  readonly #timer = setInterval(() => this.#poll(), POLL_MS).unref();
  /** The id of the last row that has been read or written here. It is undefined if that is not known. */
  #lastId: number | undefined;
  /** The id of the row that the commit in progress adds. */
  #recordedId = 0;
  #dataVersion: unknown;

  constructor(connection: SqliteConnection) {
    this.#connection = connection;
    this.#poll();
  }

  subscribe(topic: string, listener: TopicListener): Disposable {
    return this.#topics.subscribe(topic, listener);
  }

  /** Stores a commit's notifications for the other connections. Call it inside the transaction. */
  record(notifications: readonly TopicNotification[]): void {
    if (notifications.length === 0) return;
    const connection = this.#connection;
    if (!this.#lastId) connection.execute(CREATE_TABLE);
    const insert = connection.prepare('insert into kiln_notifications (notifications) values (?)');
    this.#recordedId = Number(insert.run([JSON.stringify(notifications)]).lastInsertRowid);
    if (this.#recordedId % KEPT_COMMITS > 0) return;
    connection.execute('delete from kiln_notifications where id <= ?', [this.#recordedId - KEPT_COMMITS]);
  }

  /** Delivers the notifications that were last recorded to this connection's listeners. Call it after the commit. */
  publish(notifications: readonly TopicNotification[]): void {
    if (notifications.length === 0) return;
    // If another connection has added a row since the last poll, the next poll delivers these a second time.
    if (this.#lastId === this.#recordedId - 1) this.#lastId = this.#recordedId;
    this.#deliver(notifications);
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
  }

  #poll(): void {
    if (this.#connection.isInTransaction) return;
    const outcome = tryOrError(() => this.#readNewCommits());
    if (!(outcome instanceof Error)) return;
    this.#lastId = undefined;
    this.#dataVersion = undefined;
    this.#topics.publishToAll();
  }

  #readNewCommits(): void {
    const connection = this.#connection;
    connection.refresh();
    const before = this.#dataVersion;
    this.#dataVersion = connection.dataVersion();
    if (this.#dataVersion === before) return;
    const lastId = this.#lastId;
    const newestId = this.#readNewestId();
    this.#lastId = newestId;
    if (newestId === lastId || this.#topics.isEmpty) return;
    const select = connection.prepare('select * from kiln_notifications where id > ? and id <= ? order by id');
    const rows = lastId === undefined ? [] : (select.all([lastId, newestId]) as CommitRow[]);
    if (lastId === undefined || rows[0]?.id !== lastId + 1) this.#topics.publishToAll();
    else for (const { notifications } of rows) this.#deliver(JSON.parse(notifications));
  }

  #readNewestId(): number {
    const connection = this.#connection;
    if (connection.execute("select 1 from sqlite_schema where name = 'kiln_notifications'").length === 0) return 0;
    const [row] = connection.execute('select max(id) as id from kiln_notifications') as [CommitRow];
    return row.id ?? 0;
  }

  #deliver(notifications: readonly TopicNotification[]): void {
    for (const [topic, payload] of notifications) this.#topics.publish(topic, payload);
  }
}
