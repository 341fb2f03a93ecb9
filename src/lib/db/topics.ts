type Listener = (payload: string) => void;

/** Delivers notifications inside one process. */
export class Topics {
  readonly #listeners = new Map<string, Set<Listener>>();

  /** The topics that have at least one listener. */
  get names(): string[] {
    return [...this.#listeners.keys()];
  }

  has(topic: string): boolean {
    return this.#listeners.has(topic);
  }

  subscribe(topic: string, listener: Listener): Disposable {
    const listeners = this.#listeners.get(topic) ?? new Set();
    this.#listeners.set(topic, listeners.add(listener));
    return {
      [Symbol.dispose]: () => {
        if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(topic);
      },
    };
  }

  /**
   * Calls every listener with an empty payload, so that each checks its state after notifications may have been lost.
   */
  publishToAll(): void {
    for (const topic of this.names) this.publish(topic, '');
  }

  publish(topic: string, payload: string): void {
    for (const listener of this.#listeners.get(topic) ?? []) listener(payload);
  }
}
