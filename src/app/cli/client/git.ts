import { type SpawnSyncOptions, spawnSync } from 'node:child_process';
import { Code, KilnError } from '../../../lib/errors.ts';
import { GiB } from '../../../lib/units.ts';

/** Runs git in the current directory and returns its stdout. Throws FAILED_PRECONDITION if git fails. */
export function runLocalGit(args: readonly string[], options: SpawnSyncOptions = {}): string {
  const { status, stdout, stderr, error } = spawnSync('git', args, {
    maxBuffer: GiB / 2,
    ...options,
    encoding: 'utf8',
  });
  // Despite its type, `stdout` is null if `options.stdio` sends the output elsewhere.
  if (status === 0) return stdout?.trimEnd() ?? '';
  throw new KilnError(Code.FAILED_PRECONDITION, `git ${args[0]} failed: ${error?.message ?? stderr.trim()}`);
}

/** Runs a git query that may have no answer. Returns its stdout, or undefined if git fails. */
export function tryLocalGit(...args: string[]): string | undefined {
  const { status, stdout } = spawnSync('git', args, { encoding: 'utf8' });
  return status === 0 ? stdout.trimEnd() : undefined;
}

/** Resolves a revision to its full commit id. Returns `name` unchanged if the local checkout does not have it. */
export function expandCommitId(name: string): string {
  return tryLocalGit('rev-parse', '--quiet', '--verify', '--end-of-options', `${name}^{commit}`) ?? name;
}
