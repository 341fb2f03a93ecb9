import { LRUCache } from 'lru-cache';
import type { Clock } from './clock.ts';
import { DAY } from './units.ts';

const MAX_ACCOUNTS = 100_000;

/** Gives each account a number of bytes that refills evenly over a day. The accounts are kept in memory only. */
export class DailyAllowances {
  readonly #bytesPerDay: number;
  readonly #minCharge: number;
  readonly #clock: Clock;
  /** For each account, the time at which its allowance will be whole again. */
  readonly #refilledAt = new LRUCache<string, number>({ maxSize: MAX_ACCOUNTS, sizeCalculation: () => 1 });

  /** Anything smaller than `minCharge` bytes counts as that large. */
  constructor({ bytesPerDay, minCharge }: { bytesPerDay: number; minCharge: number }, clock: Clock) {
    this.#bytesPerDay = bytesPerDay;
    this.#minCharge = minCharge;
    this.#clock = clock;
  }

  hasRoom(account: string, bytes: number): boolean {
    const now = this.#clock.now();
    return this.#getRefilledAt(account, now) + this.#getRefillTime(bytes) <= now + DAY;
  }

  /** Charges an account, even if that puts it into debt. */
  charge(account: string, bytes: number): void {
    this.#refilledAt.set(account, this.#getRefilledAt(account, this.#clock.now()) + this.#getRefillTime(bytes));
  }

  refund(account: string, bytes: number): void {
    this.#refilledAt.set(account, this.#getRefilledAt(account, this.#clock.now()) - this.#getRefillTime(bytes));
  }

  #getRefilledAt(account: string, now: number): number {
    return Math.max(now, this.#refilledAt.get(account) ?? 0);
  }

  #getRefillTime(bytes: number): number {
    return (Math.max(bytes, this.#minCharge) / this.#bytesPerDay) * DAY;
  }
}
