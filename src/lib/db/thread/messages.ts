import { deserialize, serialize } from 'node:v8';
import type { MessagePort } from 'node:worker_threads';
import type { Code } from '../../errors.ts';
import type { DatabaseLog } from '../database.ts';
import type { DatabaseLocation } from '../location.ts';
import type { StoreSource } from './hosted-store.ts';

/* The messages between a `ThreadDatabase` and the database thread. Each open database has a port of its own. */

/** These have no reply. If one fails, so does each later call that depends on it. */
export type SetupRequest =
  | { readonly type: 'open'; readonly location: DatabaseLocation }
  | (StoreSource & { readonly type: 'host'; readonly store: number; readonly settings: unknown });

export type CallRequest =
  | { readonly type: 'call'; readonly store: number; readonly method: string; readonly args: unknown[] }
  | { readonly type: 'close' };

/** `now` is the time by the caller's clock, which is the only clock that a hosted store sees. */
export type ThreadRequest = SetupRequest | (CallRequest & { readonly id: number; readonly now: number });

export type ThreadReply =
  | { readonly type: 'result'; readonly id: number; readonly value: unknown }
  | {
      readonly type: 'error';
      readonly id: number;
      readonly code: Code;
      readonly message: string;
      readonly cause?: Error;
    }
  | { readonly type: 'notification'; readonly topic: string; readonly payload: string }
  | { readonly type: 'event'; readonly store: number; readonly event: unknown }
  | { readonly type: 'log'; readonly level: keyof DatabaseLog; readonly message: string };

/**
 * Connects to one end of a port, and returns the function that sends. The messages of one turn of the event loop travel
 * together, in order. They are encoded with `v8.serialize`, because `postMessage` alone would copy the whole buffer
 * behind each view of bytes.
 */
export function connectPort<Sent, Received>(
  port: MessagePort,
  onMessage: (message: Received) => void,
): (message: Sent) => void {
  port.on('message', (encoded: Uint8Array) => {
    for (const message of deserialize(encoded)) onMessage(message);
  });
  const batch: Sent[] = [];
  const flush = (): void => port.postMessage(serialize(batch.splice(0)));
  return (message) => {
    if (batch.push(message) === 1) setImmediate(flush);
  };
}
