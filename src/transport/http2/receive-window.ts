import { KiB } from '../../lib/units.ts';

/** A window is topped up by at least this much, so that small requests do not each cause a WINDOW_UPDATE. */
const MIN_INCREMENT = 512 * KiB;

/** Flow control for what the peer sends, on a stream or on the whole connection. */
export class ReceiveWindow {
  #available: number;
  #consumed = 0;

  constructor(size: number) {
    this.#available = size;
  }

  /** Counts bytes that have arrived. Returns false if the peer exceeded the window. */
  receive(length: number): boolean {
    this.#available -= length;
    return this.#available >= 0;
  }

  /** Counts bytes that the application has consumed. Returns the WINDOW_UPDATE increment to send now, or 0. */
  consume(length: number): number {
    const increment = this.#consumed + length;
    if (increment < MIN_INCREMENT) {
      this.#consumed = increment;
      return 0;
    }
    this.#consumed = 0;
    this.#available += increment;
    return increment;
  }
}
