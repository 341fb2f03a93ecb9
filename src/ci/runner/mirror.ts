import { hash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { runProgram } from '../../execution/worker/programs.ts';
import type { SharedDirectory } from '../../execution/worker/shared-directories.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { HOUR } from '../../lib/units.ts';
import { createGitEnvironment } from '../git/git-access.ts';
import { CANNOT_FETCH_PREFIX } from '../run-settings.ts';
import type { RunContext } from './run-context.ts';

export interface MirrorFetchRequest {
  /** The commit to fetch. The default is the tip of `branch`, or of the default branch if that is empty. */
  readonly commit?: string;
  readonly branch: string;
  /** The number of commits to fetch, or 0 for the full history. */
  readonly depth: number;
}

/**
 * Fetches a commit into a bare repository on the host, and returns its id. The workspaces of CI runs fetch from this
 * mirror, so they need no credentials for the remote. Fetches into one mirror run one at a time.
 */
export function fetchIntoMirror(
  mirror: SharedDirectory,
  { commit, branch, depth }: MirrorFetchRequest,
  { spec, assignment: { gitLogin: login }, signal }: Pick<RunContext, 'spec' | 'assignment' | 'signal'>,
): Promise<string> {
  // The environment configures the run's repository as `origin`, with the credential for it.
  const env = createGitEnvironment({ ...spec, login }, mirror.path);
  const git = (...args: string[]): Promise<string> =>
    // `ownerDir` tags the process, so that it can be found and killed if the runner crashes.
    runProgram(['git', ...args], { ownerDir: mirror.path, env, signal, timeoutMs: HOUR });
  // Each branch has one ref, which keeps its last fetched commit from being garbage collected.
  const ref = `refs/kiln/${hash('sha256', branch).slice(0, 32)}`;
  const fetch = async (refspec: string): Promise<string> => {
    const isShallow = existsSync(join(mirror.path, 'shallow'));
    // Making a full mirror shallow would save nothing, and another run may be reading its history.
    // A new mirror is not shallow either, but it has no refs.
    const hasFullHistory = !isShallow && (await git('for-each-ref', '--count=1')) !== '';
    const flags: string[] = [];
    if (depth > 0 && !hasFullHistory) flags.push(`--depth=${depth}`);
    else if (isShallow) flags.push('--unshallow');
    return git('fetch', '--quiet', '--no-tags', '--prune', ...flags, 'origin', refspec);
  };

  return mirror.queue.run(async () => {
    // An interrupted fetch leaves lock files and temporary files behind.
    const leftovers = ['(', '-name', '*.lock', '-o', '-name', 'tmp_*', ')'];
    await runProgram(['find', mirror.path, '-type', 'f', ...leftovers, '-delete'], { ownerDir: mirror.path });
    if (!existsSync(join(mirror.path, 'HEAD'))) await git('init', '--quiet', '--bare');
    try {
      if (!commit) await fetch(`+${branch ? `refs/heads/${branch}` : 'HEAD'}:${ref}`);
      // Old git servers refuse to fetch a commit by its id, so fall back to fetching all branches.
      else await fetch(`+${commit}:${ref}`).catch(() => fetch('+refs/heads/*:refs/heads/*'));
      return (await git('rev-parse', '--verify', `${commit || ref}^{commit}`)).trim();
    } catch (error) {
      signal.throwIfAborted();
      throw new KilnError(Code.FAILED_PRECONDITION, `${CANNOT_FETCH_PREFIX}: ${errorMessage(error)}`);
    }
  });
}
