import { formatSize } from '../../lib/units.ts';
import { serverBusyError } from '../../protocol/status.ts';

/** The values of the limits `concurrent-calls` and `buffered-bytes`. */
export interface LoadLimits {
  readonly concurrentCalls: number;
  readonly bufferedBytes: number;
}

/**
 * Counts the calls and memory of one kind of caller. A request over a limit is rejected immediately, and never queued.
 */
export class TrafficClass {
  calls = 0;
  bytes = 0;
  readonly #limits: LoadLimits;

  constructor(limits: LoadLimits) {
    this.#limits = limits;
  }

  /** Takes a call slot, or throws RESOURCE_EXHAUSTED. */
  enter(): void {
    const { concurrentCalls } = this.#limits;
    if (this.calls >= concurrentCalls) {
      throw serverBusyError(
        `the server has ${concurrentCalls} calls in progress (raise it with --limit concurrent-calls=COUNT)`,
      );
    }
    this.calls++;
  }

  /**
   * Reserves memory for a call that already holds `heldBytes`, or throws RESOURCE_EXHAUSTED. If no other call holds
   * memory, the reservation is allowed even above the limit. Otherwise a large request could never succeed.
   */
  reserve(bytes: number, heldBytes: number): void {
    const { bufferedBytes } = this.#limits;
    const othersHoldMemory = this.bytes > heldBytes;
    if (othersHoldMemory && this.bytes + bytes > bufferedBytes) {
      throw serverBusyError(
        `calls in progress would buffer over ${formatSize(bufferedBytes)} (raise it with --limit buffered-bytes=SIZE)`,
      );
    }
    this.bytes += bytes;
  }

  /** Gives back a call's slot and its memory. */
  leave(heldBytes: number): void {
    this.calls--;
    this.bytes -= heldBytes;
  }
}
