import { type InstanceFilter, isBuildVisible } from '../build-queries.ts';
import type { BuildActions } from '../history/build-actions.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import type { BuildRow, BuildsDb } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import { CauseCollector } from './causes.ts';
import { type ClassifierOptions, classifyMisses } from './miss-classifier.ts';
import { addOptionNote } from './option-notes.ts';
import { RootCauseCollector } from './root-causes.ts';
import type { BuildRef, ExecutionLogState, Explanation, MissCause } from './views.ts';
import { MISS_NOTES } from './wording.ts';

const MAX_EXAMINED_ACTIONS = 250_000;
export const MAX_NONDETERMINISTIC = 100;
const MAX_DESCRIBED_BUILDS = 200;
/** An execution log would have avoided the unknown causes that have these notes. */
const NOTES_THAT_NEED_A_LOG = [MISS_NOTES.noTree, MISS_NOTES.notUploaded];

interface ExplanationInput extends BuildActions {
  readonly db: BuildsDb;
  readonly build: BuildRow;
  /** The actions to explain. */
  readonly missed: readonly ActionSummary[];
  /** The id of the build to compare with, if this is a comparison. */
  readonly against?: string;
}

/** Classifies a build's misses, and groups them by their causes. The result's `builds` is left for `describeBuilds`. */
export async function createExplanation(input: ExplanationInput, options: ClassifierOptions): Promise<Explanation> {
  const { db, build, actions, missed, against, problem } = input;
  const roots = new RootCauseCollector();
  const collector = new CauseCollector();
  const examined = missed.slice(0, MAX_EXAMINED_ACTIONS);
  for await (const batch of classifyMisses(examined, options)) {
    for (const miss of batch) {
      roots.add(miss);
      collector.add(miss);
    }
  }
  const { rootCauses, reasons } = roots.finish({ isComparison: against !== undefined });
  const { causes, omitted } = collector.finish();
  const baselines = await loadBuilds(
    db,
    causes.flatMap(({ comparedWith }) => comparedWith.slice(0, 1)),
  );
  // Whoever sees this build may read the notes, so they must not quote a build that fewer callers see.
  const instances: string[] = JSON.parse(build.instances);
  const quotable = baselines.filter((row) => isBuildVisible(row, (instance) => instances.includes(instance)));
  const factsById = new Map(quotable.map(({ id, facts }): [string, BuildFacts] => [id, JSON.parse(facts)]));
  const facts: BuildFacts = JSON.parse(build.facts);
  const notes = [
    problem,
    omitted > 0 && `Only the ${causes.length} costliest of the ${causes.length + omitted} causes are listed.`,
    missed.length > examined.length &&
      `Only the first ${examined.length} of the ${missed.length} actions were examined.`,
    build.dropped > 0 && `${build.dropped} of the build's requests were not recorded, so this may be incomplete.`,
  ];
  return {
    build: build.id,
    against,
    actions: actions.length,
    misses: missed.length,
    notLookedUp: against === undefined ? missed.filter(({ looked }) => !looked).length : 0,
    causes: causes.map((cause) => addOptionNote(cause, factsById.get(cause.comparedWith[0] ?? ''), facts)),
    builds: {},
    executionLog: getLogState(input, causes),
    rootCauses,
    reasons,
    nondeterministic: collector.listNondeterministic().slice(0, MAX_NONDETERMINISTIC),
    notes: notes.filter((note) => typeof note === 'string'),
  };
}

/** Fills in an explanation's `builds`. They are not stored with it, because they depend on who asks. */
export async function describeBuilds(
  db: BuildsDb,
  explanation: Explanation,
  canSee: InstanceFilter,
): Promise<Explanation> {
  const { against, causes, nondeterministic, rootCauses } = explanation;
  const rows = await loadBuilds(db, [
    ...(against ? [against] : []),
    ...causes.flatMap(({ comparedWith }) => comparedWith),
    ...nondeterministic.map(({ otherBuild }) => otherBuild),
    ...rootCauses.flatMap(({ comparedWith }) => comparedWith?.build ?? []),
  ]);
  const entries = rows
    .filter((row) => row.listed && isBuildVisible(row, canSee))
    .map(({ id, author, facts, created_at, cache_scope }): [string, BuildRef] => {
      const { host, branch, commit, user = author }: BuildFacts = JSON.parse(facts);
      return [
        id,
        { user: user || author, host, branch, commit, startedAt: created_at, scope: cache_scope ?? undefined },
      ];
    });
  return { ...explanation, builds: Object.fromEntries(entries) };
}

async function loadBuilds(db: BuildsDb, ids: readonly string[]): Promise<BuildRow[]> {
  const distinct = [...new Set(ids)].slice(0, MAX_DESCRIBED_BUILDS);
  if (distinct.length === 0) return [];
  return db.query.selectFrom('kiln_builds').selectAll().where('id', 'in', distinct).execute();
}

function getLogState({ log, problem }: BuildActions, causes: readonly MissCause[]): ExecutionLogState {
  if (log) return 'read';
  if (problem) return 'unreadable';
  const needsLog = causes.some(({ notes }) => notes.some((note) => NOTES_THAT_NEED_A_LOG.includes(note)));
  return needsLog ? 'needed' : 'absent';
}
