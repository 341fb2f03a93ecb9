/*
 * The JSON types of the HTTP API for CI runs. Times are milliseconds since the Unix epoch. The web UI imports these
 * types, so this file must import nothing.
 */

export type RunState = 'queued' | 'running' | 'succeeded' | 'failed' | 'cancelled';

export interface StepView {
  /** The step's script. It is empty for the first step, in which the runner prepares the workspace. */
  readonly command: string;
  readonly state: RunState | 'skipped';
  /** This and the following fields are set once the step has started. The time is from the runner's clock. */
  readonly startedAt?: number;
  readonly durationMs?: number;
  /** The step's byte range in the run's console log. */
  readonly log?: { readonly start: number; readonly end: number };
}

/** Why a run was cancelled. `run` is the id of the newer run, and `commit` is that run's commit. */
export type RunCancellation =
  | { readonly reason: 'superseded'; readonly run: string; readonly commit: string }
  | { readonly reason: 'requested'; readonly caller: string }
  | { readonly reason: 'repo-removed' };

/**
 * The unquoted flags with which `kiln remote` resumes a run's snapshot, or a sentence that says why the viewer cannot.
 * The command must run in a clone of `repo`, or outside any git repository if that is empty.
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
  /** A sentence that says why no runner can take the run, while it is queued. */
  readonly waitsFor?: string;
  /** The name of the runner that has the run, or '' until one has begun it. */
  readonly runner: string;
  /** The number of the current attempt, counted from 1. It is 0 until a runner has begun the run. */
  readonly attempt: number;
  readonly steps: StepView[];
  /** Whether the workspace had state from an earlier run. It is undefined until a runner has opened one. */
  readonly isWarm?: boolean;
  /** The snapshot (a saved container) that the run resumed. Its id is the id of the run that saved it. */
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
