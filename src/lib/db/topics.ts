type Listener = (payload: string) => void;

/** Delivers notifications inside one process. */
export class Topics {
  readonly #listeners = new Map<string, Set<Listener>>();

  /** Those that have a listener. */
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

  /** For when notifications may have been missed: everyone looks again. */
  publishToAll(): void {
    for (const topic of this.names) this.publish(topic, '');
  }

  publish(topic: string, payload: string): void {
    for (const listener of this.#listeners.get(topic) ?? []) listener(payload);
  }
}
