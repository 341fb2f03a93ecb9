/* What the HTTP API says of builds. The web UI imports these types, so this file imports nothing. */

/** `ended` is a build that did not say how. */
export type BuildOutcome = 'succeeded' | 'failed' | 'cancelled' | 'ended';
export type BuildState = BuildOutcome | 'running' | 'disconnected';

export interface FileRef {
  readonly name: string;
  /** If it is in the CAS. */
  readonly blob?: { readonly instance: string; readonly digest: string };
  /** Or where the client says that it is, or its contents. */
  readonly text?: string;
}

/** What the events have told. Times here are by the client's clock. */
export interface BuildFacts {
  tool?: string;
  command?: string;
  patterns?: string[];
  user?: string;
  host?: string;
  branch?: string;
  commit?: string;
  repo?: string;
  startedAt?: number;
  finishedAt?: number;
  exit?: string;
  failure?: string;
  options?: string[];
  metadata?: [string, string][];
  timings?: { cpuMs: number; analysisMs: number; executionMs: number; actions: number };
  logs?: FileRef[];
  /** For a build within a run, that run's id. */
  parent?: string;
  /** For a run: the name of the identity that it acts as, which is empty for an anonymous one. */
  run?: { readonly as: string };
  artifacts?: FileRef[];
}

export interface RequestCounts {
  requests: number;
  hits: number;
  misses: number;
  executions: number;
  uploaded: number;
  downloaded: number;
  dropped: number;
}

export interface BuildView {
  readonly id: string;
  readonly state: BuildState;
  readonly startedAt: number;
  readonly durationMs: number;
  readonly hasEvents: boolean;
  readonly caller: string;
  readonly facts: BuildFacts;
  readonly counts: RequestCounts;
  readonly malformedEvents: number;
  readonly consoleBytes: number;
}

export interface BuildProblem {
  readonly label: string;
  readonly message: string;
  readonly files: FileRef[];
}

export interface BuildDetail extends BuildView {
  readonly problems: BuildProblem[];
  readonly targets: Partial<Record<TargetStatus, number>>;
  readonly tests: number;
  readonly consoleIsCut: boolean;
  readonly children: BuildView[];
}

export interface ResultPage<Row> {
  readonly rows: Row[];
  /** Passed as `after` for the next page. */
  readonly next?: string;
}

export type TargetStatus = 'failed' | 'timeout' | 'flaky' | 'skipped' | 'passed' | 'built' | 'pending';

export interface TargetView {
  readonly label: string;
  readonly kind: string;
  readonly status: TargetStatus;
  readonly isTest: boolean;
  readonly durationMs: number;
  readonly cached: boolean;
}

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
  readonly isCut: boolean;
}

export interface RequestView {
  readonly id: number;
  readonly cache: 'AC' | 'CAS';
  readonly status: 'hit' | 'miss' | 'write' | 'check' | 'executed' | 'error';
  readonly code: string;
  readonly instance: string;
  readonly target: string;
  readonly mnemonic: string;
  readonly actionId: string;
  readonly group: string;
  readonly name: string;
  readonly digest: string;
  readonly size: number;
  readonly sent: number;
  readonly compressed: boolean;
  readonly start: number;
  readonly durationMs: number;
  readonly savedMs: number;
  /** The invocation that wrote the result. */
  readonly origin: string;
}

export interface RequestPage extends ResultPage<RequestView> {
  readonly matching: number;
  /** Of all of the build's requests. */
  readonly span: readonly [start: number, end: number];
}

export interface TimelineSpan {
  readonly label: string;
  readonly kind: 'hit' | 'ran' | 'failed' | 'test';
  /** From the start of the build. */
  readonly startMs: number;
  readonly durationMs: number;
  readonly action?: { readonly instance: string; readonly digest: string };
}

export interface BuildTimeline {
  readonly actions: TimelineSpan[];
  readonly tests: TimelineSpan[];
  /** The shortest, left out. */
  readonly omitted: number;
}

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

/** A side that is absent did not have the thing. An input's sides are digests, unless it is a link or a folder. */
export interface ActionDifference {
  readonly kind: 'input' | 'env' | 'argument' | 'platform' | 'setting';
  readonly name: string;
  readonly before?: string;
  readonly after?: string;
}

export interface ActionRef {
  readonly target: string;
  readonly mnemonic: string;
  readonly instance: string;
  readonly action: string;
  /** One of its outputs, which tells a target's actions apart. */
  readonly output: string;
}

export interface RootCause extends ActionRef {
  readonly reason: RootCauseReason;
  readonly changed: string[];
  readonly downstream: number;
  readonly summary: string;
  /** What cannot be known, or what else the reader should know. */
  readonly notes: string[];
  /** False if it may itself be downstream of an earlier miss. */
  readonly certain: boolean;
  readonly comparedWith?: { readonly build: string; readonly action: string };
  readonly differences: ActionDifference[];
  /** Some of those that are downstream. */
  readonly followers: ActionRef[];
}

export interface Nondeterminism extends ActionRef {
  readonly otherBuild: string;
  readonly outputs: ActionDifference[];
}

export interface Explanation {
  readonly build: string;
  readonly against?: string;
  readonly actions: number;
  /** With `against`, the actions that the other build did not have. */
  readonly misses: number;
  readonly rootCauses: RootCause[];
  /** All root causes, also those past the list's bound. */
  readonly reasons: Partial<Record<RootCauseReason, number>>;
  readonly nondeterministic: Nondeterminism[];
  readonly notes: string[];
}

export type PurgeKind = 'entry' | 'invocation' | 'caller';

export interface Purge {
  readonly kind: PurgeKind;
  readonly value: string;
  readonly at: number;
  readonly by: string;
}

export interface TrafficPoint {
  readonly at: number;
  readonly values: Record<string, number>;
}
