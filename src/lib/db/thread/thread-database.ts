import { type Clock, settlesWithin, systemClock } from '../../clock.ts';
import { createStoppingError } from '../../errors.ts';
import type { CallPort } from '../../threads/call-port.ts';
import { DIST_URL, SharedThread } from '../../threads/shared-thread.ts';
import { SECOND } from '../../units.ts';
import type { DatabaseLog } from '../database.ts';
import type { DatabaseLocation } from '../location.ts';
import { type TopicListener, Topics } from '../topics.ts';
import type { StoreSource } from './hosted-store.ts';
import type { DatabaseThreadListener, DatabaseThreadMethods, HostRequest } from './messages.ts';

/** Closing waits this long for the calls in progress, and as long again for the database. */
const CLOSE_TIMEOUT = 10 * SECOND;

/** A process has one database thread. */
const thread = new SharedThread('lib/db/thread/main.js');

/**
 * A database that is open in the database thread, so that neither its statements nor the code that builds them can
 * delay the serving thread. That code is a store, which `host` loads there. Notifications are delivered here.
 *
 * Nothing is opened before the first call, so a process that makes none has no thread, and hears no notifications.
 * Calls are not limited here. Each comes from a call that admission control has counted, or from a background task
 * that waits for it.
 */
export class ThreadDatabase implements AsyncDisposable {
  readonly #location: DatabaseLocation;
  readonly #clock: Clock;
  readonly #log: DatabaseLog;
  readonly #topics = new Topics();
  /** The listener to each hosted store's events. A store's number is its index here. */
  readonly #eventListeners: ((event: never) => void)[] = [];
  /** The requests that create stores. They are sent just before the next call. */
  readonly #unhosted: HostRequest[] = [];
  #port: CallPort<DatabaseThreadMethods> | undefined;
  #isClosed = false;

  constructor(location: DatabaseLocation, clock: Clock, log: DatabaseLog) {
    this.#location = location;
    this.#clock = clock;
    this.#log = log;
  }

  /** Creates a store in the thread, and returns an object with the same methods. */
  host<Store extends object, Event = never>(
    { module, factory }: StoreSource,
    settings?: unknown,
    onEvent: (event: Event) => void = () => {},
  ): Store {
    const store = this.#eventListeners.push(onEvent) - 1;
    this.#unhosted.push({ store, module: new URL(module, DIST_URL).href, factory, settings });
    const createMethod =
      (method: string) =>
      (...args: unknown[]): Promise<unknown> =>
        this.#call(store, method, args);
    // An object with a method `then` would be taken for a promise.
    return new Proxy({} as Store, { get: (_, name: string) => (name === 'then' ? undefined : createMethod(name)) });
  }

  /** Listens to a topic, as `Database.subscribe` does. */
  subscribe(topic: string, listener: TopicListener): Disposable {
    return this.#topics.subscribe(topic, listener);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isClosed = true;
    if (!this.#port) return;
    await settlesWithin(systemClock, CLOSE_TIMEOUT, this.#port.waitForCalls());
    await settlesWithin(systemClock, CLOSE_TIMEOUT, this.#port.call('close', undefined));
    this.#port.close(createStoppingError());
  }

  #call(store: number, method: string, args: unknown[]): Promise<unknown> {
    if (this.#isClosed) return Promise.reject(createStoppingError());
    this.#port ??= this.#connect();
    while (this.#unhosted.length > 0) this.#port.notify('host', this.#unhosted.shift() as HostRequest);
    return this.#port.call('call', { store, method, args, now: this.#clock.now() });
  }

  #connect(): CallPort<DatabaseThreadMethods> {
    const listener: DatabaseThreadListener = {
      notification: ({ topic, payload }) => this.#topics.publish(topic, payload),
      event: ({ store, event }) => this.#eventListeners[store]?.(event as never),
      log: ({ level, message }) => this.#log[level](message),
    };
    // A crash in the thread ends the process, as one on the serving thread would.
    const port = thread.connect<DatabaseThreadMethods>(listener, (reason) => {
      throw reason;
    });
    port.notify('open', this.#location);
    return port;
  }
}
