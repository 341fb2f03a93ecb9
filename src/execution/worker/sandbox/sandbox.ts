import type { Readable, Writable } from 'node:stream';
import type { CheckedCommand } from '../../../protocol/command.ts';

export interface SandboxLaunch {
  readonly command: Pick<CheckedCommand, 'arguments' | 'environment' | 'workingDirectory'>;
  /** The input root, staged. */
  readonly root: string;
  /** A folder for the sandbox's own use, which the caller removes. */
  readonly scratch: string;
  readonly network: boolean;
  /** An unpacked image, to show in place of the host's system. */
  readonly image?: string;
  /** Paths, and not pipes: a process that lingers cannot hold a file open against the worker. */
  readonly stdout: string;
  readonly stderr: string;
  /** If given, stdin and stdout are pipes, which it gets as the process starts. */
  readonly onPipes?: (stdin: Writable, stdout: Readable) => void;
  /** Kills every process of the command. */
  readonly signal: AbortSignal;
}

/** A way to run a command. */
export interface Sandbox {
  /** One line for the operator, on how far actions are confined. */
  readonly description: string;
  readonly supportsImages: boolean;

  /**
   * Resolves to the main process's exit code, or to 128 plus the signal that ended it, once it and all that it started
   * are gone. The command sees its own environment and none of the worker's. Throws INVALID_ARGUMENT if the program
   * cannot be started.
   */
  run(launch: SandboxLaunch): Promise<number>;
}
