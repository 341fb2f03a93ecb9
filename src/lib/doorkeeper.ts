/** Tells what is asked for twice from what is asked for once, so that only the former is worth work. */
export class Doorkeeper {
  readonly #seenOnce = new Set<string>();
  readonly #capacity: number;

  /** At `capacity` it forgets all, which costs less than keeping an order. */
  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  /** Notes a sighting. After a second, the count starts again. */
  isRepeat(name: string): boolean {
    if (this.#seenOnce.delete(name)) return true;
    if (this.#seenOnce.size === this.#capacity) this.#seenOnce.clear();
    this.#seenOnce.add(name);
    return false;
  }
}
