/*
 * The JSON that the HTTP API returns about builds. Some of these types are also stored, so field names must not change.
 * The web UI imports these types, so this file imports only others like it. Times are milliseconds since the Unix
 * epoch.
 */

import type { CoveringPurge } from './purges/views.ts';

/** `ended` means that the build finished without reporting whether it succeeded. */
export type BuildOutcome = 'succeeded' | 'failed' | 'cancelled' | 'ended';
/** `disconnected` means that the build has no outcome, and its event stream has broken or gone silent. */
export type BuildState = BuildOutcome | 'running' | 'disconnected';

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
  host?: string;
  branch?: string;
  commit?: string;
  repo?: string;
  /** The directory of the workspace on the client's machine. */
  workspace?: string;
  startedAt?: number;
  finishedAt?: number;
  /** The name of Bazel's exit code, such as `BUILD_FAILURE`. */
  exit?: string;
  /** The error message that the build ended with. */
  failure?: string;
  options?: string[];
  metadata?: [string, string][];
  timings?: { cpuMs: number; analysisMs: number; executionMs: number; actions: number };
  logs?: FileRef[];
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
}

/** A build as the list of builds shows it. */
export interface BuildView {
  readonly id: string;
  readonly state: BuildState;
  readonly startedAt: number;
  readonly durationMs: number;
  /** False if only the build's cache requests were recorded. */
  readonly hasEvents: boolean;
  /** The name of the identity that the build called the server as. */
  readonly caller: string;
  readonly facts: BuildFacts;
  readonly counts: RequestCounts;
  readonly malformedEvents: number;
  readonly consoleBytes: number;
}

/** A failed action, or an error that aborted a target. */
export interface BuildProblem {
  readonly label: string;
  readonly message: string;
  readonly files: FileRef[];
}

/** A build as its own page shows it. */
export interface BuildDetail extends BuildView {
  readonly problems: BuildProblem[];
  /** The number of targets that have each status. */
  readonly targets: Partial<Record<TargetStatus, number>>;
  /** The number of targets that are tests. */
  readonly tests: number;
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
}

/** One attempt of one shard of one run of a test. */
export interface TestRun {
  readonly run: number;
  readonly shard: number;
  readonly attempt: number;
  readonly status: TargetStatus;
  readonly durationMs: number;
  readonly cached: boolean;
  readonly files: FileRef[];
}

export interface TargetDetail {
  readonly runs: TestRun[];
  readonly artifacts: FileRef[];
  /** True if `runs` or `artifacts` was truncated. */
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
}

export interface RequestPage extends ResultPage<RequestView> {
  /** The number of requests that match the query, on all pages. */
  readonly matching: number;
  /** The time range of all of the build's requests, whether or not they match. */
  readonly span: readonly [start: number, end: number];
}

export interface TimelineSpan {
  readonly label: string;
  /**
   * `test` is a test's run, and the others are actions. One that `missed` left no result: it never started, was stopped,
   * or ran on a client that may not write to the cache.
   */
  readonly kind: 'hit' | 'missed' | 'ran' | 'failed' | 'test';
  /** The offset from the start of the build. */
  readonly startMs: number;
  readonly durationMs: number;
  readonly action?: { readonly instance: string; readonly digest: string };
}

export interface BuildTimeline {
  readonly actions: TimelineSpan[];
  readonly tests: TimelineSpan[];
  /** The number of short actions that were left out. */
  readonly omitted: number;
}

/**
 * Why an action missed the cache.
 *
 * - `...-changed`: that part differs from an earlier version of the action. The arguments include its settings.
 * - `evicted`: an earlier build had the result, and the action cache has lost it.
 * - `outputs-evicted`: the action cache has the result, but the CAS has lost one of its outputs.
 * - `purged`: a `Purge` hid the result.
 * - `not-cached`: the action was not looked up, may not be cached, or ran before without storing a result in time.
 * - `first-seen`: no comparable earlier action was found.
 */
export type RootCauseReason =
  | 'input-changed'
  | 'env-changed'
  | 'arguments-changed'
  | 'platform-changed'
  | 'evicted'
  | 'outputs-evicted'
  | 'purged'
  | 'not-cached'
  | 'first-seen';

/**
 * One difference between two actions. `before` is absent if the item was added, and `after` if it was removed. For an
 * input file they are digests, and for a symlink or a directory they are descriptions.
 */
export interface ActionDifference {
  /** A `setting` is the action's working directory, timeout, salt or Bazel configuration. */
  readonly kind: 'input' | 'env' | 'argument' | 'platform' | 'setting';
  /** The file's path, or the name of the variable, property or setting. For an argument, it is the argument itself. */
  readonly name: string;
  readonly before?: string;
  readonly after?: string;
}

/** Identifies an action of a build. */
export interface ActionRef {
  readonly target: string;
  readonly mnemonic: string;
  readonly instance: string;
  /** The action digest. It is empty for an action that ran locally and that Bazel computed no digest for. */
  readonly action: string;
  /** One of the action's outputs, which tells apart the actions of one target. */
  readonly output: string;
}

