import { hash } from 'node:crypto';
import type { BuildsTransaction, RunRow } from '../../builds/tables.ts';
import { SECOND } from '../../lib/units.ts';

/* Keeps a double click in the web UI, or a request that a browser sends again, from starting a CI run twice. */

/** A request to start a run, for which an earlier run that was started by the same request will do. */
export interface RepeatableRequest {
  /** The result of `computeRequestKey`. */
  readonly key: string;
  readonly receivedAt: number;
}

/** A run may end between the two clicks of a double click, so one this recent counts even if it has ended. */
const DOUBLE_CLICK_MS = SECOND;

/** Returns a key that is the same whenever one caller asks for the same thing. */
export function computeRequestKey(caller: string, ...wanted: unknown[]): string {
  return hash('sha256', JSON.stringify([caller, ...wanted])).slice(0, 32);
}

/**
 * Finds the run that the same request has started, unless it is over or cancelled. The lock makes the same request on
 * another server wait until this transaction has recorded its run.
 */
export async function findRunOfRequest(
  { query, lockName }: BuildsTransaction,
  { key, receivedAt }: RepeatableRequest,
): Promise<RunRow | undefined> {
  await lockName(`run request ${key}`);
  const runs = query.selectFrom('kiln_runs').selectAll().where('request_key', '=', key);
  const last = await runs.orderBy('created_at', 'desc').limit(1).executeTakeFirst();
  if (!last || last.cancellation) return undefined;
  return !last.ended || last.created_at > receivedAt - DOUBLE_CLICK_MS ? last : undefined;
}
