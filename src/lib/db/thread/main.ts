/* The entry point of the database thread. It serves each `ThreadDatabase` of its process on a port of its own. */

import type { MessagePort } from 'node:worker_threads';
import { CallPort } from '../../threads/call-port.ts';
import { servePorts } from '../../threads/serve-ports.ts';
import type { Database } from '../database.ts';
import { type DatabaseLocation, openDatabase } from '../location.ts';
import { ALL_TOPICS } from '../topics.ts';
import type { StoreFactory } from './hosted-store.ts';
import type { DatabaseThreadListener, DatabaseThreadMethods, HostRequest } from './messages.ts';

type AnyStore = Record<string, (...args: unknown[]) => Promise<unknown>>;

const NICENESS = 5;

servePorts(NICENESS, servePort);

function servePort(port: MessagePort): void {
  const stores = new Map<number, Promise<AnyStore>>();
  let database: Promise<Database & AsyncDisposable>;
  let latestTime = 0;
  const server = new CallPort<DatabaseThreadListener>(port, {
    open(location) {
      database = open(location);
      // The calls report the failure.
      database.catch(() => {});
    },
    host(request) {
      const store = host(request);
      stores.set(request.store, store);
      store.catch(() => {});
    },
    async call(request) {
      latestTime = request.now;
      const store = await stores.get(request.store);
      if (!store?.[request.method]) throw new Error(`the store has no method ${request.method}`);
      return store[request.method]?.(...request.args);
    },
    close: async () => (await database.catch(() => undefined))?.[Symbol.asyncDispose](),
  } satisfies DatabaseThreadMethods);

  async function open(location: DatabaseLocation): typeof database {
    const db = await openDatabase(location, {
      info: (message) => server.notify('log', { level: 'info', message }),
      warn: (message) => server.notify('log', { level: 'warn', message }),
    });
    db.subscribe(ALL_TOPICS, (payload, topic) => server.notify('notification', { topic, payload }));
    return db;
  }

  async function host({ store, module, factory, settings }: HostRequest): Promise<AnyStore> {
    const createStore: StoreFactory<AnyStore, unknown, unknown> = (await import(module))[factory];
    const emit = (event: unknown): void => server.notify('event', { store, event });
    return createStore({ db: await database, clock: { now: () => latestTime }, emit }, settings);
  }
}
