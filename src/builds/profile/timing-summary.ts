import { forEachYielding, mapYielding } from '../../lib/async/yield.ts';
import { redactText } from '../events/redact.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import type { BuildRow } from '../tables.ts';
import { isInternalAction, type ReportedAction, TEST_MNEMONIC } from './action-identity.ts';
import { findStepActions, summarizeCriticalPath } from './critical-path.ts';
import { parseCriticalPathText } from './critical-path-text.ts';
import type { NoProfileError } from './profile-errors.ts';
import { computeProfileFigures } from './profile-figures.ts';
import type { Profile } from './profile-reader.ts';
import { matchRecords } from './record-matcher.ts';
import { longestFirst, roundMs } from './spans.ts';
import { addTimeParts, createTimeParts, fitTimeParts, roundTimeParts } from './time-parts.ts';
import { combineWithRecords, describeRecords, finishTimedAction } from './timed-actions.ts';
import type { ActionTotal, CriticalPath, TimedAction, TimingSummary } from './views.ts';

const MAX_SLOWEST = 25;
const MAX_MNEMONICS = 25;
/** Bazel merges only spans that are shorter than this. */
const MAX_MERGED_MS = 250;

/** Summarizes a build's profile, completed from `records`, which are the actions that Kiln knows of. */
export async function summarizeProfile(
  build: BuildRow,
  profile: Profile,
  records: readonly ActionSummary[],
): Promise<TimingSummary> {
  const stepActions = findStepActions(profile);
  const inProfile = new Set<ReportedAction>(profile.actions);
  const reported = [...new Set([...profile.actions, ...stepActions])];
  const { matches, unmatched } = await matchRecords(reported, records, build.created_at);
  const combine = (action: ReportedAction): TimedAction => combineWithRecords(action, matches.get(action));
  const steps = profile.steps.map(({ startMs, durationMs }, index): TimedAction => {
    const action = combine(stepActions[index] as ReportedAction);
    return { ...action, startMs, durationMs, parts: fitTimeParts(action.parts, durationMs) };
  });
  const hasRecord = (action: ReportedAction): boolean => Boolean(matches.get(action)?.records.length);
  const counted = reported.filter((action) => inProfile.has(action) || hasRecord(action));
  const actions = await mapYielding(counted, combine);
  const recordless = counted.filter((action) => !hasRecord(action) && !isInternalAction(action));
  const merged =
    profile.mergedSpans > 0 ? recoverMergedActions(await describeRecords(build, unmatched), recordless, actions) : [];
  return {
    profileStatus: 'read',
    profile: computeProfileFigures(profile, JSON.parse(build.facts)),
    criticalPath:
      steps.length > 0 ? summarizeCriticalPath(profile.criticalMs, steps) : await readPathText(build, records),
    ...(await summarizeActions(actions.concat(merged))),
    untimedActions: 0,
  };
}

/** Summarizes a build that has no usable profile, from Kiln's records and the critical path in its events. */
export async function summarizeRecords(
  build: BuildRow,
  reason: NoProfileError,
  records: readonly ActionSummary[],
): Promise<TimingSummary> {
  const actions = await describeRecords(build, records);
  return {
    profileStatus: reason.status,
    problem: reason.message,
    criticalPath: reason.status === 'pending' ? undefined : await readPathText(build, records),
    ...(await summarizeActions(actions)),
    untimedActions: records.length - actions.length,
  };
}

async function readPathText(build: BuildRow, records: readonly ActionSummary[]): Promise<CriticalPath | undefined> {
  const path = parseCriticalPathText(JSON.parse(build.facts));
  if (!path || path.durationMs === 0) return undefined;
  const { matches } = await matchRecords(path.steps, records, build.created_at);
  const steps = path.steps.map((step) => combineWithRecords(step, matches.get(step)));
  return summarizeCriticalPath(path.durationMs, steps, path.parts);
}

/**
 * Returns the short actions that Bazel merged out of its profile, from the records that no action was matched with. An
 * action of the profile that found no record may still be among them. So one record is left out for each such action, by
 * mnemonic, and no action counts twice.
 */
function recoverMergedActions(
  unmatched: TimedAction[],
  recordless: readonly ReportedAction[],
  known: readonly TimedAction[],
): TimedAction[] {
  const toSkip = new Map<string, number>();
  for (const { mnemonic } of recordless) toSkip.set(mnemonic, (toSkip.get(mnemonic) ?? 0) + 1);
  const tests = new Set(known.filter(({ mnemonic }) => mnemonic === TEST_MNEMONIC).map(({ target }) => target));
  return unmatched.sort(longestFirst).filter(({ target, mnemonic, durationMs }) => {
    // Bazel 4 gives no mnemonics.
    const skipped = [mnemonic, ''].find((key) => toSkip.get(key));
    if (skipped !== undefined) toSkip.set(skipped, (toSkip.get(skipped) as number) - 1);
    return skipped === undefined && durationMs < MAX_MERGED_MS && !(mnemonic === TEST_MNEMONIC && tests.has(target));
  });
}

async function summarizeActions(
  actions: TimedAction[],
): Promise<Pick<TimingSummary, 'total' | 'mnemonics' | 'omittedMnemonics' | 'slowest' | 'longestWait'>> {
  const total = createTotal();
  const byMnemonic = new Map<string, ActionTotal>();
  let longestWait: TimedAction | undefined;
  await forEachYielding(actions, (action) => {
    const own = byMnemonic.get(action.mnemonic) ?? createTotal();
    byMnemonic.set(action.mnemonic, own);
    addAction(own, action);
    addAction(total, action);
    if (action.parts.workerQueue > (longestWait?.parts.workerQueue ?? 0)) longestWait = action;
  });
  const mnemonics = [...byMnemonic].sort(([, a], [, b]) => longestFirst(a, b)).slice(0, MAX_MNEMONICS);
  return {
    total: roundTotal(total),
    mnemonics: mnemonics.map(([mnemonic, own]) => ({ mnemonic: redactText(mnemonic), ...roundTotal(own) })),
    omittedMnemonics: byMnemonic.size - mnemonics.length,
    slowest: listSlowest(actions).map(finishTimedAction),
    longestWait: longestWait && finishTimedAction(longestWait),
  };
}

/** Waiting does not count, or a build with too few workers would list whichever actions came last. */
function listSlowest(actions: TimedAction[]): TimedAction[] {
  const getBusyMs = ({ durationMs, parts }: TimedAction): number => durationMs - parts.workerQueue - parts.localQueue;
  return actions.sort((a, b) => getBusyMs(b) - getBusyMs(a)).slice(0, MAX_SLOWEST);
}

function createTotal(): ActionTotal {
  return { count: 0, hits: 0, durationMs: 0, parts: createTimeParts() };
}

function addAction(total: ActionTotal, { cache, durationMs, parts }: TimedAction): void {
  total.count++;
  if (cache === 'hit') total.hits++;
  total.durationMs += durationMs;
  addTimeParts(total.parts, parts);
}

function roundTotal(total: ActionTotal): ActionTotal {
  return { ...total, durationMs: roundMs(total.durationMs), parts: roundTimeParts(total.parts) };
}
