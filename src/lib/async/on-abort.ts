import { addAbortListener } from 'node:events';

interface Subscribers {
  readonly callbacks: Set<() => void>;
  /** The signal's one listener, which calls them all. */
  readonly listener: Disposable;
}

const subscribersBySignal = new WeakMap<AbortSignal, Subscribers>();

/**
 * Calls `callback` when `signal` aborts, until the returned value is disposed of. Use it for a signal that many calls
 * share, such as the server's `stopping`. A signal searches all of its listeners to add or remove one, which takes
 * seconds for 20,000 calls. This takes constant time. `callback` must not throw.
 */
export function onAbort(signal: AbortSignal, callback: () => void): Disposable {
  if (signal.aborted) return addAbortListener(signal, callback);
  const { callbacks, listener } = subscribersBySignal.get(signal) ?? addSubscribers(signal);
  // The wrapper keeps two subscriptions of one callback apart.
  const subscription = (): void => callback();
  callbacks.add(subscription);
  return {
    [Symbol.dispose]() {
      if (!callbacks.delete(subscription) || callbacks.size > 0) return;
      listener[Symbol.dispose]();
      subscribersBySignal.delete(signal);
    },
  };
}

function addSubscribers(signal: AbortSignal): Subscribers {
  const callbacks = new Set<() => void>();
  const listener = addAbortListener(signal, () => {
    for (const callback of callbacks) callback();
  });
  const subscribers = { callbacks, listener };
  subscribersBySignal.set(signal, subscribers);
  return subscribers;
}

/** Settles as `work` does, or rejects as soon as `signal` aborts. The work is not cancelled. */
export async function raceAbort<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  signal.throwIfAborted();
  let stop = (): void => {};
  const aborted = new Promise<never>((_, reject) => {
    stop = () => reject(signal.reason);
  });
  using _ = onAbort(signal, stop);
  return await Promise.race([work, aborted]);
}
