import { MessageChannel, type MessagePort, Worker } from 'node:worker_threads';
import { runPacedFirst } from '../../async/pacing.ts';
import { type Clock, settlesWithin, systemClock } from '../../clock.ts';
import { Code, KilnError } from '../../errors.ts';
import { SECOND } from '../../units.ts';
import type { DatabaseLog } from '../database.ts';
import type { DatabaseLocation } from '../location.ts';
import { type TopicListener, Topics } from '../topics.ts';
import { connectPort, type ReplyMessage, type RequestMessage, type ThreadRequest } from './messages.ts';

/** A thread cannot load TypeScript, so it loads from dist/. This URL is the same whether this module is there or not. */
const DIST_URL = new URL('../../../../dist/', import.meta.url);
/** Closing waits this long for the calls in progress. */
const CLOSE_TIMEOUT = 10 * SECOND;

/** A process has one database thread, which starts on first use. Only its open databases keep the process alive. */
let thread: Worker | undefined;

interface PendingCall {
  readonly result: Promise<unknown>;
  readonly resolve: (value: unknown) => void;
  readonly reject: (error: KilnError) => void;
}

/**
 * A database that is open in the database thread, so that neither its statements nor the code that builds them can
 * delay the serving thread. That code is a store, which `host` loads there. Notifications are delivered here.
 *
 * Calls are not limited here. Each comes from a call that admission control has counted, or from a background task
 * that waits for it.
 */
export class ThreadDatabase implements AsyncDisposable {
  readonly #port: MessagePort;
  readonly #clock: Clock;
  readonly #log: DatabaseLog;
  readonly #send: (message: RequestMessage) => void;
  readonly #topics = new Topics();
  readonly #pending = new Map<number, PendingCall>();
  /** The listener to each hosted store's events. A store's number is its index here. */
  readonly #eventListeners: ((event: never) => void)[] = [];
  #nextId = 0;
  #isClosed = false;

  static async open(location: DatabaseLocation, clock: Clock, log: DatabaseLog): Promise<ThreadDatabase> {
    const database = new ThreadDatabase(clock, log);
    await database.#request({ type: 'open', location }).catch((error) => {
      database.#port.close();
      throw error;
    });
    return database;
  }

  private constructor(clock: Clock, log: DatabaseLog) {
    // The thread has no listener for `error`, so a crash in it ends the process, as one on the serving thread would.
    // The empty `execArgv` keeps it from inheriting this process's Node options.
    thread ??= new Worker(new URL('lib/db/thread/main.js', DIST_URL), { execArgv: [] });
    thread.unref();
    const { port1, port2 } = new MessageChannel();
    thread.postMessage(port2, [port2]);
    this.#port = port1;
    this.#clock = clock;
    this.#log = log;
    this.#send = connectPort(port1, (reply: ReplyMessage) => runPacedFirst(() => this.#receive(reply)));
  }

  /**
   * Creates a store in the thread, and returns an object with the same methods. `module` is the path under dist/ of a
   * module that exports a `StoreFactory` as `createStore`.
   */
  async host<Store extends object, Event = never>(
    module: string,
    settings?: unknown,
    onEvent: (event: Event) => void = () => {},
  ): Promise<Store> {
    const store = this.#eventListeners.push(onEvent) - 1;
    await this.#request({ type: 'host', store, module: new URL(module, DIST_URL).href, settings });
    return new Proxy({} as Store, {
      // Without the exception for `then`, returning the proxy from this function would treat it as a promise.
      get: (_, method: string) =>
        method === 'then' ? undefined : (...args: unknown[]) => this.#request({ type: 'call', store, method, args }),
    });
  }

  /** Listens to a topic, as `Database.subscribe` does. */
  subscribe(topic: string, listener: TopicListener): Disposable {
    return this.#topics.subscribe(topic, listener);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const inProgress = Promise.allSettled([...this.#pending.values()].map(({ result }) => result));
    this.#isClosed = true;
    await settlesWithin(systemClock, CLOSE_TIMEOUT, inProgress);
    try {
      await this.#request({ type: 'close' });
    } finally {
      this.#port.close();
      for (const { reject } of this.#pending.values()) reject(closedError());
    }
  }

  #request(request: ThreadRequest): Promise<unknown> {
    if (this.#isClosed && request.type !== 'close') return Promise.reject(closedError());
    const id = this.#nextId++;
    let settle!: Omit<PendingCall, 'result'>;
    const result = new Promise((resolve, reject) => {
      settle = { resolve, reject };
    });
    this.#pending.set(id, { result, ...settle });
    this.#send({ id, now: this.#clock.now(), request });
    return result;
  }

  #receive(reply: ReplyMessage): void {
    if (reply.type === 'notification') this.#topics.publish(reply.topic, reply.payload);
    else if (reply.type === 'event') this.#eventListeners[reply.store]?.(reply.event as never);
    else if (reply.type === 'log') this.#log[reply.level](reply.message);
    else {
      const call = this.#pending.get(reply.id);
      this.#pending.delete(reply.id);
      if (reply.type === 'result') call?.resolve(reply.value);
      else call?.reject(new KilnError(reply.code, reply.message));
    }
  }
}

function closedError(): KilnError {
  return new KilnError(Code.UNAVAILABLE, 'the server is stopping');
}
