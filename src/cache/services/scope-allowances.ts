import { LRUCache } from 'lru-cache';
import type { Counter } from 'prom-client';
import type { Clock } from '../../lib/clock.ts';
import { DailyAllowances } from '../../lib/daily-allowances.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { Telemetry } from '../../lib/telemetry/telemetry.ts';
import { formatSize, HOUR, KiB } from '../../lib/units.ts';
import type { Scope } from '../../protocol/scope.ts';

/** Every blob and result takes an entry in the store's index, so a small one counts as this large. */
const MIN_CHARGE = KiB;
const MAX_WARNED_SCOPES = 1000;

/**
 * Bounds how fast each cache scope may add to the store, and so how fast it can evict what others stored. An allowance
 * refills evenly over a day. Each server process counts for itself, from its start.
 */
export class ScopeAllowances {
  readonly #bytesPerDay: number;
  readonly #clock: Clock;
  readonly #log: Logger;
  readonly #refusals: Counter;
  readonly #allowances: DailyAllowances;
  readonly #warnedAt = new LRUCache<Scope, number>({ max: MAX_WARNED_SCOPES });

  constructor(bytesPerDay: number, clock: Clock, { log, metrics }: Telemetry) {
    this.#bytesPerDay = bytesPerDay;
    this.#allowances = new DailyAllowances({ bytesPerDay, minCharge: MIN_CHARGE }, clock);
    this.#clock = clock;
    this.#log = log;
    this.#refusals = metrics.counter({
      name: 'kiln_scope_refusals_total',
      help: 'Writes, executions and downloads that were refused because their cache scope had used up its allowance.',
    });
  }

  /** Charges a write that is about to be made. Throws PERMISSION_DENIED, and charges nothing, if it does not fit. */
  spend(scope: Scope, bytes: number): void {
    this.assertRoom(scope, bytes);
    this.charge(scope, bytes);
  }

  /** Throws PERMISSION_DENIED unless `bytes` fit. Work whose size is not yet known passes none. */
  assertRoom(scope: Scope, bytes = 0): void {
    if (this.#allowances.hasRoom(scope, bytes)) return;
    const problem =
      `the cache scope ${quote(scope)} may store only ${formatSize(this.#bytesPerDay)} a day, and has too little of ` +
      'that left (raise it with --limit scope-bytes=SIZE)';
    this.#refusals.inc();
    const now = this.#clock.now();
    if (now >= (this.#warnedAt.get(scope) ?? Number.NEGATIVE_INFINITY) + HOUR) {
      this.#warnedAt.set(scope, now);
      this.#log.warn(problem);
    }
    // Bazel would retry RESOURCE_EXHAUSTED, and slow the build down for nothing.
    throw new KilnError(Code.PERMISSION_DENIED, problem);
  }

  /** Charges what has already been stored. The scope may go into debt. */
  charge(scope: Scope, bytes: number): void {
    this.#allowances.charge(scope, bytes);
  }

  /** Gives back the charge for a write that failed. */
  refund(scope: Scope, bytes: number): void {
    this.#allowances.refund(scope, bytes);
  }
}
