import type { SuperviseOptions } from '../../execution/worker/programs.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import type { Assignment, RunSpec } from '../../protocol/proto/runs.ts';
import type { RemoteInstance } from '../../transport/client/remote-instance.ts';
import type { RunSettings } from '../run-settings.ts';
import type { Tickets } from './tickets.ts';

/**
 * A bash script to run in a CI run's workspace. To prevent shell injection, values from callers go in `args` or `env`,
 * and are never interpolated into `script`.
 */
export interface ShellCommand extends SuperviseOptions {
  readonly script: string;
  readonly args?: readonly string[];
  readonly env?: Readonly<Record<string, string>>;
}

/**
 * How a run left its workspace: `done` if the steps ran, whatever their exit code; `broken` if the workspace itself
 * failed and must not be reused; `interrupted` for a cancellation, a timeout or any other error.
 */
export type WorkspaceEnding = 'done' | 'interrupted' | 'broken';

/** The environment in which one run executes. Its paths and its server address are those seen from the inside. */
export interface RunWorkspace {
  readonly home: string;
  /** The path of the runner's bare git mirror of the repository, from which the checkout fetches. */
  readonly mirror: string;
  /** The `HOST:PORT` at which the Kiln server is reachable, without TLS. */
  readonly server: string;
  /** Issues the tickets that are honoured in this workspace's calls to `server`. */
  readonly tickets: Tickets;
  /** Whether the workspace holds state from an earlier run. */
  readonly isWarm: boolean;
  /** The snapshot (a saved container) that the workspace was resumed from, if any. */
  readonly resumed?: { readonly id: string; readonly branch: string };
  /** Whether the workspace was still on the runner, paused, so that nothing had to be restored. */
  readonly isLive?: boolean;
  /** The error, if the workspace itself has failed. The run's outcome must then be discarded. */
  readonly failure: unknown;

  /** Runs a command and returns its exit code. If the command's signal aborts, this stops the command and rejects. */
  exec(command: ShellCommand): Promise<number>;

  /** Saves or discards the workspace. This can be slow, so neither the run's result nor the next run waits for it. */
  release(ending: WorkspaceEnding): Promise<void>;
}

/** What a provider needs to open a workspace for a run. */
export interface WorkspaceRequest {
  /** What the server sent for this attempt, such as the run's credential, secrets and candidate snapshots. */
  readonly assignment: Assignment;
  readonly spec: RunSpec;
  readonly settings: RunSettings;
  /** The host directory to expose as `RunWorkspace.mirror`. */
  readonly mirror: string;
  /** Keeps the mirror from being evicted, for a workspace that has it mounted after its run. */
  readonly holdMirror: () => AsyncDisposable;
  /** The client for the server's instance. */
  readonly remote: RemoteInstance;
  /** Whether to ignore all state from earlier runs. */
  readonly cold: boolean;
  /** Adds a line to the run's log. */
  readonly printLine: (line: string) => void;
  readonly signal: AbortSignal;
}

/** Creates workspaces of one kind: containers that resume from snapshots, or directories that are kept between runs. */
export interface WorkspaceProvider extends AsyncDisposable {
  /** Names the kind of workspace in log lines, for example "containers that resume from snapshots". */
  readonly description: string;
  /** The platform properties that a runner with this provider advertises. */
  readonly properties: readonly PlatformProperty[];
  /** Keeps this provider's snapshots apart from those of containers, which have no kind. */
  readonly snapshotKind?: string;
  /** Opens a workspace, warm if possible. The caller must release it exactly once. */
  open(request: WorkspaceRequest): Promise<RunWorkspace>;
}

/**
 * Returns the arguments with which bash runs a command. When the script exits, a wrapper sends SIGTERM to whatever is
 * left in its process group. Bazel's server survives, because it has its own process group.
 */
export function toBashArguments({ script, args = [] }: ShellCommand): string[] {
  const wrapper = 'bash -eo pipefail -c "$@"; code=$?; trap "" TERM; kill -TERM 0; exit $code';
  // The argument after a `bash -c` script is its `$0`, which is the name that bash uses in error messages.
  const wrapperName = 'kiln';
  const scriptName = 'bash';
  return ['-c', wrapper, wrapperName, script, scriptName, ...args];
}
