import { inferFromDescription, type ReportedAction } from './action-identity.ts';
import type { Profile, ProfileAction, ProfileStep } from './profile-reader.ts';
import { findFirstAt, getEndMs, longestFirst, roundMs } from './spans.ts';
import { addTimeParts, createTimeParts, measureWork, roundTimeParts } from './time-parts.ts';
import { finishTimedAction } from './timed-actions.ts';
import type { CriticalPath, TimedAction, TimeParts } from './views.ts';

const MAX_LISTED_STEPS = 200;
/** A step and its action are timed separately, so their times differ a little. */
const SLACK_MS = 5;
const MAX_CANDIDATES = 64;

/**
 * Returns the action of each step of a profile's critical path. It is the one with the same message that ran at the time,
 * or else the one that the step's thread ran. A step whose action Bazel left out of the profile gets a new one.
 */
export function findStepActions({ steps, actions }: Profile): ReportedAction[] {
  const byDescription = new Map<unknown, ProfileAction[]>(steps.map(({ description }) => [description, []]));
  const byThread = new Map<unknown, ProfileAction[]>(steps.map(({ thread }) => [thread, []]));
  for (const action of actions) {
    byDescription.get(action.description)?.push(action);
    byThread.get(action.thread)?.push(action);
  }
  return steps.map((step) => {
    const { description, startMs, durationMs, thread } = step;
    const onThread = findClosest(step, byThread.get(thread));
    // A thread runs other actions just before and after, so one with another message must fill most of the step.
    const fillsStep = onThread && onThread.durationMs > durationMs / 2 && measureGap(step, onThread) < durationMs / 2;
    return (
      (onThread?.description === description ? onThread : findClosest(step, byDescription.get(description))) ??
      (fillsStep ? onThread : undefined) ?? {
        ...inferFromDescription(description),
        description,
        output: '',
        startMs,
        durationMs,
        parts: createTimeParts(durationMs),
      }
    );
  });
}

function findClosest(step: ProfileStep, actions: readonly ProfileAction[] = []): ProfileAction | undefined {
  const first = findFirstAt(actions, ({ startMs }) => startMs, step.startMs - SLACK_MS);
  return actions
    .slice(Math.max(0, first - 1), first + MAX_CANDIDATES)
    .filter((action) => action.startMs <= getEndMs(step) + SLACK_MS && getEndMs(action) >= step.startMs - SLACK_MS)
    .sort((a, b) => measureGap(step, a) - measureGap(step, b))[0];
}

function measureGap(step: ProfileStep, action: ProfileAction): number {
  return Math.abs(step.startMs - action.startMs) + Math.abs(getEndMs(step) - getEndMs(action));
}

/** Sums the steps of a path. A path from Bazel's text has `reportedParts`, which serve if some steps are cut off. */
export function summarizeCriticalPath(
  durationMs: number,
  steps: readonly TimedAction[],
  reportedParts?: TimeParts,
): CriticalPath {
  const sumDurations = (some: readonly TimedAction[]): number => some.reduce((ms, step) => ms + step.durationMs, 0);
  // Bazel's text rounds each step to 10 ms, so a smaller difference does not mean that steps are missing.
  const unknownMs = durationMs - sumDurations(steps);
  const isComplete = unknownMs <= (reportedParts ? 5 * (steps.length + 1) : 0.001);
  const parts = createTimeParts(isComplete ? 0 : unknownMs);
  for (const step of steps) addTimeParts(parts, step.parts);
  const listed = new Set(steps.toSorted(longestFirst).slice(0, MAX_LISTED_STEPS));
  const misses = steps.filter(({ cache }) => cache === 'miss');
  return {
    durationMs: roundMs(durationMs),
    parts: roundTimeParts(isComplete ? parts : (reportedParts ?? parts)),
    steps: steps.filter((step) => listed.has(step)).map(finishTimedAction),
    omittedMs: roundMs((isComplete ? 0 : unknownMs) + sumDurations(steps.filter((step) => !listed.has(step)))),
    misses: {
      count: misses.length,
      runMs: roundMs(misses.reduce((ms, step) => ms + measureWork(step, !reportedParts), 0)),
    },
  };
}
