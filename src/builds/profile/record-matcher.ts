import { forEachYielding } from '../../lib/async/yield.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import {
  findDescribedPath,
  findTestDirectory,
  isInternalAction,
  type ReportedAction,
  TEST_MNEMONIC,
} from './action-identity.ts';
import { type IndexedRecord, RecordIndex, removeExtensions, type TimeWindow } from './record-index.ts';
import { longestFirst } from './spans.ts';

/*
 * By default a profile gives an action only a progress message, and never a digest. This file finds each action among
 * Kiln's records: by the name of its output or of the file in its message, or else by its target, or else by when it made
 * its requests. An action that fits several records equally well is matched with none.
 */

export interface RecordMatch {
  /** The action's records, longest first. A test has several. There are none if it fits several equally well. */
  readonly records: ActionSummary[];
  /** The records that may be the action's. What they all agree on is certain. */
  readonly candidates: ActionSummary[];
}

/** A request may seem to start this far outside its action, because the offset between the clocks is an estimate. */
const CLOCK_SLACK_MS = 250;
/** When only the start of a lookup is known, it must agree this closely. */
const LOOKUP_SLACK_MS = 25;
/** The closest record is chosen only if the next one is over twice as far from the action, plus this margin. */
const MARGIN_MS = 10;
const MAX_CLOCK_SAMPLES = 1000;

/** `createdAt` is when the server first heard of the build. Also returns the records that no action was matched with. */
export async function matchRecords(
  actions: readonly ReportedAction[],
  summaries: readonly ActionSummary[],
  createdAt: number,
): Promise<{ matches: Map<ReportedAction, RecordMatch>; unmatched: ActionSummary[] }> {
  const index = await RecordIndex.create(summaries);
  // The longest actions matter most, so they choose first.
  const wanted = actions.filter((action) => !isInternalAction(action)).sort(longestFirst);
  const matcher = new RecordMatcher(index, wanted, createdAt);
  const matches = new Map<ReportedAction, RecordMatch>();
  await forEachYielding(wanted, (action) => {
    const match = matcher.match(action);
    if (match) matches.set(action, match);
  });
  return { matches, unmatched: index.all.filter(({ isTaken }) => !isTaken).map(({ summary }) => summary) };
}

class RecordMatcher {
  readonly #index: RecordIndex;
  /** How many actions have each target and mnemonic. */
  readonly #counts = new Map<string, number>();
  readonly #isAligned: boolean;

