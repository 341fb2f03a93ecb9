import type { SharedDirectory } from '../../execution/worker/shared-directories.ts';
import type { LocalState } from '../../protocol/proto/runs.ts';
import type { GitAccess } from '../git/git-access.ts';
import { getRelatedAccess } from '../git/related-access.ts';
import { readScriptOutput } from './read-script-output.ts';
import type { RunContext } from './run-context.ts';
import type { ShellCommand } from './workspace.ts';

/** One repository of a CI run's checkout: the main one, or a submodule. */
export interface CheckoutTarget {
  /** The path below `~/repo`, which is empty for the main repository. */
  readonly path: string;
  readonly access: GitAccess;
  /** If this is empty, the tip of `branch` is checked out, or else that of the default branch. */
  readonly commit: string;
  readonly branch: string;
  /** The number of commits to fetch, or 0 for the full history. */
  readonly depth: number;
  /** The caller's own state, for `kiln remote`. Without it, tags, submodules and LFS files come from the remote. */
  readonly local?: LocalState;
}

export interface CheckoutContext extends RunContext {
  /** The runner's bare git mirror, which holds the mirrors of the submodules too. */
  readonly mirror: SharedDirectory;
}

export function getMainTarget({ spec, assignment }: RunContext): CheckoutTarget {
  const { repo, useSystemGitCredentials, commit, branch, fetchDepth: depth, localState: local } = spec;
  const access = { repo, useSystemGitCredentials, login: assignment.gitLogin };
  return { path: '', access, commit, branch, depth, local };
}

/** Returns how to fetch from an address that the run's commit names. Throws if the runner may not. */
export function getAccessTo(context: RunContext, address: string): GitAccess {
  // Only the run of a fork's pull request is made to build locally.
  return getRelatedAccess(getMainTarget(context).access, address, { isFork: context.assignment.buildsLocally });
}

/** Runs one of Kiln's own scripts in the target's directory, and returns its stdout. Throws as `runSetupScript` does. */
export async function runInTarget(
  context: RunContext,
  { path }: Pick<CheckoutTarget, 'path'>,
  description: string,
  { script, env, ...command }: Omit<ShellCommand, 'onOutput' | 'signal'>,
): Promise<string> {
  const output = await readScriptOutput(context, path ? `${description} in the submodule ${path}` : description, {
    ...command,
    script: `[ -d ~/repo/"$SUBMODULE" ] || mkdir -p ~/repo/"$SUBMODULE"; cd ~/repo/"$SUBMODULE"\n${script}`,
    // Git LFS must not download, since the workspace has no credentials. The next checkout removes its storage.
    env: { GIT_LFS_SKIP_SMUDGE: '1', ...LFS_STORAGE_SETTING, SUBMODULE: path, ...env },
  });
  return output.toString();
}

const LFS_STORAGE_SETTING = { GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'lfs.storage', GIT_CONFIG_VALUE_0: 'kiln-lfs' };
