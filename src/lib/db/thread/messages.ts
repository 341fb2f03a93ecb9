import type { DatabaseLog } from '../database.ts';
import type { DatabaseLocation } from '../location.ts';
import type { StoreSource } from './hosted-store.ts';

/* The calls between a `ThreadDatabase` and the database thread. Each open database has a port of its own. */

export type HostRequest = StoreSource & { readonly store: number; readonly settings: unknown };

export type DatabaseThreadMethods = {
  /** `open` and `host` have no reply. If one fails, so does each later call that depends on it. */
  open(location: DatabaseLocation): void;
  host(request: HostRequest): void;
  /** `now` is the time by the caller's clock, which is the only clock that a hosted store sees. */
  call(request: { store: number; method: string; args: unknown[]; now: number }): Promise<unknown>;
  close(): Promise<void>;
};

/** The database thread calls these on the serving thread. They have no reply. */
export type DatabaseThreadListener = {
  notification(notification: { topic: string; payload: string }): void;
  event(event: { store: number; event: unknown }): void;
  log(entry: { level: keyof DatabaseLog; message: string }): void;
};
