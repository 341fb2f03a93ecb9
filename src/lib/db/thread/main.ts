/* The entry point of the database thread. It serves each `ThreadDatabase` of its process on a port of its own. */

import { getPriority, setPriority } from 'node:os';
import { type MessagePort, parentPort } from 'node:worker_threads';
import { KilnError } from '../../errors.ts';
import { tryOrError } from '../../results.ts';
import type { Database, DatabaseLog } from '../database.ts';
import { openDatabase } from '../location.ts';
import { ALL_TOPICS } from '../topics.ts';
import type { StoreFactory } from './hosted-store.ts';
import { connectPort, type ReplyMessage, type RequestMessage, type ThreadRequest } from './messages.ts';

type AnyStore = Record<string, (...args: unknown[]) => Promise<unknown>>;

/** When the cores are all busy, the serving thread goes first. Only on Linux does each thread have its own priority. */
const NICENESS = 5;
if (process.platform === 'linux') tryOrError(() => setPriority(Math.min(19, getPriority() + NICENESS)));

parentPort?.on('message', servePort);

function servePort(port: MessagePort): void {
  const stores = new Map<number, AnyStore>();
  let db: Database & AsyncDisposable;
  let latestTime = 0;
  const clock = { now: () => latestTime };
  const send = connectPort<ReplyMessage, RequestMessage>(port, ({ id, now, request }) => {
    latestTime = now;
    handle(request).then(
      (value) => send({ type: 'result', id, value }),
      (error) => send({ type: 'error', id, code: KilnError.from(error).code, message: KilnError.from(error).message }),
    );
  });
  const log: DatabaseLog = {
    info: (message) => send({ type: 'log', level: 'info', message }),
    warn: (message) => send({ type: 'log', level: 'warn', message }),
  };

  async function handle(request: ThreadRequest): Promise<unknown> {
    switch (request.type) {
      case 'open':
        db = await openDatabase(request.location, log);
        db.subscribe(ALL_TOPICS, (payload, topic) => send({ type: 'notification', topic, payload }));
        return undefined;
      case 'host': {
        const { store, module, settings } = request;
        const createStore: StoreFactory<AnyStore, unknown, unknown> = (await import(module)).createStore;
        stores.set(store, createStore({ db, clock, emit: (event) => send({ type: 'event', store, event }) }, settings));
        return undefined;
      }
      case 'call': {
        const store = stores.get(request.store);
        if (!store?.[request.method]) throw new Error(`the store has no method ${request.method}`);
        return store[request.method]?.(...request.args);
      }
      case 'close':
        return db[Symbol.asyncDispose]();
    }
  }
}
