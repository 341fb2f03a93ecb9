import { sql } from 'kysely';
import type { Clock } from '../../../lib/clock.ts';
import { containsText } from '../../../lib/db/contains-text.ts';
import type { Database, Transaction } from '../../../lib/db/database.ts';
import { Topics } from '../../../lib/db/topics.ts';
import { quote } from '../../../lib/errors.ts';
import { DAY } from '../../../lib/units.ts';
import { unauthenticated } from '../identity.ts';
import type { Session, SessionRow, SessionTables, SignInRow } from './tables.ts';

/** The row of a session that is over is kept this long, so that its holder can be told why. */
export const ENDED_SESSION_RETENTION = 14 * DAY;

const TOPIC = 'sessions';
/** Each new session removes at most this many old rows, which is enough to outpace their growth. */
const MAX_PRUNED_ROWS = 500;
const SHOWN_COLUMNS = [
  'id',
  'kind',
  'method',
  'caller',
  'role',
  'scope',
  'client',
  'address',
  'created_at',
  'used_at',
  'expires_at',
] as const;

/** Selects the sessions in which a column has a value. */
export type SessionSelector = readonly [column: 'id' | 'caller' | 'sign_in', value: string];

type Tx = Transaction<SessionTables>;

/** The tables of sessions. It bounds them, and tells every process that shares the database when a session ends. */
export class SessionStore {
  readonly #db: Database<SessionTables>;
  readonly #clock: Clock;
  readonly #maxPerCaller: number;
  /** The database's notification may come after the commit returns, and this process must not wait for it. */
  readonly #localTopics = new Topics();

  constructor(db: Database<SessionTables>, clock: Clock, maxPerCaller: number) {
    this.#db = db;
    this.#clock = clock;
    this.#maxPerCaller = maxPerCaller;
  }

  find(id: string): Promise<SessionRow | undefined> {
    return this.#db.query.selectFrom('kiln_user_sessions').selectAll().where('id', '=', id).executeTakeFirst();
  }

  /** Returns those of `ids` whose sessions have not been ended. */
  async filterUnended(ids: readonly string[]): Promise<string[]> {
    if (ids.length === 0) return [];
    const rows = await this.#db.query
      .selectFrom('kiln_user_sessions')
      .select('id')
      .where('id', 'in', ids)
      .where('end_reason', 'is', null)
      .execute();
    return rows.map(({ id }) => id);
  }

  findSignIn(id: string): Promise<SignInRow | undefined> {
    return this.#db.query.selectFrom('kiln_sign_ins').selectAll().where('id', '=', id).executeTakeFirst();
  }

