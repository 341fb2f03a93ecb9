import { hash } from 'node:crypto';
import { hostname } from 'node:os';
import { LOCAL_REPO_PREFIX, parseRepo } from '../../../ci/git/git-names.ts';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { tryLocalGit } from './git.ts';

/** The git repository that contains the current directory. */
export interface LocalRepo {
  readonly root: string;
  readonly gitDir: string;
  /** The current directory, relative to `root`. */
  readonly relativeCwd: string;
  /** What identifies the repository in a CI run: the remote's URL, or else a name derived from this host and `root`. */
  readonly address: string;
  /**
   * The git remote's name. It is undefined if there is none that a runner, the machine for CI runs, could fetch from.
   */
  readonly remote: string | undefined;
  /** The current branch, or empty if HEAD is detached. */
  readonly branch: string;
  /** The default branch, or empty if it is unknown. */
  readonly defaultBranch: string;
}

/** Returns undefined if the current directory is not in a git repository. */
export function findLocalRepo(): LocalRepo | undefined {
  const [root, gitDir, relativeCwd = ''] =
    tryLocalGit('rev-parse', '--show-toplevel', '--absolute-git-dir', '--show-prefix')?.split('\n') ?? [];
  if (!root || !gitDir) return undefined;
  const branch = tryLocalGit('symbolic-ref', '--quiet', 'HEAD')?.replace(/^refs\/heads\//, '') ?? '';
  const remote = chooseRemote(branch);
  const url = (remote && tryLocalGit('remote', 'get-url', '--', remote)) || '';
  const parsed = tryOrError(() => parseRepo(url));
  // An address that does not parse, such as a local path, is of no use to a runner. Nor is an empty one, with no `url`.
  const isReachable = !(parsed instanceof KilnError) && parsed.url !== undefined;
  const address = isReachable ? url : LOCAL_REPO_PREFIX + hash('sha256', `${hostname()} ${root}`).slice(0, 16);
  return {
    root,
    gitDir,
    relativeCwd,
    address,
    remote: isReachable ? remote : undefined,
    branch,
    defaultBranch: findDefaultBranch(remote),
  };
}

/** Returns the value of `--repo`, or else the name of the repository that this checkout's remote points to. */
export function resolveRepoName(given: string | undefined): string {
  const local = given ? undefined : findLocalRepo();
  const name = given ?? (local?.remote && parseRepo(local.address).name);
  if (name) return name;
  throw invalidArgument(
    '--repo',
    'pass it to name the repository, or run this command in a checkout of the repository',
  );
}

/** Picks the git remote to use. This file reads the same `buildbuddy.*` git settings as BuildBuddy's `bb remote`. */
function chooseRemote(branch: string): string | undefined {
  const remotes = tryLocalGit('remote')?.split('\n').filter(Boolean) ?? [];
  if (remotes.length < 2) return remotes[0];
  const setting = 'buildbuddy.remote-bazel-remote-name';
  const chosen = [tryLocalGit('config', setting), tryLocalGit('config', `branch.${branch}.remote`), 'origin'].find(
    (name) => name && remotes.includes(name),
  );
  if (chosen) return chosen;
  throw new KilnError(
    Code.FAILED_PRECONDITION,
    `this repository has several remotes; choose one with \`git config ${setting} NAME\``,
  );
}

function findDefaultBranch(remote: string | undefined): string {
  const remoteRefs = `refs/remotes/${remote}/`;
  const exists = (name: string): boolean =>
    [remoteRefs, 'refs/heads/'].some((refPrefix) => tryLocalGit('rev-parse', '--quiet', '--verify', refPrefix + name));
  return (
    process.env.GIT_REPO_DEFAULT_BRANCH ||
    tryLocalGit('config', 'buildbuddy.remote-bazel-default-branch') ||
    (remote && tryLocalGit('symbolic-ref', '--quiet', `${remoteRefs}HEAD`)?.slice(remoteRefs.length)) ||
    (['main', 'master'].find(exists) ?? '')
  );
}
