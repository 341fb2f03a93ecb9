import type { ActionSources } from '../history/build-actions.ts';
import type { BuildRow } from '../tables.ts';
import { CaseLists } from './case-lists.ts';
import { listTestCases } from './case-page.ts';
import type { TestDeps, TestReader } from './deps.ts';
import { listFlakyTests } from './flaky-tests.ts';
import { getTestHistory } from './history.ts';
import { recordTests } from './record.ts';
import { createVisibility } from './results.ts';
import { judgeTestFailure } from './verdicts.ts';
import type { FlakyTestsQuery, TestCasesQuery, TestHistoryQuery } from './views.ts';

/** The analysis thread's jobs about tests. Each returns the JSON of the type in views.ts that its comment names. */
export interface TestJobs {
  /** Returns a `TestCasesPage`. */
  listTestCases(input: { build: BuildRow; query: TestCasesQuery }, context: TestReader): Promise<Uint8Array>;
  /** Returns `TestVerdicts`. */
  judgeTestFailure(input: { build: BuildRow; label: string }, context: TestReader): Promise<Uint8Array>;
  /** Returns a `TestHistory`. */
  getTestHistory(query: TestHistoryQuery, context: TestReader): Promise<Uint8Array>;
  /** Returns `FlakyTests`. */
  listFlakyTests(query: FlakyTestsQuery, context: TestReader): Promise<Uint8Array>;
}

/** `record` is the part of `AnalysisJobs.summarize` that concerns tests. */
export function createTestJobs(sources: TestDeps & ActionSources): {
  jobs: TestJobs;
  record(build: BuildRow, signal: AbortSignal): Promise<void>;
} {
  const deps = { ...sources, caseLists: new CaseLists(sources) };
  const encode = async (result: Promise<unknown>): Promise<Uint8Array> => Buffer.from(JSON.stringify(await result));
  return {
    record: (build, signal) => recordTests(deps, build, signal),
    jobs: {
      listTestCases: (input, context) => encode(listTestCases(deps, input, context)),
      judgeTestFailure: (input, context) => encode(judgeTestFailure(deps, input, context)),
      getTestHistory: (query, context) => encode(getTestHistory(deps.db, query, createVisibility(context))),
      listFlakyTests: (query, context) => encode(listFlakyTests(deps, query, createVisibility(context))),
    },
  };
}
