import { sql } from 'kysely';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { MINUTE, MiB } from '../../lib/units.ts';
import type { ActionSources } from '../history/build-actions.ts';
import type { BuildRow, BuildsDb } from '../tables.ts';
import { decodeStatus } from '../targets.ts';
import type { BuildFacts, TargetStatus } from '../views.ts';
import { BuildTests, type ConfiguredTest } from './build-tests.ts';
import { type CaseList, encodeCaseList, summarizeCases } from './case-list.ts';
import type { CaseLists } from './case-lists.ts';
import { findTestFilter, getScopePrefix } from './configurations.ts';
import { findDefaultBranches, normalizeBranch } from './default-branch.ts';
import { computeOutcome, isFailedResult, type TestOutcome } from './outcome.ts';
import { measureResult, type RecordedResult, replaceResults } from './result-writer.ts';
import { markSameInputFlakes } from './same-inputs.ts';
import { loadTestActions, selectTestDigests, type TestActions } from './test-actions.ts';
import type { TestResultDetail, TestResultStatus } from './views.ts';

export interface TestRecordDeps extends ActionSources {
  readonly db: BuildsDb;
  readonly caseLists: CaseLists;
}

interface JudgedTest {
  readonly test: ConfiguredTest;
  readonly outcome: TestOutcome;
  readonly isOnlyConfiguration: boolean;
}

/** A result names this many of its failed cases, and as many flaky ones. */
export const MAX_NAMED_CASES = 20;
const MAX_TESTS = 100_000;
const LABELS_PER_READ = 100;
/** A transaction stays this small, because on SQLite no events are stored meanwhile. */
const WRITE_LIMITS = { maxCount: 50, maxBytes: MiB };
/* Past either of these limits, a build's remaining results are recorded without their cases. Failed tests go first. */
const MAX_CASE_BYTES = 64 * MiB;
const MAX_READING_TIME = 3 * MINUTE;

/** Returns when the build was interrupted, by the client's clock, or undefined if it was not. */
export function getInterruptionTime({ outcome }: BuildRow, { finishedAt }: BuildFacts): number | undefined {
  return outcome === 'cancelled' && finishedAt ? finishedAt : undefined;
}

/** Stores the results and the cases of a finished build's tests, in place of any that were stored before. */
export async function recordTests(deps: TestRecordDeps, build: BuildRow, signal: AbortSignal): Promise<void> {
  const { db } = deps;
  const targets = await db.query
    .selectFrom('kiln_build_targets')
    .select(['label', 'status'])
    .where('build', '=', build.id)
    .where('is_test', '=', 1)
    .orderBy('status')
    .orderBy('label')
    .limit(MAX_TESTS)
    .execute();
  const stored = await db.query
    .selectFrom('kiln_test_results')
    .select('series')
    .where('build', '=', build.id)
    .execute();
  const stale = new Set(stored.map(({ series }) => series));
  const statuses = new Map(targets.map(({ label, status }) => [label, decodeStatus(status)]));
  if (statuses.size > 0) await new TestRecorder(deps, build, { statuses, stale, signal }).recordAll();
  for (const series of splitIntoBatches(stale, { maxCount: WRITE_LIMITS.maxCount }))
    await replaceResults(db, build.id, { series, results: [] });
}

interface RecorderOptions {
  /** The status that Bazel's summary gave each test target. */
  readonly statuses: ReadonlyMap<string, TargetStatus>;
  /** The series in which the build had results before. The recorder deletes from it those that it replaces. */
  readonly stale: Set<string>;
  readonly signal: AbortSignal;
}

class TestRecorder {
  readonly #deps: TestRecordDeps;
  readonly #build: BuildRow;
  readonly #options: RecorderOptions;
  readonly #tests: BuildTests;
  readonly #branch: string;
  readonly #isTeamCi: 0 | 1;
  readonly #startedAt = performance.now();
  #actions: Promise<TestActions> | undefined;
  #pending: RecordedResult[] = [];
  #pendingBytes = 0;
  #caseBytes = 0;

  constructor(deps: TestRecordDeps, build: BuildRow, options: RecorderOptions) {
    this.#deps = deps;
    this.#build = build;
    this.#options = options;
    this.#tests = new BuildTests(deps.db, build);
    this.#branch = normalizeBranch(build.branch);
    this.#isTeamCi = build.cache_scope ? 0 : build.is_ci;
  }

