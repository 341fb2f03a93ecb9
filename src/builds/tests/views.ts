/* The JSON that the HTTP API returns about tests. Some of these types are also stored, so field names must not change. */

import type { ResultPage, TargetStatus } from '../views.ts';

/** A configuration as people know it. See configurations.ts for what keeps two apart. */
export interface TestConfiguration {
  /** A hash of `name`. It is the value of the routes' `configuration` parameter. */
  readonly key: string;
  /** The output directory and the flags that change what is tested, as in `k8-opt --define=ssl=boring`. */
  readonly name: string;
}

export interface TestCaseName {
  /** The case's class or, if it has none, the suites that contain it. */
  readonly suite: string;
  readonly name: string;
}

/**
 * A case is `flaky` if it both passed and failed in one build, so a single attempt never has that status. A `disabled`
 * case was never started, and Bazel's summary does not count it.
 */
export type TestCaseStatus = 'failed' | 'flaky' | 'passed' | 'skipped' | 'disabled';

export type TestCaseCounts = Record<TestCaseStatus, number>;

export interface TestAttemptId {
  readonly run: number;
  readonly shard: number;
  readonly attempt: number;
}

/** What a report says about a failed or skipped case. It has been redacted. */
export interface TestCaseMessage {
  /** One line. */
  readonly summary: string;
  readonly detail: string;
}

export interface TestCaseOutcome extends TestAttemptId {
  readonly status: TestCaseStatus;
  readonly durationMs: number;
  readonly message?: TestCaseMessage;
}

export interface TestCaseView extends TestCaseName {
  readonly status: TestCaseStatus;
  /** The duration of the case's longest attempt. */
  readonly durationMs: number;
  /** The case's result in each attempt, with failures first. The list may be shorter than `attempts`. */
  readonly outcomes: TestCaseOutcome[];
  readonly attempts: number;
  readonly failures: number;
}

/** Why the cases of some attempts are absent or incomplete. */
export interface TestReportNote {
  /** `fallback` means that the test wrote no report, so Bazel made one that has the whole target as its only case. */
  readonly kind: 'fallback' | 'absent' | 'not-uploaded' | 'missing' | 'hidden' | 'malformed' | 'too-large';
  readonly message: string;
  /** The number of attempts that the note is about. */
  readonly attempts: number;
}

export interface TestCasesQuery {
  readonly label: string;
  /** A configuration's key. If it is empty, the first one in which the test failed is chosen. */
  readonly configuration: string;
  /** `RUN.ATTEMPT` selects one attempt of all shards. If it is empty, all attempts are shown together. */
  readonly attempt: string;
  /** If this and `search` are empty, all cases are listed but the disabled ones. */
  readonly status: string;
  readonly search: string;
  readonly after: string;
}

export interface TestCasesPage extends ResultPage<TestCaseView> {
  readonly repo: string;
  readonly configuration: TestConfiguration;
  /** Each configuration in which the build has results for the target, with Bazel's ids for it. */
  readonly configurations: (TestConfiguration & { readonly ids: string[] })[];
  /** The attempts, with their shards merged. */
  readonly attempts: { readonly run: number; readonly attempt: number; readonly status: TargetStatus }[];
  /** The number of reports that the build names, which is one for each attempt of each shard. */
  readonly reports: number;
  /** The cases of the selected attempts, whether or not they match `search` and `status`. */
  readonly counts: TestCaseCounts;
  readonly matching: number;
  readonly notes: TestReportNote[];
}

export type TestResultStatus = 'failed' | 'timeout' | 'flaky' | 'passed';

/**
 * What proves that a failure was a flake: a later attempt passed, another of `--runs_per_test` passed, or another build
 * passed with the same action digest.
 */
export type FlakeKind = 'retry' | 'runs' | 'same-inputs';

/** The part of a result that no query filters on. It is stored as JSON. */
export interface TestResultDetail {
  readonly configuration: string;
  readonly commit: string;
  readonly user: string;
  /** The attempts that really ran, of all shards and runs. */
  readonly attempts: number;
  readonly failedAttempts: number;
  /** The duration of the longest attempt. */
  readonly durationMs: number;
  /** The build's `--test_filter`, with which a pass says little about the whole target. */
  readonly filter?: string;
  /** True if every shard that failed also passed in this build. */
  readonly onlyFlaked: boolean;
  /** This is absent if no report of the test's own could be read. */
  readonly cases?: TestCaseCounts;
  /** The first few cases that failed in every attempt, and the first few that also passed. */
  readonly failedCases: TestCaseName[];
  readonly flakyCases: TestCaseName[];
}