/** A cache miss that no other miss of the build caused. */
export interface RootCause extends ActionRef {
  readonly reason: RootCauseReason;
  /** The names of the changed inputs, variables, arguments or properties. */
  readonly changed: string[];
  /** The number of misses that this one caused. */
  readonly downstream: number;
  readonly summary: string;
  /** Caveats for the reader, such as what could not be determined. */
  readonly notes: string[];
  /** False if this miss may itself be downstream of an earlier miss. */
  readonly certain: boolean;
  readonly comparedWith?: { readonly build: string; readonly action: string };
  readonly differences: ActionDifference[];
  /** The first few downstream actions. */
  readonly followers: ActionRef[];
}

/**
 * What a `MissCause` is about.
 *
 * - `input`, `env`, `argument`, `platform`, `setting`: something of that kind changed. See `ActionDifference`.
 * - `stamp`: the workspace status, which a stamped build puts into its outputs, changed.
 * - `nondeterministic`: an action gave other outputs from the same inputs, so the actions that use them missed.
 * - `new`: no earlier build had these actions.
 * - `evicted`, `purged`, `not-cached`: as in `RootCauseReason`.
 * - `unknown`: something changed, and what it was cannot be known.
 */
export type MissCauseKind =
  ActionDifference['kind'] | 'stamp' | 'nondeterministic' | 'new' | 'evicted' | 'purged' | 'not-cached' | 'unknown';

/** An action that missed because of a `MissCause`. */
export interface CausedAction extends ActionRef {
  readonly durationMs: number;
  /** True if the cause reached the action through the outputs of other misses. */
  readonly isDownstream: boolean;
  /** False if the action may have missed for another reason, or for further ones. */
  readonly certain: boolean;
  /** The earlier action that this one was compared with. */
  readonly comparedWith?: { readonly build: string; readonly action: string };
}

/**
 * One reason for a build's misses, with all that it cost. Changes of one kind that cost exactly the same actions are one
 * cause. An action that has several causes counts under each.
 */
export interface MissCause {
  readonly kind: MissCauseKind;
  /** Says what happened, such as "lib/parser.h changed". */
  readonly summary: string;
  /** The names of what changed. A source file has its path in the workspace, and a nondeterministic action its target. */
  readonly changed: string[];
  /** The values before and after, for one of the actions. The digests among them are in `instance`. */
  readonly differences: ActionDifference[];
  readonly instance: string;
  readonly actions: number;
  readonly targets: number;
  /** The sum of the actions' times. */
  readonly durationMs: number;
  /** The number of the actions that have another cause too. */
  readonly shared: number;
  /** False if the cause is certain for none of its actions. */
  readonly certain: boolean;
  readonly notes: string[];
  /** The builds that the actions were compared with, the most used first. `Explanation.builds` describes them. */
  readonly comparedWith: string[];
  /** The actions, or as many as fit. Those that the cause reached directly come first, and then the longest. */
  readonly listed: CausedAction[];
}

/** Describes a build that an explanation refers to. */
export interface BuildRef extends Pick<BuildFacts, 'user' | 'host' | 'branch' | 'commit'> {
  readonly startedAt: number;
}

/**
 * Whether an explanation could use Bazel's execution log. It is `needed` if the build gave none, and some of its causes
 * are unknown for that reason. The explanation's notes say why a log is `unreadable`.
 */
export type ExecutionLogState = 'read' | 'needed' | 'absent' | 'unreadable';

/** An action that produced different outputs in two builds, from the same action digest. */
export interface Nondeterminism extends ActionRef {
  readonly otherBuild: string;
  readonly outputs: ActionDifference[];
  /** The number of this build's misses that followed from the differing outputs. */
  readonly downstream: number;
}

/** Explains why a build missed the cache or, with `against`, how it differs from that other build. */
export interface Explanation {
  readonly build: string;
  readonly against?: string;
  readonly actions: number;
  /** With `against`, this counts the actions that the other build did not have. */
  readonly misses: number;
  /** The number of `misses` that were never looked up, as with `--noremote_accept_cached` or a local action. */
  readonly notLookedUp: number;
  /** The causes, with the costliest first. */
  readonly causes: MissCause[];
  /** The builds that are referred to, by id. One that has expired, or that the caller may not see, is left out. */
  readonly builds: Record<string, BuildRef>;
  readonly executionLog: ExecutionLogState;
  readonly rootCauses: RootCause[];
  /** The number of root causes for each reason, including those that did not fit in `rootCauses`. */
  readonly reasons: Partial<Record<RootCauseReason, number>>;
  readonly nondeterministic: Nondeterminism[];
  readonly notes: string[];
}

/** The increase of each series in traffic.ts during the interval that starts at `at`. */
export interface TrafficPoint {
  readonly at: number;
  readonly values: Record<string, number>;
}
