import type { OutputStreamName, SuperviseOptions } from '../../execution/worker/programs.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import type { Assignment, RunSpec } from '../../protocol/proto/runs.ts';
import type { RemoteInstance } from '../../transport/client/remote-instance.ts';
import type { RunSettings } from '../run-settings.ts';

/** Shell text of Kiln's own, or a step. Anything from a caller that is not a step goes in `args` or `env`. */
export interface ShellCommand extends SuperviseOptions {
  readonly script: string;
  readonly args?: readonly string[];
  readonly env?: Readonly<Record<string, string>>;
}

/** Where one run happens. Its paths and its address are as its own processes see them. */
export interface RunWorkspace {
  readonly home: string;
  readonly mirror: string;
  /** `HOST:PORT`, which leads to the server with no TLS. */
  readonly server: string;
  /** Whether anything of an earlier run is in it. */
  readonly isWarm: boolean;
  readonly resumed?: { readonly id: string; readonly branch: string };
  /** Set if it has let the run down, so that no outcome of it counts. */
  readonly failure: unknown;

  /** Runs bash, and resolves to its exit code. Once `signal` aborts, it stops that and rejects. */
  exec(command: ShellCommand): Promise<number>;

  /** `done` is after all of its steps, whatever their outcome. It may take a while, and comes after the result is sent. */
  release(ending: 'done' | 'interrupted' | 'broken'): Promise<void>;
}

export interface WorkspaceRequest {
  readonly assignment: Assignment;
  readonly spec: RunSpec;
  readonly settings: RunSettings;
  /** The host's folder that is to be `Workspace.mirror`. */
  readonly mirror: string;
  readonly remote: RemoteInstance;
  /** Nothing of an earlier run may be used. */
  readonly cold: boolean;
  /** Adds a line to the run's log. */
  readonly printLine: (line: string) => void;
  readonly signal: AbortSignal;
}

/** One kind of workspace. */
export interface WorkspaceProvider extends AsyncDisposable {
  /** Completes "runs use …". */
  readonly description: string;
  readonly properties: readonly PlatformProperty[];
  open(request: WorkspaceRequest): Promise<RunWorkspace>;
}

/** The arguments of bash for a launch. What the script leaves in its process group ends with it; Bazel's server has left that. */
export function toBashArguments({ script, args = [] }: ShellCommand): string[] {
  return [
    '-c',
    'bash -eo pipefail -c "$@"; code=$?; trap "" TERM; kill -TERM 0; exit $code',
    'kiln',
    script,
    'bash',
    ...args,
  ];
}
