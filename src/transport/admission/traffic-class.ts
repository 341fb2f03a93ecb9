import { formatSize } from '../../lib/units.ts';
import { serverBusyError } from '../../protocol/wire/messages.ts';

export interface LoadLimits {
  readonly concurrentCalls: number;
  readonly bufferedBytes: number;
}

/** An allowance of calls and of bytes. What is over it is refused at once: nothing queues. */
export class TrafficClass {
  calls = 0;
  bytes = 0;
  readonly #limits: LoadLimits;

  constructor(limits: LoadLimits) {
    this.#limits = limits;
  }

  enter(): void {
    const { concurrentCalls } = this.#limits;
    if (this.calls >= concurrentCalls) {
      throw serverBusyError(`the server has ${concurrentCalls} calls in progress (the limit concurrent-calls)`);
    }
    this.calls++;
  }

  /** `held` is what the caller has already. One that is alone always gets its bytes, or it never could. */
  reserve(bytes: number, heldBytes: number): void {
    const { bufferedBytes } = this.#limits;
    if (this.bytes > heldBytes && this.bytes + bytes > bufferedBytes) {
      throw serverBusyError(
        `the server's calls would hold over ${formatSize(bufferedBytes)} (the limit buffered-bytes)`,
      );
    }
    this.bytes += bytes;
  }

  leave(heldBytes: number): void {
    this.calls--;
    this.bytes -= heldBytes;
  }
}
