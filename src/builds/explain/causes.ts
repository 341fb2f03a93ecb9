import { hash } from 'node:crypto';
import { type ActionSummary, toActionRef } from '../requests/action-summaries.ts';
import type { Change } from './changes.ts';
import type { ClassifiedMiss } from './miss-classifier.ts';
import type { CausedAction, MissCause, Nondeterminism } from './views.ts';
import { formatCauseSummary } from './wording.ts';

/** What the causes need to know of a miss. */
type CausedMiss = Pick<ClassifiedMiss, 'summary' | 'order' | 'note' | 'ownChanges' | 'isCertain' | 'baseline'>;

/** Changes of one kind, with the misses that each of them caused. */
interface CauseGroup {
  readonly changes: Change[];
  readonly misses: CausedMiss[];
}

const MAX_CAUSES = 200;
const MAX_TRACKED_CHANGES = 50_000;
const MAX_NAMES = 100;
const MAX_DIFFERENCES = 20;
const MAX_BASELINES = 5;
const MAX_NOTES = 5;
/** The causes list this many actions in all, the costliest causes first. Each lists at least a few of its own. */
const LISTED_ACTIONS = { total: 4000, min: 5, max: 500 };

/** Groups a build's misses by the changes that caused them. */
export class CauseCollector {
  readonly #byKey = new Map<string, CauseGroup>();
  /** The actions that ran again and gave other outputs, whether or not any miss followed from that. */
  readonly #nondeterministic = new Map<string, Omit<Nondeterminism, 'downstream'>>();

  add({ summary, order, note, ownChanges, isCertain, baseline, changes, nondeterminism }: ClassifiedMiss): void {
    const miss = { summary, order, note, ownChanges, isCertain, baseline };
    if (nondeterminism) this.#nondeterministic.set(`${nondeterminism.target} ${nondeterminism.output}`, nondeterminism);
    for (const [key, change] of changes) {
      const group = this.#byKey.get(key);
      if (group) group.misses.push(miss);
      else if (this.#byKey.size < MAX_TRACKED_CHANGES) this.#byKey.set(key, { changes: [change], misses: [miss] });
    }
  }

  /** Lists the nondeterministic actions, with those that caused the most misses first. */
  listNondeterministic(): Nondeterminism[] {
    const found = new Map([...this.#nondeterministic].map(([key, action]) => [key, { ...action, downstream: 0 }]));
    for (const { changes, misses } of this.#byKey.values()) {
      const action = changes[0]?.nondeterminism;
      if (action) found.set(`${action.target} ${action.output}`, { ...action, downstream: misses.length });
    }
    return [...found.values()].sort((a, b) => b.downstream - a.downstream);
  }

  /** Returns the costliest causes, and the number of the others. */
  finish(): { causes: MissCause[]; omitted: number } {
    const groups = this.#mergeGroups();
    const causeCounts = new Map<CausedMiss, number>();
    for (const { misses } of groups) for (const miss of misses) causeCounts.set(miss, (causeCounts.get(miss) ?? 0) + 1);
    const ranked = groups
      .map((group) => ({ group, durationMs: group.misses.reduce((sum, miss) => sum + getDuration(miss.summary), 0) }))
      .sort((a, b) => b.durationMs - a.durationMs || b.group.misses.length - a.group.misses.length);
    let listedCount = 0;
    const causes = ranked.slice(0, MAX_CAUSES).map(({ group, durationMs }): MissCause => {
      const { total, min, max } = LISTED_ACTIONS;
      const listed = listActions(group, Math.min(max, Math.max(min, total - listedCount)));
      listedCount += listed.length;
      const shared = group.misses.filter((miss) => causeCounts.get(miss) !== 1).length;
      return { ...describeGroup(group), durationMs: Math.round(durationMs), shared, listed };
    });
    return { causes, omitted: groups.length - causes.length };
  }

  /** Makes one group of the named changes of one kind that caused exactly the same misses, as those of a rebase do. */
  #mergeGroups(): CauseGroup[] {
    const merged = new Map<string, CauseGroup>();
    for (const [key, { changes, misses }] of this.#byKey) {
      const [{ kind, difference }] = changes as [Change];
      const orders = Uint32Array.from(misses, ({ order }) => order);
      const mergeKey = difference && kind !== 'setting' ? `${kind}:${hash('sha256', orders, 'base64')}` : key;
      if (!merged.get(mergeKey)?.changes.push(...changes)) merged.set(mergeKey, { changes: [...changes], misses });
    }
    return [...merged.values()];
  }
}

function describeGroup({ changes, misses }: CauseGroup): Omit<MissCause, 'durationMs' | 'shared' | 'listed'> {
  const [first] = changes as [Change];
  const { kind } = first;
  const differences = changes.flatMap(({ difference, nondeterminism }) => difference ?? nondeterminism?.outputs ?? []);
  const direct = misses.filter(({ ownChanges }) => ownChanges.has(first.key));
  const notes = new Set([...changes, ...direct].flatMap(({ note }) => note ?? []));
  const baselineCounts = new Map<string, number>();
  for (const { baseline } of direct.length > 0 ? direct : misses) {
    if (baseline) baselineCounts.set(baseline.build, (baselineCounts.get(baseline.build) ?? 0) + 1);
  }
  const baselines = [...baselineCounts].sort((a, b) => b[1] - a[1]).map(([build]) => build);
  return {
    kind,
    summary: formatCauseSummary({ ...first, differences }),
    changed: changes.flatMap(({ name }) => name || []).slice(0, MAX_NAMES),
    differences: differences.slice(0, MAX_DIFFERENCES),
    instance: misses[0]?.summary.instance ?? '',
    actions: misses.length,
    targets: new Set(misses.map(({ summary }) => summary.target).filter(Boolean)).size,
    certain: misses.some(({ isCertain }) => isCertain),
    notes: [...notes].slice(0, MAX_NOTES),
    comparedWith: baselines.slice(0, MAX_BASELINES),
  };
}

function listActions({ changes, misses }: CauseGroup, limit: number): CausedAction[] {
  const [{ key }] = changes as [Change];
  return misses
    .map((miss) => ({ miss, isDownstream: !miss.ownChanges.has(key), durationMs: getDuration(miss.summary) }))
    .sort((a, b) => Number(a.isDownstream) - Number(b.isDownstream) || b.durationMs - a.durationMs)
    .slice(0, limit)
    .map(({ miss: { summary, isCertain, baseline }, isDownstream, durationMs }) => ({
      ...toActionRef(summary),
      durationMs: Math.round(durationMs),
      isDownstream,
      certain: isCertain,
      comparedWith: baseline && { build: baseline.build, action: baseline.action },
    }));
}

/**
 * Returns the time that a miss cost. A wait for a worker or for local resources is left out where it is known, because
 * it depends on what else was running. An action that was only looked up has no known time.
 */
function getDuration({ execution, runMs = 0, durationMs, start, end, outcome }: ActionSummary): number {
  // With dynamic execution the local run may have won, and the remote one was then cut short.
  if (execution?.workerMs !== undefined) {
    return Math.max(runMs, execution.inputFetchMs + execution.runMs + execution.outputUploadMs);
  }
  if (runMs > 0) return runMs;
  const totalMs = durationMs || (outcome === 'missed' ? 0 : end - start);
  return Math.max(0, totalMs - (execution?.queuedMs ?? 0));
}