/** The result of one test target in one configuration of one build. */
export interface TestResultView extends TestResultDetail {
  readonly build: string;
  /** When the build started. */
  readonly at: number;
  readonly branch: string;
  readonly isCi: boolean;
  readonly status: TestResultStatus;
  /** A cached result is not a run. It is recorded only where it changes what is known of its branch. */
  readonly cached: boolean;
  readonly flake?: {
    readonly kind: FlakeKind;
    /** The time of the failed attempts. */
    readonly costMs: number;
    /** For `same-inputs`, the build that passed and the start of the digest that both had. */
    readonly passedIn?: string;
    readonly action?: string;
  };
}

/** Counts of a test's latest runs. `failed` leaves out the flakes. */
export interface RecentTestRuns {
  readonly runs: number;
  readonly failed: number;
  readonly flakes: number;
}

/** A test target in one repository and configuration. `repo` is empty for builds that name none. */
export interface TestSeries {
  readonly label: string;
  readonly repo: string;
  readonly configuration: TestConfiguration;
}

export interface TestHistoryQuery {
  readonly label: string;
  readonly repo: string;
  readonly configuration: string;
  readonly branch: string;
  /** `flakes` lists only the results that were flakes. */
  readonly only: string;
  /** If `name` is set, each row also has the result of that case. */
  readonly suite: string;
  readonly name: string;
  readonly after: string;
}

export interface TestHistoryRow extends TestResultView {
  /** `absent` means that the reports do not have the case, and `unknown` that they could not all be read. */
  readonly case?: {
    readonly status: TestCaseStatus | 'absent' | 'unknown';
    readonly durationMs: number;
    readonly message?: TestCaseMessage;
  };
}

export interface TestHistory extends ResultPage<TestHistoryRow> {
  /** This is absent if no result of the test is recorded for the repository and configuration. */
  readonly series?: TestSeries;
  /** The repositories and configurations in which the label has results, most recent first. */
  readonly choices: TestSeries[];
  readonly hasMoreChoices: boolean;
  /** The branches of the latest results. */
  readonly branches: string[];
  readonly recent: RecentTestRuns;
  /** The finished builds whose tests have not been recorded yet, up to a few hundred. */
  readonly pendingBuilds: number;
}

export interface FlakyTestsQuery {
  readonly since: string;
  readonly repo: string;
  readonly after: string;
}

export interface FlakyTest extends TestSeries {
  readonly costMs: number;
  /** The number of builds in which the test flaked during the period, by the kind of evidence. */
  readonly flakes: Record<FlakeKind, number>;
  readonly recent: RecentTestRuns;
  /** The latest flakes. */
  readonly evidence: TestResultView[];
  /** The cases that flaked most often in the latest `casesFrom` flakes. */
  readonly cases: (TestCaseName & { readonly flakes: number })[];
  readonly casesFrom: number;
}

export interface FlakyTests extends ResultPage<FlakyTest> {
  readonly from: number;
  /** The number of flaky tests on all pages, and what they cost together. */
  readonly tests: number;
  readonly flakes: number;
  readonly costMs: number;
  /** The repositories that had a flake in the period. */
  readonly repos: string[];
  /** True if there were too many flaky tests to count, so that the cheapest are left out. */
  readonly isCut: boolean;
  readonly pendingBuilds: number;
}

/** What a test's history says about its failure in one configuration. */
export interface TestVerdict {
  readonly configuration: TestConfiguration;
  /**
   * `flaked` means that this very failure is proved to be a flake, and `flaky` that the test has flaked in the same way
   * in other builds. `failing` means that it was failing on the default branch too.
   */
  readonly kind: 'flaked' | 'flaky' | 'failing' | 'new' | 'infrastructure' | 'unknown';
  readonly ownFlake?: TestResultView['flake'];
  /** The latest result on the default branch, as of this build. */
  readonly baseline?: TestResultView;
  /** The latest earlier result on this build's own branch. */
  readonly previous?: TestResultView;
  /** The number of other builds in which the test flaked lately, up to 100, and the latest of them. */
  readonly flakes: number;
  readonly latestFlake?: TestResultView;
  /** The first few cases that fail here, and that neither the baseline's failure nor the flakes account for. */
  readonly newCases: TestCaseName[];
}

export interface TestVerdicts {
  readonly repo: string;
  readonly branch: string;
  /** This is `main` and `master` unless a build has named the default branch. */
  readonly defaultBranches: string[];
  readonly verdicts: TestVerdict[];
  readonly pendingBuilds: number;
}
