import { type SpawnSyncOptions, spawnSync } from 'node:child_process';
import { Code, KilnError } from '../../../lib/errors.ts';
import { GiB } from '../../../lib/units.ts';

/** Runs git in the working directory, and returns what it prints. */
export function runLocalGit(args: readonly string[], options: SpawnSyncOptions = {}): string {
  const { status, stdout, stderr, error } = spawnSync('git', args, {
    maxBuffer: GiB / 2,
    ...options,
    encoding: 'utf8',
  });
  if (status === 0) return stdout?.trimEnd() ?? '';
  throw new KilnError(Code.FAILED_PRECONDITION, `git ${args[0]} failed: ${error?.message ?? stderr.trim()}`);
}

/** For a question that may have no answer. */
export function tryLocalGit(...args: string[]): string | undefined {
  const { status, stdout } = spawnSync('git', args, { encoding: 'utf8' });
  return status === 0 ? stdout.trimEnd() : undefined;
}

/** Its whole id, if this checkout knows the commit. */
export function expandCommitId(name: string): string {
  return tryLocalGit('rev-parse', '--quiet', '--verify', '--end-of-options', `${name}^{commit}`) ?? name;
}
