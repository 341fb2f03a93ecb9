import type { Readable, Writable } from 'node:stream';
import type { CheckedCommand } from '../../../protocol/command.ts';
import type { SandboxSettings } from '../../../protocol/sandbox-settings.ts';
import type { GroupEntry } from '../limits/process-group.ts';

/** The two ways to stop a command. */
export interface CommandStopSignals {
  /** Aborting it kills every process of the command. */
  readonly signal: AbortSignal;
  /**
   * Aborting it sends SIGTERM to the command's process group. The command then runs until that whole group has exited,
   * or until `signal` aborts.
   */
  readonly terminate?: AbortSignal;
}

/** A command to run in a sandbox, and the files that it runs with. */
export interface SandboxLaunch extends CommandStopSignals, SandboxSettings {
  readonly command: Pick<CheckedCommand, 'arguments' | 'environment' | 'workingDirectory'>;
  /** The input root, with the inputs already staged. */
  readonly root: string;
  /** Directories whose contents also appear in the input root. What the command changes in them is copied to `root`. */
  readonly layers?: readonly string[];
  /** A directory for the sandbox's own files. The caller removes it. */
  readonly scratch: string;
  /** Whether the command may use the network. */
  readonly network: boolean;
  /** The root file system of an unpacked image, to use instead of the host's system directories. */
  readonly image?: string;
  /**
   * The files that receive the output. They are not pipes, which a lingering process could hold open to stall the
   * worker.
   */
  readonly stdout: string;
  readonly stderr: string;
  /** The group that limits the command. Its processes are in it before any of the command's code runs. */
  readonly group?: GroupEntry;
  /** If set, stdin and stdout are pipes instead, and are passed to this callback when the process starts. */
  readonly onPipes?: (stdin: Writable, stdout: Readable) => void;
}

/**
 * Runs commands with some degree of isolation. test/execution/worker/sandbox-contract.ts tests every implementation.
 */
export interface Sandbox {
  /** One line that tells the operator how actions are isolated. */
  readonly description: string;
  /** Whether a command has a file system and a network of its own. */
  readonly isolates: boolean;
  readonly supportsImages: boolean;
  /** Whether a command can run as a user other than the worker's. */
  readonly supportsUsers: boolean;
  readonly supportsLayers: boolean;

  /**
   * Runs a command, and resolves once it and the processes that it started are gone. (`PlainSandbox` can miss one that
   * has detached itself.) The result is the main process's exit code, or 128 plus the number of the signal that killed
   * it. The command's environment is exactly `command.environment`. Throws INVALID_ARGUMENT if the program cannot be
   * started.
   */
  run(launch: SandboxLaunch): Promise<number>;
}
