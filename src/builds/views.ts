/*
 * The JSON that the HTTP API returns about builds. Some of these types are also stored, so field names must not change.
 * The web UI imports these types, so this file imports only others like it. Times are milliseconds since the Unix
 * epoch.
 */

import type { CoveringPurge } from './purges/views.ts';

/** `ended` means that the build finished without reporting whether it succeeded. */
export type BuildOutcome = 'succeeded' | 'failed' | 'cancelled' | 'ended';
/**
 * `queued` means that a CI run is waiting for a runner. `disconnected` means that the build has no outcome, and its
 * event stream has broken or gone silent.
 */
export type BuildState = BuildOutcome | 'queued' | 'running' | 'disconnected';

/** A file that a build event mentions. */
export interface FileRef {
  readonly name: string;
  /** This is set if the file is in the CAS. */
  readonly blob?: { readonly instance: string; readonly digest: string };
  /** For any other file, this is its URI or its inlined contents. */
  readonly text?: string;
}

/** What a build's events report about the build as a whole. Times are by the client's clock. */
export interface BuildFacts {
  tool?: string;
  command?: string;
  patterns?: string[];
  user?: string;
  /** The operating system's account that Bazel ran as. */
  account?: string;
  /** True if `--build_metadata` or a status script named the user. */
  hasExplicitUser?: boolean;
  host?: string;
  branch?: string;
  /** The repository's default branch, if the build names it. */
  defaultBranch?: string;
  commit?: string;
  repo?: string;
  /** The directory of the workspace on the client's machine. */
  workspace?: string;
  startedAt?: number;
  finishedAt?: number;
  /** How far the server's clock is ahead of the client's, as estimated from when the events arrived. */
  clockOffsetMs?: number;
  /** The name of Bazel's exit code, such as `BUILD_FAILURE`. */
  exit?: string;
  /** The error message that the build ended with. */
  failure?: string;
  options?: string[];
  metadata?: [string, string][];
  timings?: { cpuMs: number; analysisMs: number; executionMs: number; actions: number };
  logs?: FileRef[];
  /** True if the client's environment has the variables of a CI service. */
  hasCiVariables?: boolean;
  /** If a CI run started this build, the id of that run. */
  parent?: string;
  /** This is set if the build is itself a CI run. `as` names the identity that it acts as, or is empty if anonymous. */
  run?: { readonly as: string };
  /** For a CI run, the files that it left in its artifacts directory. */
  artifacts?: FileRef[];
}

/** The totals of a build's cache requests. `hits` and `misses` count action cache lookups. */
export interface RequestCounts {
  requests: number;
  hits: number;
  misses: number;
  executions: number;
  /** The bytes of blobs that the build uploaded. */
  uploaded: number;
  /** The bytes of blobs that the build downloaded. */
  downloaded: number;
  /** The requests that were served but are missing from the request log. */
  dropped: number;
  /** The execution time that the hits saved, by the times in their results. */
  savedMs: number;
  /** The sum of the remote executions' waits for a worker. */
  queuedMs: number;
}

/** A build as the list of builds shows it. */
export interface BuildView {
  readonly id: string;
  readonly state: BuildState;
  /** For a disconnected build, the side that ended its stream of events, if that is known. */
  readonly disconnectedBy?: 'client' | 'server';
  readonly startedAt: number;
  readonly durationMs: number;
  /** The part of `durationMs` in which a CI run waited for a runner. It is absent for any other build. */
  readonly queuedMs?: number;
  /** False if only the build's cache requests were recorded. */
  readonly hasEvents: boolean;
  /** The name of the identity that the build called the server as. */
  readonly caller: string;
  /** The cache scope of that identity, if it has one. */
  readonly scope?: string;
  readonly facts: BuildFacts;
  readonly counts: RequestCounts;
  readonly malformedEvents: number;
  readonly consoleBytes: number;
}

/** A failed action, or an error that aborted a target. */
export interface BuildProblem {
  readonly label: string;
  readonly message: string;
  /** For a failed action, the path of its first output. */
  readonly output?: string;
  readonly files: FileRef[];
}

/** A build as its own page shows it. */
export interface BuildDetail extends BuildView {
  /** The first 20 of the build's `problemCount` errors. */
  readonly problems: BuildProblem[];
  readonly problemCount: number;
  /** The number of targets that have each status. */
  readonly targets: Partial<Record<TargetStatus, number>>;
  /** The number of targets that are tests. */
  readonly tests: number;
  /** The number of tests that ran, and failed or timed out. */
  readonly failedTests: number;
  /** The number of targets, tests among them, that failed to build. */
  readonly failedToBuild: number;
  /** True if the console log was truncated at the limit `log-size`. */
  readonly consoleIsCut: boolean;
  /** Increases whenever more of the build's cache requests are recorded, and when it names its execution log. */
  readonly revision: number;
  /** The purges of this build, and those of its caller that were made after it began. */
  readonly purges: CoveringPurge[];
  /** For a CI run, the builds that it started. */
  readonly children: BuildView[];
}

