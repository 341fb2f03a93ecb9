import { hash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Code, KilnError, messageOf } from '../core/errors.ts';
import { parseRepo } from '../core/git-names.ts';
import { CANNOT_FETCH } from '../core/run-settings.ts';
import { HOUR } from '../core/units.ts';
import type { RunSpec } from '../proto/runs.ts';
import { runProgram } from './programs.ts';
import type { HeldFolder } from './shared-folders.ts';

/** Git reads nothing of the runner's user, and so has none of that user's credentials. */
const NO_SETTINGS = { HOME: '/dev/null', GIT_CONFIG_GLOBAL: '/dev/null', GIT_CONFIG_NOSYSTEM: '1' };
const NETWORK_VARIABLES = /^(PATH|(https?|all|no)_proxy|SSL_CERT_\w+|GIT_SSL_CAINFO)$/i;

/**
 * Brings a commit, or else the tip of the run's branch, into a bare repository on the host, and resolves to its id. The
 * host fetches, so that no credential for git enters a workspace.
 */
export function fetchInto(mirror: HeldFolder, spec: RunSpec, commit: string, signal: AbortSignal): Promise<string> {
  const { url = '', sshUrl = url } = parseRepo(spec.repo);
  const hasCredentials = spec.useSystemGitCredentials;
  const inherited = Object.entries(process.env).filter(([name]) => hasCredentials || NETWORK_VARIABLES.test(name));
  const env = {
    ...{
      ...Object.fromEntries(inherited),
      ...(!hasCredentials && NO_SETTINGS),
      GIT_DIR: mirror.path,
      GIT_TERMINAL_PROMPT: '0',
    },
    // Also after a redirect, no path of the host and no helper program is a repository.
    GIT_ALLOW_PROTOCOL: hasCredentials ? 'https:http:git:ssh' : 'https:http:git',
    // The address may have a password, which other users could read in an argument.
    ...{
      GIT_CONFIG_COUNT: '1',
      GIT_CONFIG_KEY_0: 'remote.origin.url',
      GIT_CONFIG_VALUE_0: hasCredentials ? sshUrl : url,
    },
  };
  const settings = ['gc.autoDetach=false', 'http.lowSpeedLimit=1', 'http.lowSpeedTime=120'].flatMap((setting) => [
    '-c',
    setting,
  ]);
  const git = (...args: string[]): Promise<string> =>
    runProgram(['git', ...settings, ...args], { mark: mirror.path, env, signal, timeoutMs: HOUR });
  const ref = `refs/kiln/${hash('sha256', spec.branch).slice(0, 32)}`;
  const isShallow = (): boolean => existsSync(join(mirror.path, 'shallow'));
  const fetch = (refspec: string): Promise<string> => {
    const depth = spec.fetchDepth > 0 ? [`--depth=${spec.fetchDepth}`] : isShallow() ? ['--unshallow'] : [];
    return git('fetch', '--quiet', '--no-tags', '--prune', ...depth, 'origin', refspec);
  };

  return mirror.turns.take(async () => {
    // A fetch that was cut off leaves these.
    const leftovers = ['(', '-name', '*.lock', '-o', '-name', 'tmp_*', ')'];
    await runProgram(['find', mirror.path, '-type', 'f', ...leftovers, '-delete'], { mark: mirror.path });
    if (!existsSync(join(mirror.path, 'HEAD'))) await git('init', '--quiet', '--bare');
    try {
      if (!commit) await fetch(`+${spec.branch ? `refs/heads/${spec.branch}` : 'HEAD'}:${ref}`);
      // An old server gives out no commit by its id.
      else await fetch(`+${commit}:${ref}`).catch(() => fetch('+refs/heads/*:refs/heads/*'));
      return (await git('rev-parse', '--verify', `${commit || ref}^{commit}`)).trim();
    } catch (error) {
      signal.throwIfAborted();
      throw new KilnError(Code.FAILED_PRECONDITION, `${CANNOT_FETCH}: ${messageOf(error)}`);
    }
  });
}
