import { MessageChannel, type MessagePort, Worker } from 'node:worker_threads';
import { runPacedFirst } from '../../async/pacing.ts';
import { type Clock, settlesWithin, systemClock } from '../../clock.ts';
import { Code, KilnError } from '../../errors.ts';
import { SECOND } from '../../units.ts';
import type { DatabaseLog } from '../database.ts';
import type { DatabaseLocation } from '../location.ts';
import { type TopicListener, Topics } from '../topics.ts';
import type { StoreSource } from './hosted-store.ts';
import { type CallRequest, connectPort, type SetupRequest, type ThreadReply, type ThreadRequest } from './messages.ts';

/** A thread cannot load TypeScript, so it loads from dist/. This URL is the same whether this module is there or not. */
const DIST_URL = new URL('../../../../dist/', import.meta.url);
/** Closing waits this long for the calls in progress, and as long again for the database. */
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
 * Nothing is opened before the first call, so a process that makes none has no thread, and hears no notifications.
 * Calls are not limited here. Each comes from a call that admission control has counted, or from a background task
 * that waits for it.
 */
export class ThreadDatabase implements AsyncDisposable {
  readonly #clock: Clock;
  readonly #log: DatabaseLog;
  readonly #topics = new Topics();
  readonly #pending = new Map<number, PendingCall>();
  /** The listener to each hosted store's events. A store's number is its index here. */
  readonly #eventListeners: ((event: never) => void)[] = [];
  /** The requests that open the database and create its stores. They are sent just before the next call. */
  readonly #setup: SetupRequest[];
  #connection: { readonly port: MessagePort; readonly send: (request: ThreadRequest) => void } | undefined;
  #nextId = 0;
  #isClosed = false;

  constructor(location: DatabaseLocation, clock: Clock, log: DatabaseLog) {
    this.#setup = [{ type: 'open', location }];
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
    this.#setup.push({ type: 'host', store, module: new URL(module, DIST_URL).href, factory, settings });
    const createMethod =
      (method: string) =>
      (...args: unknown[]): Promise<unknown> =>
        this.#isClosed ? Promise.reject(closedError()) : this.#call({ type: 'call', store, method, args });
    // An object with a method `then` would be taken for a promise.
    return new Proxy({} as Store, { get: (_, name: string) => (name === 'then' ? undefined : createMethod(name)) });
  }

  /** Listens to a topic, as `Database.subscribe` does. */
  subscribe(topic: string, listener: TopicListener): Disposable {
    return this.#topics.subscribe(topic, listener);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isClosed = true;
    if (!this.#connection) return;
    const inProgress = Promise.allSettled([...this.#pending.values()].map(({ result }) => result));
    await settlesWithin(systemClock, CLOSE_TIMEOUT, inProgress);
    await settlesWithin(systemClock, CLOSE_TIMEOUT, this.#call({ type: 'close' }));
    this.#connection.port.close();
    for (const { reject } of this.#pending.values()) reject(closedError());
  }

  #call(request: CallRequest): Promise<unknown> {
    if (!this.#connection) {
      const port = openThreadPort();
      const send = connectPort<ThreadRequest, ThreadReply>(port, (reply) => runPacedFirst(() => this.#receive(reply)));
      this.#connection = { port, send };
    }
    const { send } = this.#connection;
    while (this.#setup.length > 0) send(this.#setup.shift() as SetupRequest);
    const id = this.#nextId++;
    let settle!: Omit<PendingCall, 'result'>;
    const result = new Promise((resolve, reject) => {
      settle = { resolve, reject };
    });
    this.#pending.set(id, { result, ...settle });
    send({ id, now: this.#clock.now(), ...request });
    return result;
  }

  #receive(reply: ThreadReply): void {
    if (reply.type === 'notification') this.#topics.publish(reply.topic, reply.payload);
    else if (reply.type === 'event') this.#eventListeners[reply.store]?.(reply.event as never);
    else if (reply.type === 'log') this.#log[reply.level](reply.message);
    else {
      const call = this.#pending.get(reply.id);
      this.#pending.delete(reply.id);
      if (reply.type === 'result') call?.resolve(reply.value);
      else call?.reject(new KilnError(reply.code, reply.message, { cause: reply.cause }));
    }
  }
}

function openThreadPort(): MessagePort {
  // The thread has no listener for `error`, so a crash in it ends the process, as one on the serving thread would. The
  // empty `execArgv` keeps it from inheriting this process's Node options.
  thread ??= new Worker(new URL('lib/db/thread/main.js', DIST_URL), { execArgv: [] });
  thread.unref();
  const { port1, port2 } = new MessageChannel();
  thread.postMessage(port2, [port2]);
  return port1;
}

function closedError(): KilnError {
  return new KilnError(Code.UNAVAILABLE, 'the server is stopping');
}
