import { formatSize } from '../../lib/units.ts';
import { serverBusyError } from '../../protocol/status.ts';

export interface Allowance {
  readonly maxCalls: number;
  /** The `--limit` that sets `maxCalls`. */
  readonly limitName: string;
  /** Describes the calls in an error, such as "calls in progress". */
  readonly description: string;
  /** The value of the limit `buffered-bytes`. */
  readonly maxBytes: number;
}

/** What the calls of one caller hold in a traffic class. */
export interface CallerUsage {
  readonly caller: string;
  calls: number;
  bytes: number;
}

/**
 * A caller is refused once it holds this many times what is still free. One caller can therefore take nine tenths of an
 * allowance, a second nine tenths of the rest, and so on, and a caller that holds little finds room.
 */
const MAX_HELD_PER_FREE = 9;
const BYTES_HINT = '(raise it with --limit buffered-bytes=SIZE)';

/** Counts the calls and memory of one kind of traffic. A request over a limit is rejected at once, and never queued. */
export class TrafficClass {
  calls = 0;
  bytes = 0;
  readonly #allowance: Allowance;
  readonly #usageByCaller = new Map<string, CallerUsage>();

  constructor(allowance: Allowance) {
    this.#allowance = allowance;
  }

  /** Takes a call slot, or throws RESOURCE_EXHAUSTED. Pass the result to `reserve` and `leave`. */
  enter(caller: string): CallerUsage {
    const { maxCalls, limitName, description } = this.#allowance;
    const usage = this.#usageByCaller.get(caller) ?? { caller, calls: 0, bytes: 0 };
    const free = maxCalls - this.calls;
    if (usage.calls >= MAX_HELD_PER_FREE * free) {
      const problem =
        free > 0
          ? `${caller} has ${usage.calls} ${description}, and the rest of the ${maxCalls} are kept for other callers`
          : `the server has ${maxCalls} ${description}`;
      throw serverBusyError(`${problem} (raise it with --limit ${limitName}=COUNT)`);
    }
    if (usage.calls++ === 0) this.#usageByCaller.set(caller, usage);
    this.calls++;
    return usage;
  }

  /**
   * Reserves memory for a call that already holds `heldBytes`, or throws RESOURCE_EXHAUSTED. If no other call holds
   * memory, the reservation is allowed even above the limit. Otherwise a large request could never succeed.
   */
  reserve(usage: CallerUsage, bytes: number, heldBytes: number): void {
    const { maxBytes, description } = this.#allowance;
    const free = maxBytes - this.bytes - bytes;
    const othersHoldMemory = this.bytes > heldBytes;
    if (othersHoldMemory && usage.bytes - heldBytes > MAX_HELD_PER_FREE * free) {
      const limit = formatSize(maxBytes);
      throw serverBusyError(
        free < 0
          ? `${description} would buffer over ${limit} ${BYTES_HINT}`
          : `${usage.caller} buffers ${formatSize(usage.bytes)}, and the rest of the ${limit} is kept for other callers ${BYTES_HINT}`,
      );
    }
    usage.bytes += bytes;
    this.bytes += bytes;
  }

  /** Gives back a call's slot and its memory. */
  leave(usage: CallerUsage, heldBytes: number): void {
    this.calls--;
    this.bytes -= heldBytes;
    usage.bytes -= heldBytes;
    if (--usage.calls === 0) this.#usageByCaller.delete(usage.caller);
  }
}
