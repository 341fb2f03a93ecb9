import { hash } from 'node:crypto';
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { runProgram } from '../../execution/worker/programs.ts';
import { errorMessage } from '../../lib/errors.ts';
import { HOUR } from '../../lib/units.ts';
import { createGitEnvironment } from '../git/git-access.ts';
import { parseRepo } from '../git/git-names.ts';
import { UnfetchableError } from '../git/unfetchable.ts';
import type { CheckoutContext, CheckoutTarget } from './checkout-target.ts';

/*
 * The runner fetches into bare repositories on the host. The workspaces of CI runs fetch from these mirrors, so they
 * need no credentials for the remote.
 */

interface OpenMirror {
  git(...args: string[]): Promise<string>;
  /** Fetches from the remote, to the target's depth. */
  fetch(...refspecs: string[]): Promise<string>;
}

/** Returns the path of the target's mirror inside the workspace. */
export function getWorkspaceMirror({ workspace }: CheckoutContext, target: CheckoutTarget): string {
  return workspace.mirror + getMirrorSuffix(target);
}

/**
 * Fetches a commit into the target's mirror, and returns its id. If `commit` is empty, it fetches the tip of `branch`,
 * or of the default branch if that is empty too. Throws an `UnfetchableError` if it cannot.
 */
export function fetchIntoMirror(
  context: CheckoutContext,
  target: CheckoutTarget,
  { commit, branch }: { commit: string; branch: string },
): Promise<string> {
  // Each branch has one ref, which keeps its last fetched commit from being garbage collected.
  const ref = `refs/kiln/${hash('sha256', branch).slice(0, 32)}`;
  return withMirror(context, target, async ({ git, fetch }) => {
    if (!commit) await fetch(`+${branch ? `refs/heads/${branch}` : 'HEAD'}:${ref}`);
    // Old git servers refuse to fetch a commit by its id, so fall back to fetching all branches.
    else await fetch(`+${commit}:${ref}`).catch(() => fetch('+refs/heads/*:refs/heads/*'));
    return (await git('rev-parse', '--verify', `${commit || ref}^{commit}`)).trim();
  });
}

/** Calls `work` with the target's mirror, and turns its failure into an `UnfetchableError`. Calls run one at a time. */
export function withMirror<Result>(
  { mirror, signal }: CheckoutContext,
  target: CheckoutTarget,
  work: (mirror: OpenMirror) => Promise<Result>,
): Promise<Result> {
  const path = mirror.path + getMirrorSuffix(target);
  // The environment configures the target's repository as `origin`, with the credential for it.
  const env = createGitEnvironment(target.access, path);
  const git = (...args: string[]): Promise<string> =>
    // `ownerDir` tags the process, so that it can be found and killed if the runner crashes.
    runProgram(['git', ...args], { ownerDir: mirror.path, env, signal, timeoutMs: HOUR });
  const fetch = async (...refspecs: string[]): Promise<string> => {
    const isShallow = existsSync(join(path, 'shallow'));
    // Making a full mirror shallow would save nothing, and another run may be reading its history.
    // A new mirror is not shallow either, but it has no refs.
    const hasFullHistory = !isShallow && (await git('for-each-ref', '--count=1')) !== '';
    const flags: string[] = [];
    if (target.depth > 0 && !hasFullHistory) flags.push(`--depth=${target.depth}`);
    else if (isShallow) flags.push('--unshallow');
    return git('fetch', '--quiet', '--no-tags', '--prune', ...flags, 'origin', ...refspecs);
  };

  return mirror.queue.run(async () => {
    mkdirSync(path, { recursive: true });
    // An interrupted fetch leaves lock files and temporary files behind.
    const leftovers = ['(', '-name', '*.lock', '-o', '-name', 'tmp_*', ')'];
    await runProgram(['find', path, '-type', 'f', ...leftovers, '-delete'], { ownerDir: mirror.path });
    if (!existsSync(join(path, 'HEAD'))) await git('init', '--quiet', '--bare');
    try {
      return await work({ git, fetch });
    } catch (error) {
      signal.throwIfAborted();
      throw new UnfetchableError(errorMessage(error), [target.path]);
    }
  });
}

/** The mirror of a submodule is a directory inside that of the main repository. */
function getMirrorSuffix({ path, access }: CheckoutTarget): string {
  return path && `/submodules/${hash('sha256', parseRepo(access.repo).name).slice(0, 32)}`;
}
