import { SECOND } from '../../../lib/units.ts';
import type { DiskMeter, DiskUsage } from './disk-meter.ts';

/** How long one poll of a monitor may spend on scanning its directory. */
export interface ScanBudget {
  readonly urgentMs: number;
  readonly routineMs: number;
}

/** Routine scans of one directory take at most this fraction of the time. */
const DUTY_CYCLE = 1 / 100;
const MIN_INTERVAL = SECOND;
/** A scan at an action's end is cut short after this long, since it blocks the worker. */
const FINAL_SCAN_MS = 200;

/** Decides when a `DiskMeter` scans: now and then as a routine, and at once when the disk loses much free space. */
export class ScanPacer {
  /** Whether the scan in progress began because the disk has lost much of its free space. */
  isUrgent = false;
  readonly #meter: DiskMeter;
  readonly #getConsumed: () => DiskUsage;
  /** When the last scan began, and what had been consumed by then. */
  #scanned: DiskUsage & { readonly at: number };

  /** `getConsumed` returns how much of the disk's free space anyone has consumed so far. */
  constructor(meter: DiskMeter, getConsumed: () => DiskUsage) {
    this.#meter = meter;
    this.#getConsumed = getConsumed;
    this.#scanned = { at: performance.now(), ...getConsumed() };
  }

  /** Starts or continues a scan if one is due. `free` is what the disk has left. */
  poll(limits: DiskUsage, free: DiskUsage, budget: ScanBudget): void {
    const meter = this.#meter;
    const isRoutineDue = performance.now() - this.#scanned.at > Math.max(MIN_INTERVAL, meter.costMs / DUTY_CYCLE);
    if (!this.isUrgent && this.#mayHaveGrown(limits, free)) {
      // A routine scan may be far from the open files, with which a new one starts.
      meter[Symbol.dispose]();
      this.isUrgent = true;
    }
    if (this.isUrgent) this.#scan(budget.urgentMs);
    else if (meter.isScanning || isRoutineDue) this.#scan(budget.routineMs);
  }

  /** Scans once more at the end of a run, if the run may have come near its limits. */
  finishRun(limits: DiskUsage): void {
    if (!this.isUrgent && !this.#mayHaveGrown(limits)) return;
    // A scan in progress has already passed some of the files.
    this.#meter[Symbol.dispose]();
    this.#scan(FINAL_SCAN_MS);
  }

  /** Whether enough of the disk has gone since the last scan to bring this action, or the worker, near a limit. */
  #mayHaveGrown(limits: DiskUsage, free?: DiskUsage): boolean {
    const consumed = this.#getConsumed();
    return (['disk', 'files'] as const).some((resource) => {
      const left = limits[resource] - this.#meter.usage[resource];
      return consumed[resource] - this.#scanned[resource] > Math.min(left, free?.[resource] ?? left) / 4;
    });
  }

  #scan(budgetMs: number): void {
    if (!this.#meter.isScanning) this.#scanned = { at: performance.now(), ...this.#getConsumed() };
    this.#meter.advance(budgetMs);
    if (!this.#meter.isScanning) this.isUrgent = false;
  }
}
