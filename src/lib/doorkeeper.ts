/**
 * Remembers the keys that were requested once, like the doorkeeper of a TinyLFU cache. A caller uses it to spend work,
 * such as caching a value, only on keys that are requested again.
 */
export class Doorkeeper {
  readonly #seenOnce = new Set<string>();
  readonly #capacity: number;

  /** When `capacity` keys are stored, all are forgotten. That is cheaper than tracking which is the oldest. */
  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  /** Records a request, and tells whether it is the second one. The key is then forgotten, so a third returns false. */
  isRepeat(key: string): boolean {
    if (this.#seenOnce.delete(key)) return true;
    if (this.#seenOnce.size === this.#capacity) this.#seenOnce.clear();
    this.#seenOnce.add(key);
    return false;
  }
}
