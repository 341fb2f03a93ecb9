/*
 * The JSON types of the HTTP API for CI runs. Times are milliseconds since the Unix epoch. The web UI imports these
 * types, so this file must import nothing.
 */

export type RunState = 'queued' | 'running' | 'succeeded' | 'failed' | 'cancelled';

/** A stretch of a run's time. */
export interface PhaseView {
  readonly state: RunState | 'skipped';
  /** This and the next field are set once the phase has started. */
  readonly durationMs?: number;
  /** The phase's byte range in the run's console log. The queue has none. */
  readonly log?: { readonly start: number; readonly end: number };
}

/** A phase before the first of the run's own steps. */
export interface SetupPhaseView extends PhaseView {
  /**
   * `bazel-setup` takes the place of `checkout` in a run that skips that. `queue-and-workspace` takes the place of those
   * two in a run from an older server, which did not record them apart.
   */
  readonly kind: 'queue' | 'earlier-attempts' | 'workspace' | 'queue-and-workspace' | 'checkout' | 'bazel-setup';
}

export interface StepView extends PhaseView {
  /** The step's script. It is empty for the first step, which covers the workspace and the checkout of `setup`. */
  readonly command: string;
  /** When the step started, by the runner's clock. */
  readonly startedAt?: number;
  /** The exit code of a step that failed. A step that was stopped by an error, such as a timeout, has none. */
  readonly exitCode?: number;
}

/** Why a run was cancelled. `run` is the id of the newer run, and `commit` is that run's commit. */
export type RunCancellation =
  | { readonly reason: 'superseded'; readonly run: string; readonly commit: string }
  | { readonly reason: 'requested'; readonly caller: string }
  | { readonly reason: 'repo-removed' };

/**
 * The unquoted flags with which `kiln remote` resumes a run's snapshot, or a sentence that says why the viewer cannot.
 * The command works in any directory. `repo` names the repository that the snapshot is of, if any.
 */
export type SnapshotResumption = { readonly flags: string[]; readonly repo: string } | { readonly refusal: string };

/** What the viewer may do with a run. It does not change as the run goes on. */
export interface RunOptions {
  readonly mayRunAgain: boolean;
  /** This applies once the run has saved a snapshot. */
  readonly resume: SnapshotResumption;
}

export interface RunView {
  /** The id of the run that this one repeats, if it was started by Run again. */
  readonly rerunOf?: string;
  /** Why the run was cancelled, if it was and the reason is known. */
  readonly cancellation?: RunCancellation;
  readonly state: RunState;
  /** Says why no runner takes a queued run, and what would change that. It is absent if one is about to. */
  readonly waitsFor?: string;
  /** The name of the runner that has the run, or '' until one has begun it. */
  readonly runner: string;
  /** The number of the current attempt, counted from 1. It is 0 until a runner has begun the run. */
  readonly attempt: number;
  /** The time since the run was created, or until it ended. `setup` and the steps after the first add up to it. */
  readonly durationMs: number;
  readonly setup: SetupPhaseView[];
  readonly steps: StepView[];
  /** Whether the runner takes snapshots, and does not recycle directories. It is undefined if that is not known. */
  readonly takesSnapshots?: boolean;
  /** Whether the workspace had state from an earlier run. It is undefined until a runner has opened one. */
  readonly isWarm?: boolean;
  /** The snapshot (a saved container or VM) that the run resumed. Its id is the id of the run that saved it. */
  readonly resumed?: {
    readonly id: string;
    readonly branch: string;
    /** Whether that run's workspace was still live on the runner. Its snapshot may then never have been saved. */
    readonly isLive?: boolean;
  };
  /** When the run saved its own snapshot, if it did. */
  readonly savedAt?: number;
  /** Whether the run is unfinished and the viewer has the permission to cancel it. */
  readonly mayCancel: boolean;
}