  constructor(index: RecordIndex, actions: readonly ReportedAction[], createdAt: number) {
    this.#index = index;
    for (const key of actions.map(getOwnerKey)) this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1);
    const origin = this.#estimateOrigin(actions);
    this.#isAligned = origin !== undefined;
    // A record that only the execution log gave is placed by its offset from the build's start.
    index.align(({ localId }) => (localId === undefined ? (origin ?? createdAt) : createdAt));
  }

  match(action: ReportedAction): RecordMatch | undefined {
    const { startMs, durationMs, target, mnemonic } = action;
    const isTimed = this.#isAligned && startMs !== undefined;
    const isOnlyOne = target !== '' && startMs !== undefined && this.#counts.get(getOwnerKey(action)) === 1;
    const window: TimeWindow | undefined = isTimed
      ? [startMs - CLOCK_SLACK_MS, startMs + durationMs + CLOCK_SLACK_MS]
      : undefined;
    let candidates = this.#listByNames(action, window);
    if (candidates.length === 0 && isOnlyOne) candidates = this.#listByNames(action);
    if (candidates.length === 0) return isTimed && target === '' ? this.#matchByTime(action) : undefined;
    // A test has a second record if it writes no report itself, because Bazel then runs a command that does.
    if (mnemonic === TEST_MNEMONIC) {
      const directory = `/${findTestDirectory(action.description)}/`;
      const own = candidates.filter(({ stems }) => isOnlyOne || stems.some((stem) => stem.includes(directory)));
      if (own.length > 0) return take(own);
    }
    if (candidates.length === 1) return take(candidates);
    const best = chooseClosest(candidates, (record) =>
      isTimed ? measureDistance(action, record) : Math.abs(durationMs - getLength(record)),
    );
    if (best) return take([best]);
    return { records: [], candidates: candidates.map(({ summary }) => summary) };
  }

  #listByNames(action: ReportedAction, window?: TimeWindow): IndexedRecord[] {
    const path = action.output || findDescribedPath(action.description);
    const fits = (record: IndexedRecord): boolean => isCompatible(action, record);
    const named = action.mnemonic === TEST_MNEMONIC ? [] : this.#index.listByName(path, window).filter(fits);
    if (named.length === 0) return this.#index.listByTarget(action.target, window).filter(fits);
    const suffix = `/${removeExtensions(path)}`;
    const exact = named.filter(({ stems }) => stems.some((stem) => `/${stem}`.endsWith(suffix)));
    return exact.length > 0 ? exact : named;
  }

  #matchByTime(action: ReportedAction): RecordMatch | undefined {
    const { lookupAt, remoteEndAt } = action;
    const slack = remoteEndAt === undefined ? LOOKUP_SLACK_MS : CLOCK_SLACK_MS;
    // The rivals of a close record are looked for further away.
    const around = (at: number): TimeWindow => [at - 3 * slack, at + 3 * slack];
    let nearby: IndexedRecord[] = [];
    if (remoteEndAt !== undefined) nearby = this.#index.listByEnd(around(remoteEndAt));
    else if (lookupAt !== undefined) nearby = this.#index.listByStart(around(lookupAt));
    const candidates = nearby.filter((record) => isCompatible(action, record));
    const best = chooseClosest(candidates, (record) => measureDistance(action, record));
    return best && measureDistance(action, best) <= slack ? take([best]) : undefined;
  }

  /** Returns the server's time at the build's start, from the actions that their names alone identify. */
  #estimateOrigin(actions: readonly ReportedAction[]): number | undefined {
    const fromLookups: number[] = [];
    const fromStarts: number[] = [];
    for (const action of actions.slice(0, MAX_CLOCK_SAMPLES)) {
      const [record, rival] = action.startMs === undefined ? [] : this.#listByNames(action);
      if (!record || rival || record.summary.localId !== undefined) continue;
      if (action.lookupAt === undefined) fromStarts.push(record.startMs - (action.startMs as number));
      else fromLookups.push(record.startMs - action.lookupAt);
    }
    const samples = (fromLookups.length > 0 ? fromLookups : fromStarts).sort((a, b) => a - b);
    if (samples.length > 0) return samples[samples.length >> 1];
    // Failing that, the profile's first lookup is taken to be the first that was recorded.
    const firstLookup = actions.reduce((first, { lookupAt = Infinity }) => Math.min(first, lookupAt), Infinity);
    const firstRecord = this.#index.all.reduce(
      (first, { summary, startMs }) => (summary.looked ? Math.min(first, startMs) : first),
      Infinity,
    );
    return Number.isFinite(firstLookup + firstRecord) ? firstRecord - firstLookup : undefined;
  }
}

function getOwnerKey({ target, mnemonic }: ReportedAction): string {
  return `${target} ${mnemonic}`;
}

function isCompatible({ target, mnemonic }: ReportedAction, { summary, isTaken }: IndexedRecord): boolean {
  const agree = (a: string, b: string): boolean => a === '' || b === '' || a === b;
  return !isTaken && agree(target, summary.target) && agree(mnemonic, summary.mnemonic);
}

function getLength({ summary, startMs, endMs }: IndexedRecord): number {
  return summary.durationMs ?? endMs - startMs;
}

function measureDistance(action: ReportedAction, record: IndexedRecord): number {
  const { lookupAt, remoteEndAt, startMs = 0, durationMs } = action;
  if (lookupAt === undefined && remoteEndAt === undefined) {
    return Math.abs(record.startMs - startMs) + Math.abs(record.endMs - startMs - durationMs);
  }
  return (
    Math.abs(record.startMs - (lookupAt ?? record.startMs)) + Math.abs(record.endMs - (remoteEndAt ?? record.endMs))
  );
}

/** Returns the closest record, unless another is nearly as close. */
function chooseClosest(
  records: readonly IndexedRecord[],
  getDistance: (record: IndexedRecord) => number,
): IndexedRecord | undefined {
  const [best, second] = records.toSorted((a, b) => getDistance(a) - getDistance(b));
  return best && (!second || getDistance(second) > 2 * getDistance(best) + MARGIN_MS) ? best : undefined;
}

function take(records: readonly IndexedRecord[]): RecordMatch {
  for (const record of records) record.isTaken = true;
  const summaries = records.toSorted((a, b) => getLength(b) - getLength(a)).map(({ summary }) => summary);
  return { records: summaries, candidates: summaries.slice(0, 1) };
}