export interface ResultPage<Row> {
  readonly rows: Row[];
  /** The cursor to pass as `after` for the next page. The last page has none. */
  readonly next?: string;
}

export type TargetStatus = 'failed' | 'timeout' | 'flaky' | 'skipped' | 'passed' | 'built' | 'pending';

export interface TargetView {
  readonly label: string;
  /** The kind of rule, such as `cc_library`. */
  readonly kind: string;
  readonly status: TargetStatus;
  readonly isTest: boolean;
  /** For a test, the duration of its longest run. It is 0 for other targets. */
  readonly durationMs: number;
  /** True for a test whose runs were all cache hits. */
  readonly cached: boolean;
  /** True if the status is `failed` because the target could not be loaded, analyzed or built. A test then never ran. */
  readonly failedToBuild: boolean;
}

/** One attempt of one shard of one run of a test. */
export interface TestRun {
  readonly run: number;
  readonly shard: number;
  readonly attempt: number;
  /** Bazel's id of the configuration. It and `startedAt` are absent from runs that an older release stored. */
  readonly configuration?: string;
  readonly status: TargetStatus;
  /** This is set if the attempt failed for a reason other than the test itself. */
  readonly fault?: 'infrastructure' | 'not-built';
  /** When the attempt began, by the client's clock, or 0 if unknown. A cached result may give its original run's time. */
  readonly startedAt?: number;
  /** The time from `startedAt` until the test ran, which is not in `durationMs`. It is set if Bazel reports a wait. */
  readonly waitMs?: number;
  /** When the client reported the result, by its clock, or 0 if unknown. */
  readonly reportedAt?: number;
  readonly durationMs: number;
  readonly cached: boolean;
  readonly files: FileRef[];
}

export interface TargetDetail {
  readonly runs: TestRun[];
  readonly artifacts: FileRef[];
  /** The cursor to pass as `after` for more artifacts. */
  readonly next?: string;
  /** True if `runs` or `artifacts` does not hold all of the target's. */
  readonly isCut: boolean;
  readonly omitsRuns: boolean;
  /** True if the target has artifacts that no page lists. */
  readonly omitsArtifacts: boolean;
  /** This is set if the target failed to build. */
  readonly failure?: TargetFailure;
}

/** Why a target failed to build. */
export interface TargetFailure {
  /** The errors of the target itself, and of the dependencies that made it fail. */
  readonly problems: BuildProblem[];
  /** The dependencies that made it fail, and for which Bazel reported no error. */
  readonly dependencies: string[];
  /** The errors in the log that name the target or those dependencies, or their BUILD files. */
  readonly logged: string[];
  /** True if the target had more causes than these. */
  readonly isCut: boolean;
}

/** One cache request of a build. */
export interface RequestView {
  /** The request's row number in the build's request log. */
  readonly id: number;
  readonly cache: 'AC' | 'CAS';
  /** `check` is a FindMissingBlobs call, and `executed` an Execute call. `error` is any failure other than a miss. */
  readonly status: 'hit' | 'miss' | 'write' | 'check' | 'executed' | 'error';
  /** The name of the gRPC status code, such as `NOT_FOUND`. */
  readonly code: string;
  readonly instance: string;
  readonly target: string;
  readonly mnemonic: string;
  /** The `action_id` of the call's `RequestMetadata`. */
  readonly actionId: string;
  /** The target or the action id by which the request is grouped, or empty if the page is not grouped. */
  readonly group: string;
  /** The blob's file name or the path of the result's first output. For a `check`, it reads like "2 of 5 missing". */
  readonly name: string;
  readonly digest: string;
  /** The size in `digest`. It and `sent` are 0 for a `check`. */
  readonly size: number;
  /** The bytes transferred, after any compression. */
  readonly sent: number;
  readonly compressed: boolean;
  /** When the request started. */
  readonly start: number;
  readonly durationMs: number;
  /** The execution time that a cache hit saved. */
  readonly savedMs: number;
  /** For a cache hit, the invocation that wrote the result. */
  readonly origin: string;
  /** True for a hit of a result that belongs to a cache scope, and is not a shared one. */
  readonly fromScope: boolean;
}

export interface RequestPage extends ResultPage<RequestView> {
  /** The number of requests that match the query, on all pages. */
  readonly matching: number;
  /** The time range of all of the build's requests, whether or not they match. */
  readonly span: readonly [start: number, end: number];
}

/** The increase of each series in traffic.ts during the interval that starts at `at`. */
export interface TrafficPoint {
  readonly at: number;
  readonly values: Record<string, number>;
}
