import type { Transaction } from '../../../lib/db/database.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import { type ExecutionTables, IS_QUEUED } from '../tables.ts';

const RECOUNT_INTERVAL = SECOND;
/** While the queue is full, it is also recounted as often as costs this many rows for each refusal. */
const ROWS_PER_REFUSAL = 100;

/**
 * Enforces the limit `queue-length` without counting the queue for each request. It follows this process's changes, and
 * recounts once a second, which takes in other processes' changes and any that were rolled back.
 */
export class QueueLength {
  readonly #pool: string;
  readonly #limit: number;
  /** The jobs that this process has ever queued, less those that it has taken out. */
  #netChange = 0;
  /** The last count, less `#netChange` as it was when that count began. */
  #offset = 0;
  #countedAt = Number.NEGATIVE_INFINITY;
  #refusalsSinceCount = 0;

  constructor(pool: string, limit: number) {
    this.#pool = pool;
    this.#limit = limit;
  }

  /** Counts a new job. Throws RESOURCE_EXHAUSTED if the queue is full. */
  async reserve(tx: Transaction<ExecutionTables>, now: number): Promise<void> {
    if (this.#isFull) this.#refusalsSinceCount++;
    if (now - this.#countedAt >= RECOUNT_INTERVAL || this.#refusalsSinceCount * ROWS_PER_REFUSAL >= this.#limit) {
      this.#countedAt = now;
      this.#refusalsSinceCount = 0;
      const before = this.#netChange;
      this.#offset = (await countQueued(tx, this.#pool)) - before;
    }
    if (this.#isFull) {
      throw new KilnError(
        Code.RESOURCE_EXHAUSTED,
        `the queue is full: ${this.#limit} actions are queued, which is the limit ` +
          '(raise it with --limit queue-length=COUNT)',
      );
    }
    this.#netChange++;
  }

  /** Counts a job that returns to the queue or leaves it, if `tx` commits. */
  adjust(tx: Transaction<ExecutionTables>, change: 1 | -1): void {
    tx.afterCommit(() => {
      this.#netChange += change;
    });
  }

  get #isFull(): boolean {
    return this.#offset + this.#netChange >= this.#limit;
  }
}

export async function countQueued(tx: Pick<Transaction<ExecutionTables>, 'query'>, pool: string): Promise<number> {
  const { count } = await tx.query
    .selectFrom('kiln_jobs')
    .select(({ fn }) => fn.countAll().as('count'))
    .where(IS_QUEUED)
    .where('pool', '=', pool)
    .executeTakeFirstOrThrow();
  return Number(count);
}
