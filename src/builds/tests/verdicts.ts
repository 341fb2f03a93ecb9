import { DAY } from '../../lib/units.ts';
import type { BuildRow, BuildsDb } from '../tables.ts';
import { BuildTests, type ConfiguredTest } from './build-tests.ts';
import { getCaseKey, summarizeCases } from './case-list.ts';
import type { CaseLists } from './case-lists.ts';
import { findDefaultBranches, normalizeBranch } from './default-branch.ts';
import type { TestReader } from './deps.ts';
import { listFlakedCases } from './flaky-tests.ts';
import { computeOutcome, isFailedResult, type TestOutcome } from './outcome.ts';
import { getInterruptionTime, MAX_NAMED_CASES } from './record.ts';
import {
  countPendingBuilds,
  createVisibility,
  filterVisible,
  type ResultsQuery,
  selectSeries,
  toResultView,
  type Visibility,
} from './results.ts';
import { IS_FLAKE } from './tables.ts';
import type { TestCaseName, TestResultView, TestVerdict, TestVerdicts } from './views.ts';

/** A flake that is further than this from the build does not make the test known to be flaky. */
const FLAKE_WINDOW = 14 * DAY;
const MAX_JUDGED_FLAKES = 100;
const MAX_RESULTS_READ = 20;

/** Judges a target's failure in each configuration by its history. The build need not have ended or been recorded. */
export async function judgeTestFailure(
  { db, caseLists }: { db: BuildsDb; caseLists: CaseLists },
  { build, label }: { build: BuildRow; label: string },
  context: TestReader,
): Promise<TestVerdicts> {
  const isVisible = createVisibility(context);
  const tests = new BuildTests(db, build);
  const defaultBranches = await findDefaultBranches(db, build, isVisible);
  const verdicts: TestVerdict[] = [];
  for (const test of await tests.load(label)) {
    const { configuration, runs } = test;
    const outcome = computeOutcome(runs, getInterruptionTime(build, tests.facts));
    if (!outcome && runs.some(({ fault }) => fault === 'infrastructure'))
      verdicts.push({ configuration, kind: 'infrastructure', flakes: 0, newCases: [] });
    if (!outcome || outcome.status === 'passed') continue;
    const history = await readHistory({ db, build, isVisible }, test, defaultBranches);
    const { failed } = summarizeCases(await caseLists.load(build, test, context));
    verdicts.push({ configuration, ...judge(outcome, failed, history) });
  }
  return {
    repo: build.source_repo,
    branch: normalizeBranch(build.branch),
    defaultBranches,
    verdicts,
    pendingBuilds: await countPendingBuilds(db, isVisible),
  };
}

interface History extends Pick<TestVerdict, 'baseline' | 'previous'> {
  /** The build's own result, once it has been recorded. */
  readonly own?: TestResultView;
  /** The test's flakes in other builds, newest first. */
  readonly flakes: TestResultView[];
}

async function readHistory(
  { db, build, isVisible }: { db: BuildsDb; build: BuildRow; isVisible: Visibility },
  { series, teamSeries }: ConfiguredTest,
  defaultBranches: readonly string[],
): Promise<History> {
  const read = async (query: ResultsQuery, limit: number): Promise<TestResultView[]> =>
    (await filterVisible(await query.selectAll().limit(limit).execute(), isVisible)).map(toResultView);
  const selectOthers = (key: string): ResultsQuery => selectSeries(db, key).where('build', '!=', build.id);
  const findLatest = async (branches: readonly string[], roles: readonly (0 | 1)[], key = teamSeries) => {
    const found: TestResultView[] = [];
    for (const branch of branches) {
      const earlier = selectOthers(key).where('branch', '=', branch).where('at', '<=', build.created_at);
      for (const role of roles) found.push(...(await read(earlier.where('is_ci', '=', role), MAX_RESULTS_READ)));
    }
    // A pass of some cases does not show that the others pass.
    return found.sort((a, b) => b.at - a.at).find((result) => !result.filter || isFailedResult(result));
  };
  const branch = normalizeBranch(build.branch);
  const nearby = selectOthers(teamSeries)
    .where('at', '>=', build.created_at - FLAKE_WINDOW)
    .where('at', '<=', build.created_at + FLAKE_WINDOW);
  const ownRow = db.query.selectFrom('kiln_test_results').where('build', '=', build.id).where('series', '=', series);
  return {
    own: (await read(ownRow, 1))[0],
    flakes: await read(nearby.where(IS_FLAKE), MAX_JUDGED_FLAKES),
    // A developer's workspace may have edits, so CI's results on the default branch are preferred.
    baseline: (await findLatest(defaultBranches, [1])) ?? (await findLatest(defaultBranches, [0])),
    previous:
      (series === teamSeries ? undefined : await findLatest([branch], [0], series)) ??
      (await findLatest([branch], [0, 1])),
  };
}

/** Returns true for a failure that is not known to be a flake. */
function isBroken(result: TestResultView): boolean {
  return isFailedResult(result) && !result.onlyFlaked && result.flake?.kind !== 'same-inputs';
}

function judge(
  outcome: TestOutcome,
  failedCases: readonly TestCaseName[],
  { own, flakes, baseline, previous }: History,
): Omit<TestVerdict, 'configuration'> {
  const evidence = { baseline, previous, flakes: flakes.length, latestFlake: flakes[0], newCases: [] };
  if (outcome.onlyFlaked && outcome.flake)
    return { ...evidence, kind: 'flaked', ownFlake: { kind: outcome.flake, costMs: outcome.costMs } };
  if (own?.flake?.kind === 'same-inputs') return { ...evidence, kind: 'flaked', ownFlake: own.flake };

  const broken = baseline && isBroken(baseline) ? baseline : undefined;
  const brokenCases = new Set(broken?.failedCases.map(getCaseKey));
  const flakyCases = new Set(flakes.flatMap(listFlakedCases).map(getCaseKey));
  // Where either side does not name all of its failed cases, the target is judged as a whole.
  const comparesBroken = failedCases.length > 0 && brokenCases.size > 0 && brokenCases.size === broken?.cases?.failed;
  const comparesFlaky = failedCases.length > 0 && flakyCases.size > 0;
  const unexplained = failedCases.filter(
    (name) => !brokenCases.has(getCaseKey(name)) && !flakyCases.has(getCaseKey(name)),
  );
  const newCases = unexplained.slice(0, MAX_NAMED_CASES);
  if (broken && !comparesBroken) return { ...evidence, kind: 'failing' };
  if (broken && failedCases.some((name) => brokenCases.has(getCaseKey(name))))
    return { ...evidence, kind: 'failing', newCases };
  if (flakes.length > 0 && (!comparesFlaky || unexplained.length === 0)) return { ...evidence, kind: 'flaky' };
  const hasPassed = baseline !== undefined || (previous !== undefined && !isBroken(previous));
  return { ...evidence, kind: hasPassed ? 'new' : 'unknown', newCases: broken || comparesFlaky ? newCases : [] };
}