  /**
   * Lists the sessions that are not over, newest first. `search` is a part of a caller's name, and
   * `after` is the last session of the previous page.
   */
  list(options: {
    caller?: string;
    search?: string;
    after?: Pick<Session, 'created_at' | 'id'>;
    limit: number;
  }): Promise<Session[]> {
    const { caller, search, after, limit } = options;
    let select = this.#db.query
      .selectFrom('kiln_user_sessions')
      .select(SHOWN_COLUMNS)
      .where('end_reason', 'is', null)
      .where('expires_at', '>', this.#clock.now());
    if (caller) select = select.where('caller', '=', caller);
    if (search) select = select.where(containsText(sql.ref('caller'), search.trim()));
    if (after) {
      select = select.where((eb) => eb(eb.refTuple('created_at', 'id'), '<', eb.tuple(after.created_at, after.id)));
    }
    return select.orderBy('created_at', 'desc').orderBy('id', 'desc').limit(limit).execute();
  }

  /** Stores a sign-in with its first session. */
  addSignIn(signIn: SignInRow, session: SessionRow): Promise<void> {
    return this.#write(async (tx) => {
      await tx.query.insertInto('kiln_sign_ins').values(signIn).execute();
      await this.#insert(tx, session);
    });
  }

  /** Adds a session to the sign-in of `approverId`. Throws if that session has ended, or this one exists already. */
  addApproved(approverId: string, session: SessionRow): Promise<void> {
    return this.#write(async (tx) => {
      const found = await tx.query
        .selectFrom('kiln_user_sessions')
        .select(['id', 'end_reason'])
        .where('id', 'in', [approverId, session.id])
        .execute();
      if (found.some(({ id }) => id === session.id)) throw unauthenticated('this approval has been used already');
      if (found[0]?.end_reason !== null) throw unauthenticated('the session that approved this login has ended');
      await this.#insert(tx, session);
    });
  }

  /** Ends the selected sessions that are not over yet, and returns them. */
  end(selector: SessionSelector, reason: string): Promise<Session[]> {
    return this.#write(async (tx) => {
      const ended = await this.#endIn(tx, selector, reason);
      await this.#deleteExpiredSignIns(tx);
      return ended;
    });
  }

  /** Calls `listener` with the id of a session that has ended, or with an empty string if any of them may have. */
  onEnd(listener: (id: string) => void): Disposable {
    const subscriptions = [this.#db.subscribe(TOPIC, listener), this.#localTopics.subscribe(TOPIC, listener)];
    return {
      [Symbol.dispose]: () => {
        for (const subscription of subscriptions) subscription[Symbol.dispose]();
      },
    };
  }

  async recordUse(id: string, use: Pick<Session, 'role' | 'scope' | 'used_at'>): Promise<void> {
    await this.#db.transaction(
      ({ query }) => query.updateTable('kiln_user_sessions').set(use).where('id', '=', id).execute(),
      { sync: false },
    );
  }

  /** Takes the sole right to refresh a sign-in. Returns false if its row has changed since it was read. */
  async leaseSignIn({ id, checked_at, leased_until, retry_at }: SignInRow, until: number): Promise<boolean> {
    const leased = await this.#db.transaction(
      ({ query }) =>
        query
          .updateTable('kiln_sign_ins')
          .set({ leased_until: until })
          .where((eb) => eb.and({ id, checked_at, leased_until, retry_at }))
          .returning('id')
          .execute(),
      { sync: false },
    );
    return leased.length > 0;
  }

  /** Stores the outcome of a refresh, and gives up its lease. */
  async saveSignIn({ id, data, checked_at, retry_at, problem }: SignInRow): Promise<void> {
    const changes = { data, checked_at, retry_at, problem, leased_until: 0 };
    await this.#db.transaction(({ query }) =>
      query.updateTable('kiln_sign_ins').set(changes).where('id', '=', id).execute(),
    );
  }

  /** Sessions begin and end seldom, so one lock serves to keep an approval from slipping past the end of its approver. */
  #write<T>(work: (tx: Tx) => Promise<T>): Promise<T> {
    return this.#db.transaction(async (tx) => {
      await tx.lockName('sessions');
      return work(tx);
    });
  }

  async #insert(tx: Tx, session: SessionRow): Promise<void> {
    await tx.query.insertInto('kiln_user_sessions').values(session).execute();
    await this.#updateSignInExpiry(tx, ['id', session.id]);
    await this.#enforceBound(tx, session);
    const old = tx.query
      .selectFrom('kiln_user_sessions')
      .select('id')
      .where('expires_at', '<', this.#clock.now() - ENDED_SESSION_RETENTION)
      .limit(MAX_PRUNED_ROWS);
    await tx.query.deleteFrom('kiln_user_sessions').where('id', 'in', old).execute();
    await this.#deleteExpiredSignIns(tx);
  }

  /** Leaves a caller at most `maxPerCaller` sessions, the most recently used, and as many rows of those that are over. */
  async #enforceBound(tx: Tx, { id, caller }: SessionRow): Promise<void> {
    const now = this.#clock.now();
    const others = tx.query
      .selectFrom('kiln_user_sessions')
      .select('id')
      .where('caller', '=', caller)
      .where('id', '!=', id);
    const unused = await others
      .where('expires_at', '>', now)
      .where('end_reason', 'is', null)
      .orderBy('used_at', 'desc')
      .limit(MAX_PRUNED_ROWS)
      .offset(this.#maxPerCaller - 1)
      .execute();
    const reason = `this session was ended to make room for a newer one: ${quote(caller)} may have ${this.#maxPerCaller} (raise it with --limit sign-in-sessions=COUNT)`;
    for (const session of unused) await this.#endIn(tx, ['id', session.id], reason);
    const oldest = others
      .where('expires_at', '<=', now)
      .orderBy('expires_at', 'desc')
      .limit(MAX_PRUNED_ROWS)
      .offset(this.#maxPerCaller);
    await tx.query.deleteFrom('kiln_user_sessions').where('id', 'in', oldest).execute();
  }

  async #endIn(tx: Tx, selector: SessionSelector, reason: string): Promise<Session[]> {
    const now = this.#clock.now();
    const ended = await tx.query
      .updateTable('kiln_user_sessions')
      .set({ end_reason: reason, expires_at: now, wrapped_key: new Uint8Array() })
      .where(selector[0], '=', selector[1])
      .where('end_reason', 'is', null)
      .where('expires_at', '>', now)
      .returning(SHOWN_COLUMNS)
      .execute();
    if (ended.length === 0) return ended;
    await this.#updateSignInExpiry(tx, selector);
    for (const { id } of ended) {
      tx.notify(TOPIC, id);
      tx.afterCommit(() => this.#localTopics.publish(TOPIC, id));
    }
    return ended;
  }

  async #updateSignInExpiry({ query }: Tx, [column, value]: SessionSelector): Promise<void> {
    await query
      .updateTable('kiln_sign_ins')
      .set(({ selectFrom }) => ({
        expires_at: selectFrom('kiln_user_sessions')
          .select(({ fn }) => fn.max('kiln_user_sessions.expires_at').as('last'))
          .whereRef('kiln_user_sessions.sign_in', '=', 'kiln_sign_ins.id'),
      }))
      .where('id', 'in', query.selectFrom('kiln_user_sessions').select('sign_in').where(column, '=', value))
      .execute();
  }

  async #deleteExpiredSignIns({ query }: Tx): Promise<void> {
    const expired = query.selectFrom('kiln_sign_ins').select('id').where('expires_at', '<=', this.#clock.now());
    await query.deleteFrom('kiln_sign_ins').where('id', 'in', expired.limit(MAX_PRUNED_ROWS)).execute();
  }
}
