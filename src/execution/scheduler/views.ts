/* What the HTTP API says of a queue. The web UI imports these types, so this file imports nothing. */

export interface JobView {
  readonly operation: string;
  readonly instance: string;
  readonly action: string;
  readonly build: string;
  readonly target: string;
  readonly mnemonic: string;
  readonly since: number;
  /** Why it waits, or the worker that runs it. */
  readonly detail: string;
}

export interface PoolView {
  readonly name: string;
  readonly queuedCount: number;
  readonly runningCount: number;
  readonly slots: number;
  /** The first of each. */
  readonly queued: JobView[];
  readonly running: JobView[];
  readonly workers: {
    readonly id: string;
    readonly properties: string[];
    readonly slots: number;
    readonly busy: number;
  }[];
}
