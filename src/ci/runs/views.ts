/* What the HTTP API says of runs. The web UI imports these types, so this file imports nothing. */

export type RunState = 'queued' | 'running' | 'succeeded' | 'failed' | 'cancelled';

export interface StepView {
  /** Empty for the first, in which the runner readies the workspace. */
  readonly command: string;
  readonly state: RunState | 'skipped';
  /** These are there once it has begun. The time is by the runner's clock. */
  readonly startedAt?: number;
  readonly durationMs?: number;
  readonly log?: { readonly start: number; readonly end: number };
}

export interface RunView {
  readonly state: RunState;
  /** Why no runner can take it, while it is queued. */
  readonly waitsFor?: string;
  readonly runner: string;
  readonly attempt: number;
  readonly steps: StepView[];
  /** Unknown until a runner has a workspace for it. */
  readonly isWarm?: boolean;
  /** A snapshot has the id of the run that saved it. */
  readonly resumed?: { readonly id: string; readonly branch: string };
  readonly savedAt?: number;
  readonly mayCancel: boolean;
}
