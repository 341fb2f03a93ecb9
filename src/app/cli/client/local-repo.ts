import { hash } from 'node:crypto';
import { hostname } from 'node:os';
import { LOCAL_REPO_PREFIX, parseRepo } from '../../../ci/git/git-names.ts';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { tryLocalGit } from './git.ts';

/** The repository that the working directory is in. */
export interface LocalRepo {
  readonly root: string;
  readonly gitDir: string;
  /** The working directory, from the root. */
  readonly prefix: string;
  /** As a run names it. */
  readonly address: string;
  /** The name of the remote, if a runner might fetch from it. */
  readonly remote: string | undefined;
  /** Each is empty if there is none. */
  readonly branch: string;
  readonly defaultBranch: string;
}

export function findLocalRepo(): LocalRepo | undefined {
  const [root, gitDir, prefix = ''] =
    tryLocalGit('rev-parse', '--show-toplevel', '--absolute-git-dir', '--show-prefix')?.split('\n') ?? [];
  if (!root || !gitDir) return undefined;
  const branch = tryLocalGit('symbolic-ref', '--quiet', 'HEAD')?.replace(/^refs\/heads\//, '') ?? '';
  const remote = chooseRemote(branch);
  const url = (remote && tryLocalGit('remote', 'get-url', '--', remote)) || '';
  const parsed = tryOrError(() => parseRepo(url));
  const isReachable = !(parsed instanceof KilnError) && parsed.url !== undefined;
  const address = isReachable ? url : LOCAL_REPO_PREFIX + hash('sha256', `${hostname()} ${root}`).slice(0, 16);
  return {
    root,
    gitDir,
    prefix,
    address,
    remote: isReachable ? remote : undefined,
    branch,
    defaultBranch: findDefaultBranch(remote),
  };
}

/** What `--repo` gives, or else the name of this checkout's remote. */
export function resolveRepoName(given: string | undefined): string {
  const local = given ? undefined : findLocalRepo();
  const name = given ?? (local?.remote && parseRepo(local.address).name);
  if (name) return name;
  throw invalidArgument('--repo', 'say which repository, or run this in a checkout of it');
}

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
    `there are several remotes; choose one with \`git config ${setting} NAME\``,
  );
}

function findDefaultBranch(remote: string | undefined): string {
  const head = `refs/remotes/${remote}/`;
  const exists = (name: string): boolean =>
    [head, 'refs/heads/'].some((refPrefix) => tryLocalGit('rev-parse', '--quiet', '--verify', refPrefix + name));
  return (
    process.env.GIT_REPO_DEFAULT_BRANCH ||
    tryLocalGit('config', 'buildbuddy.remote-bazel-default-branch') ||
    (remote && tryLocalGit('symbolic-ref', '--quiet', `${head}HEAD`)?.slice(head.length)) ||
    (['main', 'master'].find(exists) ?? '')
  );
}
