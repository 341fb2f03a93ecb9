import type { PlatformProperty } from '../../protocol/platform.ts';
import type { ClientFlags } from './connection-options.ts';

/**
 * The flags of `kiln remote`, which remote.ts describes. They use underscores to match those of BuildBuddy's
 * `bb remote`.
 */
export interface RemoteRunFlags extends ClientFlags {
  script?: string;
  os?: string;
  arch?: string;
  container_image?: string;
  env?: string[];
  /** The run's timeout, in milliseconds. */
  timeout?: number;
  /** The server's gRPC address, which overrides `--remote`. */
  remote_runner?: string;
  runner_exec_properties?: PlatformProperty[];
  remote_run_header?: string[];
  run_from_branch?: string;
  run_from_commit?: string;
  run_from_snapshot?: string;
  /** If this is false, Bazel's `run` builds the target on the runner, and then runs it on this machine. */
  run_remotely: boolean;
  git_fetch_depth?: number;
  use_system_git_credentials?: boolean;
  skip_auto_checkout?: boolean;
  disable_retry?: boolean;
  invocation_id_file?: string;
}
