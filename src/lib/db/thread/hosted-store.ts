import type { Database } from '../database.ts';

/** What a store that runs in the database thread is given. */
export interface StoreHost<Tables, Event = never> {
  readonly db: Database<Tables>;
  /** Tells the time at which the serving thread made its latest call. */
  readonly clock: { now(): number };
  /** Sends an event to the serving thread. It arrives before the result of the call that sent it. */
  readonly emit: (event: Event) => void;
}

/** Names a `StoreFactory`: the path of its module under dist/, and the name of the export. */
export interface StoreSource {
  readonly module: string;
  readonly factory: string;
}

/**
 * Creates a store, which is an object whose methods are all asynchronous. Its settings, arguments, results and events
 * must be plain data, because they are copied.
 */
export type StoreFactory<Store, Settings, Event> = (host: StoreHost<unknown, Event>, settings: Settings) => Store;
