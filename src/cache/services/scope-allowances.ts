import { LRUCache } from 'lru-cache';
import type { Counter } from 'prom-client';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { Telemetry } from '../../lib/telemetry/telemetry.ts';
import { DAY, formatSize, HOUR, KiB } from '../../lib/units.ts';
import type { Scope } from '../../protocol/scope.ts';

interface Account {
  /** When the allowance will be whole again. */
  refilledAt: number;
  warnedAt: number;
}

/** Every blob and result takes an entry in the store's index, so a small one counts as this large. */
const MIN_CHARGE = KiB;
const MAX_TRACKED_SCOPES = 100_000;

/**
 * Bounds how fast each cache scope may add to the store, and so how fast it can evict what others stored. An allowance
 * refills evenly over a day. Each server process counts for itself, from its start.
 */
export class ScopeAllowances {
  readonly #bytesPerDay: number;
  readonly #clock: Clock;
  readonly #log: Logger;
  readonly #refusals: Counter;
  readonly #accounts = new LRUCache<Scope, Account>({ maxSize: MAX_TRACKED_SCOPES, sizeCalculation: () => 1 });

  constructor(bytesPerDay: number, clock: Clock, { log, metrics }: Telemetry) {
    this.#bytesPerDay = bytesPerDay;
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
    const account = this.#getAccount(scope);
    const now = this.#clock.now();
    if (account.refilledAt + this.#getRefillTime(bytes) <= now + DAY) return;
    const problem =
      `the cache scope ${quote(scope)} may store only ${formatSize(this.#bytesPerDay)} a day, and has too little of ` +
      'that left (raise it with --limit scope-bytes=SIZE)';
    this.#refusals.inc();
    if (now >= account.warnedAt + HOUR) {
      account.warnedAt = now;
      this.#log.warn(problem);
    }
    // Bazel would retry RESOURCE_EXHAUSTED, and slow the build down for nothing.
    throw new KilnError(Code.PERMISSION_DENIED, problem);
  }

  /** Charges what has already been stored. The scope may go into debt. */
  charge(scope: Scope, bytes: number): void {
    this.#getAccount(scope).refilledAt += this.#getRefillTime(bytes);
  }

  /** Gives back the charge for a write that failed. */
  refund(scope: Scope, bytes: number): void {
    this.#getAccount(scope).refilledAt -= this.#getRefillTime(bytes);
  }

  #getRefillTime(bytes: number): number {
    return (Math.max(bytes, MIN_CHARGE) / this.#bytesPerDay) * DAY;
  }

  #getAccount(scope: Scope): Account {
    const account = this.#accounts.get(scope) ?? { refilledAt: 0, warnedAt: Number.NEGATIVE_INFINITY };
    account.refilledAt = Math.max(account.refilledAt, this.#clock.now());
    this.#accounts.set(scope, account);
    return account;
  }
}
