/*
 * The JSON that says where a build's time went. The summary and the trace are also stored, so field names must not change.
 * The web UI imports these types, so this file imports nothing. Times are milliseconds, counted from the build's start.
 */

/**
 * What an action spent some of its time on. `workerQueue` is the wait for a remote worker, and `localQueue` the wait for
 * the client's CPU, memory or persistent workers. `lookup`, `upload` and `download` are the client's calls to the cache,
 * and `workerTransfer` is a remote worker's fetching of inputs and storing of outputs. `other` is all that is left.
 */
export type TimePart =
  | 'workerQueue'
  | 'localQueue'
  | 'lookup'
  | 'upload'
  | 'download'
  | 'workerTransfer'
  | 'remoteRun'
  | 'localRun'
  | 'other';

/** The parts do not overlap, so they add up to the duration that they belong to. */
export type TimeParts = Record<TimePart, number>;

/** A text is empty where it is not known. */
export interface TimedAction {
  /** Bazel's progress message, such as `Compiling src/main.cc`. */
  readonly description: string;
  readonly target: string;
  readonly mnemonic: string;
  /** One of the action's outputs. */
  readonly output: string;
  /** Only the profile gives this. */
  readonly startMs?: number;
  readonly durationMs: number;
  readonly parts: TimeParts;
  readonly cache?: 'hit' | 'miss';
  /** This is set if the action was found among the build's cache requests. */
  readonly action?: { readonly instance: string; readonly digest: string };
}

/** The longest chain of actions that each needed the one before, as Bazel computed it. */
export interface CriticalPath {
  readonly durationMs: number;
  /** The time of steps that are left out counts as `other`, unless it is known. */
  readonly parts: TimeParts;
  /** The steps in the order in which they ran. A long path has only some of them. */
  readonly steps: TimedAction[];
  /** The time of the steps that are left out. */
  readonly omittedMs: number;
  /** The steps that missed the cache, and how long their commands ran. */
  readonly misses: { readonly count: number; readonly runMs: number };
}

/** The sum of some actions' times. Actions run side by side, so it may exceed the build's duration. */
export interface ActionTotal {
  count: number;
  /** How many of the actions are known to be cache hits. */
  hits: number;
  durationMs: number;
  parts: TimeParts;
}

export interface MnemonicTotal extends ActionTotal {
  readonly mnemonic: string;
}

export interface NamedSpan {
  readonly name: string;
  readonly startMs: number;
  readonly durationMs: number;
}

/** What only the profile tells. */
export interface ProfileFigures {
  readonly phases: NamedSpan[];
  /** The wall time of starting, of loading and analysis, and of ending. The first two leave out `fetches.wallMs`. */
  readonly startupMs: number;
  /** Where execution overlaps analysis, this ends when the critical path starts. */
  readonly analysisMs: number;
  readonly finishMs: number;
  /** The time from the first action's start to the last one's end. */
  readonly executionMs: number;
  /** The time in which at least one external repository was being fetched, and the slowest of them. */
  readonly fetches: { readonly wallMs: number; readonly slowest: { name: string; durationMs: number }[] };
  readonly gc: { readonly pauses: number; readonly totalMs: number; readonly longestMs: number };
  /** The most actions that were in progress at once, and how long at least nine tenths as many were. */
  readonly concurrency?: { readonly peak: number; readonly atPeakMs: number };
  /** The highest load average of the client's machine. */
  readonly peakLoad?: number;
  /** How many spans Bazel wrote in place of several short ones, as it does in a large profile. */
  readonly mergedSpans: number;
  /** How many of the shortest actions did not fit in memory. */
  readonly omittedActions: number;
}

/**
 * `pending` means that Bazel may yet name its profile, and `absent` that it named none. A profile is `missing` if it is
 * not in the cache, and `unusable` if it is damaged or too large, or cannot be read now.
 */
export type ProfileStatus = 'read' | 'pending' | 'absent' | 'not-uploaded' | 'missing' | 'hidden' | 'unusable';

export interface TimingSummary {
  readonly profileStatus: ProfileStatus;
  /** Unless the profile was read, this says why not and what to do. */
  readonly problem?: string;
  readonly profile?: ProfileFigures;
  /** Without a profile, this comes from the text in Bazel's build events, where `download` includes lookups. */
  readonly criticalPath?: CriticalPath;
  readonly total: ActionTotal;
  /** The mnemonics that took the most time, and how many others there are. */
  readonly mnemonics: MnemonicTotal[];
  readonly omittedMnemonics: number;
  readonly slowest: TimedAction[];
  /** The action that waited longest for a remote worker. */
  readonly longestWait?: TimedAction;
  /** How many actions are in no figure, because nothing tells how long they took. */
  readonly untimedActions: number;
}

export type TimingFindingKind =
  | 'worker-queue'
  | 'local-resources'
  | 'parallelism'
  | 'long-action'
  | 'long-test'
  | 'cache-misses'
  | 'lookups'
  | 'uploads'
  | 'downloads'
  | 'worker-transfers'
  | 'startup'
  | 'fetching'
  | 'analysis'
  | 'gc'
  | 'finish';

export interface CitedAction extends TimedAction {
  /** The part of the action's time that the finding is about. */
  readonly costMs: number;
}

export interface TimingFinding {
  readonly kind: TimingFindingKind;
  readonly title: string;
  /** The most wall time that removing the cause could save. Findings may overlap, so their costs do not add up. */
  readonly costMs: number;
  readonly evidence: string[];
  readonly advice: string;
  /** The actions that the finding is most about. */
  readonly actions: CitedAction[];
}

export interface BuildTiming extends TimingSummary {
  readonly elapsedMs: number;
  /** The costliest comes first. */
  readonly findings: TimingFinding[];
}

/** `action` is a whole action, and `critical` a step of the critical path. */
export type ProfileSpanKind = TimePart | 'action' | 'critical' | 'fetch' | 'gc';

/** The longest spans of a profile, by column. `thread`, `name` and `kind` hold indexes into the lists of those. */
export interface ProfileTrace {
  readonly threads: string[];
  readonly names: string[];
  readonly kinds: ProfileSpanKind[];
  readonly spans: Readonly<Record<'thread' | 'name' | 'kind' | 'startMs' | 'durationMs', number[]>>;
  /** How many spans are left out. None of them is longer than `omittedUpToMs`. */
  readonly omitted: number;
  readonly omittedUpToMs: number;
}
