export type TopicListener = (payload: string, topic: string) => void;

export type TopicNotification = readonly [topic: string, payload: string];

/** A listener to this topic receives the notifications of every topic. Publishing to it reaches every listener. */
export const ALL_TOPICS = '*';

/** Delivers notifications inside one process. */
export class Topics {
  readonly #listeners = new Map<string, Set<TopicListener>>();

  /** The topics that have at least one listener. */
  get names(): string[] {
    return [...this.#listeners.keys()];
  }

  get isEmpty(): boolean {
    return this.#listeners.size === 0;
  }

  has(topic: string): boolean {
    return this.#listeners.has(topic);
  }

  subscribe(topic: string, listener: TopicListener): Disposable {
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
    for (const topic of this.names) this.#deliver(topic, '', topic);
  }

  publish(topic: string, payload: string): void {
    if (topic === ALL_TOPICS) {
      this.publishToAll();
      return;
    }
    this.#deliver(topic, payload, topic);
    this.#deliver(ALL_TOPICS, payload, topic);
  }

  #deliver(subscribedTopic: string, payload: string, topic: string): void {
    for (const listener of this.#listeners.get(subscribedTopic) ?? []) listener(payload, topic);
  }
}
