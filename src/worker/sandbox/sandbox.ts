import type { CheckedCommand } from '../../core/command.ts';

export interface Launch {
  readonly command: Pick<CheckedCommand, 'arguments' | 'environment' | 'workingDirectory'>;
  /** The input root, staged. */
  readonly root: string;
  /** An empty folder for the sandbox's own use, which the caller removes. */
  readonly scratch: string;
  readonly network: boolean;
  /** Paths, and not pipes: a process that lingers cannot hold a file open against the worker. */
  readonly stdout: string;
  readonly stderr: string;
  /** Kills every process of the command. */
  readonly signal: AbortSignal;
}

/** A way to run a command. */
export interface Sandbox {
  /** One line for the operator, on how far actions are confined. */
  readonly description: string;

  /**
   * Resolves to the main process's exit code, or to 128 plus the signal that ended it, once it and all that it started
   * are gone. The command sees its own environment and none of the worker's. Throws INVALID_ARGUMENT if the program
   * cannot be started.
   */
  run(launch: Launch): Promise<number>;
}
