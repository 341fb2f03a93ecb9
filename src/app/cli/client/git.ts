import { type SpawnSyncOptions, type SpawnSyncReturns, spawnSync } from 'node:child_process';
import { Code, KilnError } from '../../../lib/errors.ts';
import { GiB } from '../../../lib/units.ts';

/** Runs git in one of the user's repositories. */
export class LocalGit {
  readonly #options: Pick<SpawnSyncOptions, 'cwd' | 'env'>;

  /** With no options, git runs in the current directory. */
  constructor(options: Pick<SpawnSyncOptions, 'cwd' | 'env'> = {}) {
    this.#options = options;
  }

  /** Returns a runner for the same repository that works in `cwd`, with these variables added. */
  in(cwd: string, env: NodeJS.ProcessEnv = {}): LocalGit {
    return new LocalGit({ cwd, env: { ...(this.#options.env ?? process.env), ...env } });
  }

  /** Returns git's stdout. Throws FAILED_PRECONDITION if git fails. */
  run(args: readonly string[], options: SpawnSyncOptions = {}): string {
    const { status, stdout, stderr, error } = this.#spawn(args, options);
    // Despite its type, `stdout` is null if `options.stdio` sends the output elsewhere.
    if (status === 0) return stdout?.trimEnd() ?? '';
    throw new KilnError(Code.FAILED_PRECONDITION, `git ${args[0]} failed: ${error?.message ?? stderr.trim()}`);
  }

  /** Runs a query that may have no answer. Returns its stdout, or undefined if git fails. */
  query(...args: string[]): string | undefined {
    const { status, stdout } = this.#spawn(args, {});
    return status === 0 ? stdout.trimEnd() : undefined;
  }

  #spawn(args: readonly string[], options: SpawnSyncOptions): SpawnSyncReturns<string> {
    return spawnSync('git', args, { maxBuffer: GiB / 2, ...this.#options, ...options, encoding: 'utf8' });
  }
}

/** Resolves a revision to its full commit id. Returns `name` unchanged if the local checkout does not have it. */
export function expandCommitId(name: string): string {
  return new LocalGit().query('rev-parse', '--quiet', '--verify', '--end-of-options', `${name}^{commit}`) ?? name;
}
