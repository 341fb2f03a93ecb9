/* The entry point of the database thread. It serves each `ThreadDatabase` of its process on a port of its own. */

import { getPriority, setPriority } from 'node:os';
import { type MessagePort, parentPort } from 'node:worker_threads';
import { Code, KilnError } from '../../errors.ts';
import { tryOrError } from '../../results.ts';
import type { Database } from '../database.ts';
import { type DatabaseLocation, openDatabase } from '../location.ts';
import { ALL_TOPICS } from '../topics.ts';
import type { StoreFactory } from './hosted-store.ts';
import { type CallRequest, connectPort, type SetupRequest, type ThreadReply, type ThreadRequest } from './messages.ts';

type AnyStore = Record<string, (...args: unknown[]) => Promise<unknown>>;

/** When the cores are all busy, the serving thread goes first. Only on Linux does each thread have its own priority. */
const NICENESS = 5;
if (process.platform === 'linux') tryOrError(() => setPriority(Math.min(19, getPriority() + NICENESS)));

parentPort?.on('message', servePort);

function servePort(port: MessagePort): void {
  const stores = new Map<number, Promise<AnyStore>>();
  let database: Promise<Database & AsyncDisposable>;
  let latestTime = 0;
  const send = connectPort<ThreadReply, ThreadRequest>(port, (request) => {
    if (request.type === 'open') {
      database = open(request.location);
      // The calls report the failure.
      database.catch(() => {});
    } else if (request.type === 'host') {
      const store = host(request);
      stores.set(request.store, store);
      store.catch(() => {});
    } else {
      const { id, now } = request;
      latestTime = now;
      call(request).then(
        (value) => send({ type: 'result', id, value }),
        (error) => send({ type: 'error', id, ...describeError(error) }),
      );
    }
  });

  async function open(location: DatabaseLocation): typeof database {
    const db = await openDatabase(location, {
      info: (message) => send({ type: 'log', level: 'info', message }),
      warn: (message) => send({ type: 'log', level: 'warn', message }),
    });
    db.subscribe(ALL_TOPICS, (payload, topic) => send({ type: 'notification', topic, payload }));
    return db;
  }

  async function host({ store, module, factory, settings }: SetupRequest & { type: 'host' }): Promise<AnyStore> {
    const createStore: StoreFactory<AnyStore, unknown, unknown> = (await import(module))[factory];
    const emit = (event: unknown): void => send({ type: 'event', store, event });
    return createStore({ db: await database, clock: { now: () => latestTime }, emit }, settings);
  }

  async function call(request: CallRequest): Promise<unknown> {
    if (request.type === 'close') return (await database.catch(() => undefined))?.[Symbol.asyncDispose]();
    const store = await stores.get(request.store);
    if (!store?.[request.method]) throw new Error(`the store has no method ${request.method}`);
    return store[request.method]?.(...request.args);
  }
}

/** An INTERNAL error is a bug, so it gets a cause whose stack shows where in this thread it was thrown. */
function describeError(thrown: unknown): { code: Code; message: string; cause?: Error } {
  const { code, message } = KilnError.from(thrown);
  const hasStack = code === Code.INTERNAL && thrown instanceof Error;
  return { code, message, cause: hasStack ? Object.assign(new Error(message), { stack: thrown.stack }) : undefined };
}
