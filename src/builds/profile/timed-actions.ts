import { mapYielding } from '../../lib/async/yield.ts';
import { redactText } from '../events/redact.ts';
import { type ActionSummary, toActionRef } from '../requests/action-summaries.ts';
import type { BuildRow } from '../tables.ts';
import type { ReportedAction } from './action-identity.ts';
import type { RecordMatch } from './record-matcher.ts';
import { roundMs } from './spans.ts';
import { attributeExecutions, attributeTime, createTimeParts, getRunMs, roundTimeParts } from './time-parts.ts';
import type { TimedAction } from './views.ts';

/** Completes an action that Bazel reported with what Kiln recorded of it. */
export function combineWithRecords(action: ReportedAction, match: RecordMatch | undefined): TimedAction {
  const { description, startMs, durationMs, lookupAt, remoteEndAt } = action;
  const records = match?.records ?? [];
  const [record] = records;
  const parts = { ...action.parts };
  attributeExecutions(
    parts,
    records.flatMap(({ execution }) => execution ?? []),
  );
  const hasRun = getRunMs(parts) > 0 || remoteEndAt !== undefined;
  const getAgreed = <T>(get: (candidate: ActionSummary) => T): T | undefined => {
    const [value, ...others] = new Set(match?.candidates.map(get));
    return others.length === 0 ? value : undefined;
  };
  let cache = getAgreed(getCacheOutcome);
  if (!record && lookupAt !== undefined && hasRun) cache = 'miss';
  return {
    description,
    target: action.target || (getAgreed(({ target }) => target) ?? ''),
    mnemonic: action.mnemonic || (getAgreed(({ mnemonic }) => mnemonic) ?? ''),
    output: action.output || (record ? toActionRef(record).output : ''),
    startMs,
    durationMs,
    parts,
    cache,
    action: record && getAddress(record),
  };
}

/**
 * Describes actions by Kiln's records alone. It leaves out those whose record does not tell how long they took, as when a
 * client ran one and stored no result. Without an execution log, a local run counts from its lookup to the upload of its
 * result, waits included.
 */
export async function describeRecords(build: BuildRow, records: readonly ActionSummary[]): Promise<TimedAction[]> {
  // Older versions of Kiln recorded no times of remote executions, so one of those looks like a local run.
  const isLocalCertain = build.executions === 0 || records.some(({ execution }) => execution);
  const actions = await mapYielding(records, (record) => describeRecord(record, isLocalCertain));
  return actions.filter((action) => action !== undefined);
}

function describeRecord(record: ActionSummary, isLocalCertain: boolean): TimedAction | undefined {
  const { target, mnemonic, outcome, execution, looked } = record;
  const isTimed = record.durationMs !== undefined || execution || outcome === 'hit' || (outcome === 'ran' && looked);
  if (!isTimed) return undefined;
  const requestsMs = record.end - record.start;
  const durationMs = execution ? requestsMs : (record.durationMs ?? requestsMs);
  const parts = createTimeParts(durationMs);
  if (execution) attributeExecutions(parts, [execution]);
  else if (outcome === 'hit') attributeTime(parts, 'lookup', looked ? requestsMs : 0);
  else if (isLocalCertain) attributeTime(parts, 'localRun', record.runMs || durationMs);
  const { output } = toActionRef(record);
  const cache = getCacheOutcome(record);
  return { description: '', target, mnemonic, output, durationMs, parts, cache, action: getAddress(record) };
}

/** Redacts and rounds an action, so that it may be stored and shown. */
export function finishTimedAction(action: TimedAction): TimedAction {
  return {
    ...action,
    description: redactText(action.description),
    target: redactText(action.target),
    mnemonic: redactText(action.mnemonic),
    output: redactText(action.output),
    startMs: action.startMs && roundMs(action.startMs),
    durationMs: roundMs(action.durationMs),
    parts: roundTimeParts(action.parts),
  };
}

function getCacheOutcome({ outcome, looked }: ActionSummary): TimedAction['cache'] {
  if (outcome === 'hit') return 'hit';
  return looked ? 'miss' : undefined;
}

/** The server has nothing to show of an action that only the execution log knows. */
function getAddress({ instance, action, localId }: ActionSummary): TimedAction['action'] {
  return localId === undefined ? { instance, digest: action } : undefined;
}
