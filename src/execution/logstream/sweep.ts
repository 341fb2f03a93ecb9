import { setImmediate } from 'node:timers/promises';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { KiB } from '../../lib/units.ts';
import type { LogSummary, SweepPolicy } from './log-store.ts';

/** Each stream is charged this much on top of its length, so the quota also bounds the number of streams. */
export const STREAM_OVERHEAD = 4 * KiB;
const STREAMS_PER_BATCH = 200;

export function hasStreamExpired({ finished, changedAt }: LogSummary, policy: SweepPolicy): boolean {
  return changedAt <= (finished ? policy.finishedCutoff : policy.unfinishedCutoff);
}

/**
 * Implements `LogStore.sweep`, given all of a store's streams. It removes the expired ones, and then the oldest finished
 * ones while space is short. It never removes an unfinished stream that has not expired.
 */
export async function sweepStreams(
  streams: readonly LogSummary[],
  policy: SweepPolicy,
  remove: (ids: string[]) => Promise<void>,
): Promise<number> {
  const getChargedSize = ({ length }: LogSummary): number => length + STREAM_OVERHEAD;
  const toRemove = streams.filter((stream) => hasStreamExpired(stream, policy));
  const unexpired = streams.filter((stream) => !hasStreamExpired(stream, policy));
  let used = unexpired.reduce((sum, stream) => sum + getChargedSize(stream), 0);
  const removable = used > policy.targetBytes ? unexpired.filter(({ finished }) => finished) : [];
  for (const stream of removable.sort((a, b) => a.changedAt - b.changedAt)) {
    if (used <= policy.targetBytes) break;
    toRemove.push(stream);
    used -= getChargedSize(stream);
  }
  for (const batch of splitIntoBatches(toRemove, { maxCount: STREAMS_PER_BATCH })) {
    await remove(batch.map(({ id }) => id));
    await setImmediate();
  }
  return used;
}