  async recordAll(): Promise<void> {
    const { statuses, signal } = this.#options;
    const defaultBranches = await findDefaultBranches(this.#deps.db, this.#build, async () => true);
    const isDefaultBranch = !this.#build.cache_scope && defaultBranches.includes(this.#branch);
    for (const labels of splitIntoBatches(statuses.keys(), { maxCount: LABELS_PER_READ })) {
      for await (const tests of this.#tests.iterate(labels)) {
        const judged = tests.flatMap((test) => this.#judge(test, tests) ?? []);
        const latest = await this.#readLatestStatuses(judged.filter(({ outcome }) => outcome.cached));
        for (const each of judged) {
          signal.throwIfAborted();
          const before = latest.get(each.test.series);
          // A cached result matters if it ends a failure, as after a revert, or if it is all that is known of the default branch.
          const changesHistory = before
            ? isFailedResult({ status: before }) !== isFailedResult(each.outcome)
            : isDefaultBranch;
          if (!each.outcome.cached || changesHistory) await this.#add(await this.#createResult(each));
        }
      }
    }
    await this.#flush();
  }

  #judge(test: ConfiguredTest, siblings: readonly ConfiguredTest[]): JudgedTest | undefined {
    const outcome = computeOutcome(test.runs, getInterruptionTime(this.#build, this.#tests.facts));
    if (!outcome) return undefined;
    const summary = this.#options.statuses.get(test.label);
    const hasEnded = this.#build.outcome === 'succeeded' || this.#build.outcome === 'failed';
    // The shards that passed before a test was stopped do not show that it passes.
    const isUnfinished = summary === 'skipped' || (!hasEnded && (summary === 'built' || summary === 'pending'));
    if (isUnfinished && outcome.status === 'passed') return undefined;
    return {
      test,
      // With `--runs_per_test_detects_flakes`, Bazel calls a test flaky of which only some runs failed.
      outcome: summary === 'flaky' && outcome.onlyFlaked ? { ...outcome, status: 'flaky' } : outcome,
      isOnlyConfiguration: !siblings.some((other) => other !== test && other.label === test.label),
    };
  }

  /**
   * Returns the status that each series had before this build, on its branch and for its role (CI or developer). Like a
   * verdict, it ignores a pass with `--test_filter`.
   */
  async #readLatestStatuses(tests: readonly JudgedTest[]): Promise<Map<string, TestResultStatus | null>> {
    if (tests.length === 0) return new Map();
    const { id, created_at } = this.#build;
    const { rows } = await sql<{ series: string; status: TestResultStatus | null }>`
      with wanted (series) as (values ${sql.join(tests.map(({ test }) => sql`(${test.series})`))})
      select series, (
        select status from kiln_test_results as result
        where result.series = wanted.series and branch = ${this.#branch} and is_ci = ${this.#isTeamCi}
          and at <= ${created_at} and build <> ${id}
          and (status in ('failed', 'timeout') or detail not like '%"filter":%')
        order by at desc limit 1
      ) as status from wanted`.execute(this.#deps.db.query);
    return new Map(rows.map(({ series, status }) => [series, status]));
  }

  async #createResult(judged: JudgedTest): Promise<RecordedResult> {
    const { test, outcome } = judged;
    const build = this.#build;
    const list = outcome.cached ? undefined : await this.#loadCases(test);
    const cases = list && encodeCaseList(list);
    const summary = list && summarizeCases(list);
    this.#caseBytes += cases?.length ?? 0;
    const detail: TestResultDetail = {
      configuration: test.configuration.name,
      commit: build.source_commit,
      user: build.author,
      attempts: outcome.attempts,
      failedAttempts: outcome.failedAttempts,
      durationMs: outcome.durationMs,
      filter: findTestFilter(this.#tests.facts),
      onlyFlaked: outcome.onlyFlaked,
      cases: summary?.counts,
      failedCases: summary?.failed.slice(0, MAX_NAMED_CASES) ?? [],
      flakyCases: summary?.flaky.slice(0, MAX_NAMED_CASES) ?? [],
    };
    const key = { build: build.id, series: test.series };
    const digests = outcome.cached ? [] : selectTestDigests(await this.#loadActions(), test, judged);
    return {
      cases,
      inputs: digests.map((action) => ({ ...key, action, passed: isFailedResult(outcome) ? 0 : 1 })),
      row: {
        ...key,
        label: test.label,
        repo: build.source_repo,
        configuration: test.configuration.key,
        at: build.created_at,
        branch: this.#branch,
        is_ci: this.#isTeamCi,
        instances: JSON.stringify([...new Set([...JSON.parse(build.instances), ...(list?.instances ?? [])])].sort()),
        status: outcome.status,
        cached: outcome.cached ? 1 : 0,
        failed_ms: outcome.failedMs,
        flake: outcome.flake ?? '',
        cost_ms: outcome.costMs,
        proof_build: '',
        proof_action: '',
        detail: JSON.stringify(detail),
      },
    };
  }

  /** The list is read whatever its instance, which it records, so that each reader's rights can be checked later. */
  async #loadCases(test: ConfiguredTest): Promise<CaseList | undefined> {
    const { caseLists } = this.#deps;
    const { stale, signal } = this.#options;
    // The reports may have been evicted since the build was last recorded.
    const stored = stale.has(test.series) ? await caseLists.readStored(this.#build, test) : undefined;
    if (stored) return stored;
    if (this.#caseBytes > MAX_CASE_BYTES || performance.now() - this.#startedAt > MAX_READING_TIME) return undefined;
    return caseLists.read(this.#build, test, { canSee: async () => true, signal });
  }

  #loadActions(): Promise<TestActions> {
    const { statuses, signal } = this.#options;
    this.#actions ??= loadTestActions(this.#deps, this.#build, { targets: new Set(statuses.keys()), signal });
    return this.#actions;
  }

  async #add(result: RecordedResult): Promise<void> {
    this.#pending.push(result);
    this.#pendingBytes += measureResult(result);
    if (this.#pending.length >= WRITE_LIMITS.maxCount || this.#pendingBytes >= WRITE_LIMITS.maxBytes)
      await this.#flush();
  }

  async #flush(): Promise<void> {
    const results = this.#pending;
    this.#pending = [];
    this.#pendingBytes = 0;
    if (results.length === 0) return;
    const series = results.map(({ row }) => row.series);
    await replaceResults(this.#deps.db, this.#build.id, { series, results });
    for (const each of series) this.#options.stale.delete(each);
    await markSameInputFlakes(
      this.#deps.db,
      results.flatMap(({ row: { instances }, inputs }) => inputs.map((input) => ({ ...input, instances }))),
      getScopePrefix(this.#build.cache_scope),
    );
  }
}
