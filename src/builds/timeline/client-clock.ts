import { DAY, SECOND } from '../../lib/units.ts';
import type { BuildEvent } from '../../protocol/proto/build-events.ts';
import { toEpochMs } from '../events/facts.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import type { TimeInterval } from './span.ts';

/** A build's first event may arrive this long after the build began, even if the two clocks agree. */
const MAX_FIRST_EVENT_DELAY = 10 * SECOND;

/** Returns when the client created an event, by its own clock, or 0 if it does not say. */
export function getEventTime({ eventTime }: BuildEvent): number {
  return toEpochMs(eventTime, 0n);
}

/**
 * Updates `facts.clockOffsetMs` from an event that arrived at `now`. An event arrives some time after the client dated
 * it, so the least difference that is seen is the best estimate.
 */
export function measureClockOffset(facts: BuildFacts, event: BuildEvent, now: number): void {
  const sentAt = getEventTime(event);
  if (sentAt > 0) facts.clockOffsetMs = Math.min(now - sentAt, facts.clockOffsetMs ?? Number.POSITIVE_INFINITY);
}

/** Returns what to add to a time by the client's clock, to get that time by the server's. */
export function getClockOffset(build: BuildRow, { clockOffsetMs, startedAt, finishedAt }: BuildFacts): number {
  if (clockOffsetMs !== undefined) return clockOffsetMs;
  // The events were not dated, or an older release stored them. The build's start and end then give upper bounds.
  const bounds = [
    ...(startedAt ? [build.created_at - startedAt] : []),
    ...(finishedAt ? [build.active_at - finishedAt] : []),
  ];
  const least = bounds.length > 0 ? Math.min(...bounds) : 0;
  return least >= 0 && least < MAX_FIRST_EVENT_DELAY ? 0 : least;
}

/** Returns when a build began and ended by the server's clock. `now` is given only for a build that is running. */
export function getBuildPeriod(build: BuildRow, facts: BuildFacts, now: number | undefined): TimeInterval {
  const offset = getClockOffset(build, facts);
  const reportedStart = (facts.startedAt ?? 0) + offset;
  const isCredible = facts.startedAt && reportedStart > build.created_at - DAY;
  const start = isCredible ? Math.min(reportedStart, build.created_at) : build.created_at;
  const end = now ?? Math.min(build.active_at, facts.finishedAt ? facts.finishedAt + offset : build.active_at);
  return { start, end: Math.max(start, end) };
}
