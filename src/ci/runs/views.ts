/* The JSON types of the HTTP API for CI runs. The web UI imports them, so this file must import nothing. */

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

export interface RunView {
  readonly state: RunState;
  /** Why no runner can take the run, while it is queued. */
  readonly waitsFor?: string;
  readonly runner: string;
  readonly attempt: number;
  readonly steps: StepView[];
  /** Whether the workspace had state from an earlier run. It is undefined until a runner has opened one. */
  readonly isWarm?: boolean;
  /** The snapshot (a saved container) that the run resumed. Its id is the id of the run that saved it. */
  readonly resumed?: { readonly id: string; readonly branch: string };
  /** When the run saved its own snapshot, if it did. */
  readonly savedAt?: number;
  readonly mayCancel: boolean;
}
