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
  /** Without one, the tip of the branch, or else of the default branch. */
  readonly commit?: string;
  readonly branch: string;
  /** 0 for all of its history. */
  readonly depth: number;
}

/**
 * Brings a commit into a bare repository on the host, and resolves to its id. The host fetches, so that no credential
 * for git enters a workspace.
 */
export function fetchIntoMirror(
  mirror: SharedDirectory,
  { commit, branch, depth }: MirrorFetchRequest,
  { spec, assignment: { gitLogin: login }, signal }: Pick<RunContext, 'spec' | 'assignment' | 'signal'>,
): Promise<string> {
  const env = createGitEnvironment({ ...spec, login }, mirror.path);
  const git = (...args: string[]): Promise<string> =>
    runProgram(['git', ...args], { ownerDir: mirror.path, env, signal, timeoutMs: HOUR });
  const ref = `refs/kiln/${hash('sha256', branch).slice(0, 32)}`;
  const fetch = async (refspec: string): Promise<string> => {
    const isShallow = existsSync(join(mirror.path, 'shallow'));
    // To cut a whole history short would save nothing, and another run may be reading it.
    const hasFullHistory = !isShallow && (await git('for-each-ref', '--count=1')) !== '';
    const flags = hasFullHistory ? [] : depth > 0 ? [`--depth=${depth}`] : isShallow ? ['--unshallow'] : [];
    return git('fetch', '--quiet', '--no-tags', '--prune', ...flags, 'origin', refspec);
  };

  return mirror.queue.run(async () => {
    // A fetch that was cut off leaves these.
    const leftovers = ['(', '-name', '*.lock', '-o', '-name', 'tmp_*', ')'];
    await runProgram(['find', mirror.path, '-type', 'f', ...leftovers, '-delete'], { ownerDir: mirror.path });
    if (!existsSync(join(mirror.path, 'HEAD'))) await git('init', '--quiet', '--bare');
    try {
      if (!commit) await fetch(`+${branch ? `refs/heads/${branch}` : 'HEAD'}:${ref}`);
      // An old server gives out no commit by its id.
      else await fetch(`+${commit}:${ref}`).catch(() => fetch('+refs/heads/*:refs/heads/*'));
      return (await git('rev-parse', '--verify', `${commit || ref}^{commit}`)).trim();
    } catch (error) {
      signal.throwIfAborted();
      throw new KilnError(Code.FAILED_PRECONDITION, `${CANNOT_FETCH_PREFIX}: ${errorMessage(error)}`);
    }
  });
}
