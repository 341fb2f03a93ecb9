import { hash } from 'node:crypto';
import { existsSync, realpathSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { LOCAL_REPO_PREFIX, parseRepo } from '../../../ci/git/git-names.ts';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { LocalGit } from './git.ts';

/** The git repository that contains the current directory, or one of its submodules. */
export interface LocalRepo {
  readonly git: LocalGit;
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
  /** The default branch, or empty if it is unknown or this is a submodule. */
  readonly defaultBranch: string;
}

/** Returns undefined if the current directory is not in a git repository. */
export function findLocalRepo(): LocalRepo | undefined {
  return describeRepo(new LocalGit(), { isSubmodule: false });
}

/** Returns undefined unless `directory` is the real path of the root of a git repository. */
export function findLocalSubmodule(directory: string): LocalRepo | undefined {
  // A symlink in a submodule's place is sent as a link. The repository that it leads to is no part of the checkout.
  if (!existsSync(join(directory, '.git')) || realpathSync(directory) !== directory) return undefined;
  // These variables, which git sets for a hook, would describe the parent repository.
  const env = Object.entries(process.env).filter(([name]) => !/^GIT_(DIR|WORK_TREE|INDEX_FILE|COMMON_DIR)$/.test(name));
  const repo = describeRepo(new LocalGit({ cwd: directory, env: Object.fromEntries(env) }), { isSubmodule: true });
  return repo?.relativeCwd === '' ? repo : undefined;
}

function describeRepo(git: LocalGit, { isSubmodule }: { isSubmodule: boolean }): LocalRepo | undefined {
  const [root, gitDir, relativeCwd = ''] =
    git.query('rev-parse', '--show-toplevel', '--absolute-git-dir', '--show-prefix')?.split('\n') ?? [];
  if (!root || !gitDir) return undefined;
  const branch = git.query('symbolic-ref', '--quiet', 'HEAD')?.replace(/^refs\/heads\//, '') ?? '';
  const remote = chooseRemote(git, branch, isSubmodule);
  const url = (remote && git.query('remote', 'get-url', '--', remote)) || '';
  const parsed = tryOrError(() => parseRepo(url));
  // An address that does not parse, such as a local path, is of no use to a runner. Nor is an empty one, with no `url`.
  const isReachable = !(parsed instanceof KilnError) && parsed.url !== undefined;
  const address = isReachable ? url : LOCAL_REPO_PREFIX + hash('sha256', `${hostname()} ${root}`).slice(0, 16);
  return {
    git,
    root,
    gitDir,
    relativeCwd,
    address,
    remote: isReachable ? remote : undefined,
    branch,
    defaultBranch: isSubmodule ? '' : findDefaultBranch(git, remote),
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
function chooseRemote(git: LocalGit, branch: string, isSubmodule: boolean): string | undefined {
  const remotes = git.query('remote')?.split('\n').filter(Boolean) ?? [];
  if (remotes.length < 2) return remotes[0];
  const setting = 'buildbuddy.remote-bazel-remote-name';
  const chosen = [git.query('config', setting), git.query('config', `branch.${branch}.remote`), 'origin'].find(
    (name) => name && remotes.includes(name),
  );
  // A submodule's remote only saves an upload, so it is not worth a question.
  if (chosen || isSubmodule) return chosen;
  throw new KilnError(
    Code.FAILED_PRECONDITION,
    `this repository has several remotes; choose one with \`git config ${setting} NAME\``,
  );
}

function findDefaultBranch(git: LocalGit, remote: string | undefined): string {
  const remoteRefs = `refs/remotes/${remote}/`;
  const exists = (name: string): boolean =>
    [remoteRefs, 'refs/heads/'].some((refPrefix) => git.query('rev-parse', '--quiet', '--verify', refPrefix + name));
  return (
    process.env.GIT_REPO_DEFAULT_BRANCH ||
    git.query('config', 'buildbuddy.remote-bazel-default-branch') ||
    (remote && git.query('symbolic-ref', '--quiet', `${remoteRefs}HEAD`)?.slice(remoteRefs.length)) ||
    (['main', 'master'].find(exists) ?? '')
  );
}
