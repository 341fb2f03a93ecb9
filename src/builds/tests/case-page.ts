import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import type { BuildRow, BuildsDb } from '../tables.ts';
import type { TestRun } from '../views.ts';
import { BuildTests } from './build-tests.ts';
import { type CaseList, createCaseCounts, getCaseStatus, type ListedCase, type ListedOutcome } from './case-list.ts';
import type { CaseLists } from './case-lists.ts';
import type { TestReader } from './deps.ts';
import { isFailedAttempt } from './outcome.ts';
import { parseOffsetCursor } from './results.ts';
import type { TestCaseOutcome, TestCaseStatus, TestCasesPage, TestCasesQuery, TestCaseView } from './views.ts';

const PAGE_SIZE = 50;
const MAX_OUTCOMES_SHOWN = 10;
/** Cases are listed in this order, and within a status in the order of their reports. */
const STATUS_ORDER: readonly TestCaseStatus[] = ['failed', 'flaky', 'passed', 'skipped', 'disabled'];

/** Lists the cases of one target of a build. Throws NOT_FOUND if the build has no result for it. */
export async function listTestCases(
  { db, caseLists }: { db: BuildsDb; caseLists: CaseLists },
  { build, query }: { build: BuildRow; query: TestCasesQuery },
  context: TestReader,
): Promise<TestCasesPage> {
  const { label, configuration, attempt, status, search, after } = query;
  if (status !== '' && !STATUS_ORDER.includes(status as TestCaseStatus))
    throw invalidArgument('status', `${quote(status)} is not one of ${STATUS_ORDER.join(', ')}`);
  if (!/^(?:\d+\.\d+)?$/.test(attempt))
    throw invalidArgument('attempt', `${quote(attempt)} is not RUN.ATTEMPT, as in 1.2`);
  const offset = parseOffsetCursor(after);
  const tests = await new BuildTests(db, build).load(label);
  const test = configuration
    ? tests.find((each) => each.configuration.key === configuration)
    : (tests.find(({ runs }) => runs.some(isFailedAttempt)) ?? tests[0]);
  if (!test) {
    const where = configuration && ` in the configuration ${quote(configuration)}`;
    throw new KilnError(Code.NOT_FOUND, `this build has no test result for ${quote(label)}${where}`);
  }
  const list = await caseLists.load(build, test, context);
  const { counts, matches } = selectCases(list, { attempt, status, search });
  return {
    repo: build.source_repo,
    configuration: test.configuration,
    configurations: tests.map((each) => ({
      ...each.configuration,
      ids: [...new Set(each.runs.map((run) => run.configuration ?? ''))],
    })),
    attempts: mergeShards(test.runs),
    reports: test.runs.length,
    counts,
    notes: list.notes,
    matching: matches.length,
    rows: matches.slice(offset, offset + PAGE_SIZE).map((listed) => toCaseView(list, listed)),
    next: offset + PAGE_SIZE < matches.length ? String(offset + PAGE_SIZE) : undefined,
  };
}

function selectCases(list: CaseList, query: Pick<TestCasesQuery, 'attempt' | 'status' | 'search'>) {
  const isSelected = list.attempts.map(({ run, attempt }) => `${run}.${attempt}` === query.attempt);
  const words = query.search.toLowerCase().split(/\s+/).filter(Boolean);
  const isMatch = ([suite, name, outcomes]: ListedCase): boolean => {
    const text = `${suite}.${name}\n${outcomes.map(([, , , , detail]) => detail ?? '').join('\n')}`.toLowerCase();
    return words.every((word) => text.includes(word));
  };
  const counts = createCaseCounts();
  const byStatus: Record<TestCaseStatus, ListedCase[]> = {
    failed: [],
    flaky: [],
    passed: [],
    skipped: [],
    disabled: [],
  };
  for (const whole of list.cases) {
    const listed: ListedCase = query.attempt
      ? [whole[0], whole[1], whole[2].filter(([index]) => isSelected[index])]
      : whole;
    if (listed[2].length === 0) continue;
    const status = getCaseStatus(list, listed[2]);
    counts[status]++;
    const isWanted = query.status ? status === query.status : status !== 'disabled' || words.length > 0;
    if (isWanted && (words.length === 0 || isMatch(listed))) byStatus[status].push(listed);
  }
  return { counts, matches: STATUS_ORDER.flatMap((status) => byStatus[status]) };
}

function toCaseView(list: CaseList, [suite, name, outcomes]: ListedCase): TestCaseView {
  const toOutcome = ([index, status, durationMs, summary, detail = '']: ListedOutcome): TestCaseOutcome => {
    const { run = 0, shard = 0, attempt = 0 } = list.attempts[index] ?? {};
    return {
      run,
      shard,
      attempt,
      status,
      durationMs,
      message: summary === undefined ? undefined : { summary, detail },
    };
  };
  const ordered = outcomes.toSorted((a, b) => STATUS_ORDER.indexOf(a[1]) - STATUS_ORDER.indexOf(b[1]) || a[0] - b[0]);
  return {
    suite,
    name,
    status: getCaseStatus(list, outcomes),
    durationMs: outcomes.reduce((longest, [, , ms]) => Math.max(longest, ms), 0),
    outcomes: ordered.slice(0, MAX_OUTCOMES_SHOWN).map(toOutcome),
    attempts: outcomes.length,
    failures: outcomes.filter(([, status]) => status === 'failed').length,
  };
}

function mergeShards(runs: readonly TestRun[]): TestCasesPage['attempts'] {
  const merged = new Map<string, TestCasesPage['attempts'][number]>();
  for (const { run, attempt, status } of runs) {
    const key = `${run}.${attempt}`;
    if ((merged.get(key)?.status ?? 'passed') === 'passed') merged.set(key, { run, attempt, status });
  }
  return [...merged.values()].sort((a, b) => a.run - b.run || a.attempt - b.attempt);
}
