import type { SelectQueryBuilder } from 'kysely';
import { storable, UNSYNCED } from '../../builds/tables.ts';
import { periodically } from '../../lib/async/periodic.ts';
import { Wakeup } from '../../lib/async/wakeup.ts';
import { systemClock, withinTime } from '../../lib/clock.ts';
import { messageOf } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { backoffMs } from '../../transport/client/retry.ts';
import type { WorkflowsGround } from './ground.ts';
import type { ChoreRow, ChoreTables, Tx, WorkflowTables } from './tables.ts';
import { TryLater } from './try-later.ts';

/*
 * All background work is a row with a time at which it is due. A server holds the row while it works on it, and keeps
 * renewing that hold, so the work of one that died is taken up within seconds. It may thus be begun twice.
 */

type Table = keyof ChoreTables;

export interface Chore<Name extends Table> {
  readonly table: Name;
  /** Completes "cannot …". */
  readonly what: string;
  /** It must move the row's `due_at`, or throw. */
  perform(row: ChoreTables[Name], signal: AbortSignal): Promise<void>;
}

const AT_ONCE = 8;
const HOLD = 10 * SECOND;
const LOOK_INTERVAL = SECOND;
const LONGEST_TRY = 10 * MINUTE;
const LONGEST_PAUSE = 5 * MINUTE;

export function newChore(id: string, repo: string, dueAt: number): ChoreRow {
  return { id, repo, due_at: dueAt, held_until: 0, failures: 0, problem: '' };
}

/** Has every server look at a table as soon as the transaction commits. */
export function announce(tx: Pick<Tx, 'notify'>, table: Table): void {
  tx.notify(table);
}

/** Works through a table until disposed of, which cuts short what is in progress and leaves it due. */
export function doChores<Name extends Table>({ db, clock, log }: WorkflowsGround, chore: Chore<Name>): AsyncDisposable {
  const [stop, wakeup, working] = [new AbortController(), new Wakeup(), new Set<Promise<void>>()];
  // Only the columns that every such table has are used here.
  const table = chore.table as 'kiln_polls';
  const complain = (error: unknown): void =>
    void (stop.signal.aborted || log.warn(`cannot ${chore.what}: ${messageOf(error)}`));
  const change = (id: string, columns: Partial<ChoreRow>): Promise<unknown> =>
    db.transaction(({ query }) => query.updateTable(table).set(columns).where('id', '=', id).execute(), UNSYNCED);

  const due = (query: Tx['query']): SelectQueryBuilder<WorkflowTables, typeof table, object> =>
    query.selectFrom(table).where('due_at', '<=', clock.now()).where('held_until', '<=', clock.now());

  async function take(): Promise<ChoreRow | undefined> {
    if (!(await due(db.query).select('id').limit(1).executeTakeFirst())) return undefined;
    return db.transaction(async (tx) => {
      const row = await tx.lockFree(due(tx.query).selectAll().orderBy('due_at').limit(1)).executeTakeFirst();
      if (row)
        await tx.query
          .updateTable(table)
          .set({ held_until: clock.now() + HOLD })
          .where('id', '=', row.id)
          .execute();
      return row;
    }, UNSYNCED);
  }

  async function attempt(row: ChoreRow): Promise<Partial<ChoreRow>> {
    const renew = async (): Promise<void> => void (await change(row.id, { held_until: clock.now() + HOLD }));
    await using _renewing = periodically(renew, { clock, intervalMs: HOLD / 4, onError: complain });
    try {
      await withinTime(clock, LONGEST_TRY, stop.signal, (signal) => chore.perform(row as ChoreTables[Name], signal));
      return { failures: 0, problem: '' };
    } catch (error) {
      if (stop.signal.aborted) return {};
      complain(error);
      const dueAt = error instanceof TryLater ? error.at : clock.now() + backoffMs(row.failures + 3, LONGEST_PAUSE);
      return { failures: row.failures + 1, problem: storable(messageOf(error)), due_at: Math.ceil(dueAt) };
    }
  }

  async function work(row: ChoreRow): Promise<void> {
    await change(row.id, { ...(await attempt(row)), held_until: 0 });
  }

  const loop = (async () => {
    using _subscription = db.subscribe(table, wakeup.ring);
    while (!stop.signal.aborted) {
      const row = working.size < AT_ONCE ? await take().catch(complain) : undefined;
      if (!row) {
        await wakeup.wait(systemClock, LOOK_INTERVAL, stop.signal);
        continue;
      }
      const task: Promise<void> = work(row)
        .catch(complain)
        .finally(() => working.delete(task) && wakeup.ring());
      working.add(task);
    }
    await Promise.all(working);
  })();
  return {
    [Symbol.asyncDispose]() {
      stop.abort();
      return loop;
    },
  };
}
