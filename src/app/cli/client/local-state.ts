import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';
import { Code, KilnError } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { runLocalGit, tryLocalGit } from './git.ts';
import type { LocalRepo } from './local-repo.ts';
import { writeCheckoutTrees } from './work-tree.ts';

/*
 * Packs the user's unpushed commits and uncommitted changes into git packfiles for `kiln remote`. From those, a runner
 * (the machine that runs the build) recreates the checkout. The packs are relative to a base commit. The runner
 * normally fetches the base from the git remote; if it cannot, the base is packed and uploaded too.
 */

/** The fields of the `LocalState` message, with the packs as local file paths instead of digests. */
export interface PackedState {
  readonly head: string;
  readonly base: string;
  /** The pack of the base commit and its tree, or undefined if the runner fetches the base from the remote. */
  readonly basePack: string | undefined;
  /** The pack of the commits after the base, and of the staged and working trees. */
  readonly changesPack: string;
  /** The packed commits that have a parent which is not sent. */
  readonly shallow: string[];
  /** The id of the git tree of the staged files. */
  readonly stagedTree: string;
  /** The id of the git tree of the working directory. */
  readonly workTree: string;
}

/** The most commits after the base that are sent. Older ones are left out, as in a shallow clone. */
const MAX_COMMITS = 200;

/** Returns whether an earlier run had to upload the base. If so, this run need not ask the runner to fetch it first. */
export function hasCachedBase(repo: LocalRepo): boolean {
  return findCachedBase(repo) !== undefined;
}

/**
 * Packs everything that differs from a base commit. The base is packed too if `sendsBase` is set or the remote has no
 * suitable commit. Git writes to an index and an object directory in `scratchDir`, so the user's own are not modified.
 */
export function packLocalState(repo: LocalRepo, scratchDir: string, sendsBase: boolean): PackedState {
  const head = tryLocalGit('rev-parse', '--quiet', '--verify', 'HEAD');
  if (!head) throw new KilnError(Code.FAILED_PRECONDITION, 'the repository has no commit yet; make one first');
  const index = join(scratchDir, 'index');
  const objects = join(scratchDir, 'objects');
  const [userIndex = '', userObjects = ''] = runLocalGit(['rev-parse', '--git-path', 'index', '--git-path', 'objects'])
    .split('\n')
    .map((path) => resolve(path));
  mkdirSync(objects, { recursive: true });
  // Git rehashes any file that is not older than the index ("racy git"), so the copy must keep the index's mtime.
  if (existsSync(userIndex)) cpSync(userIndex, index, { preserveTimestamps: true });
  // The user's objects stay readable as an alternate. Their path is quoted, because it may contain the delimiter.
  const alternates = [JSON.stringify(userObjects), process.env.GIT_ALTERNATE_OBJECT_DIRECTORIES]
    .filter(Boolean)
    .join(delimiter);
  const env = {
    ...process.env,
    GIT_INDEX_FILE: index,
    GIT_OBJECT_DIRECTORY: objects,
    GIT_ALTERNATE_OBJECT_DIRECTORIES: alternates,
  };
  const runInScratch = (args: string[], input?: string): string => runLocalGit(args, { env, input, cwd: repo.root });

  const { stagedTree, workTree } = writeCheckoutTrees(runInScratch, repo.root);

  // Writes a pack of `commits`, their trees and `moreTrees`, in which a leading ^ excludes a tree's objects.
  // `rev-list` is given only trees. Given a commit and an exclusion, it would walk the whole history.
  const pack = (path: string, commits: readonly string[], moreTrees: readonly string[] = []): string => {
    using file = openDescriptor(`${path}.part`, 'w');
    const trees = [...commits.map((commit) => `${commit}^{tree}`), ...moreTrees];
    const contents = runInScratch(['rev-list', '--objects', '--stdin'], `${trees.join('\n')}\n`);
    // `pack-objects` reads one object per line. The trims avoid a blank line when there are no contents or no objects.
    const input = `${[...commits, contents].join('\n').trim()}\n`.trimStart();
    runLocalGit(['pack-objects', '--quiet', '--stdout'], { env, input, stdio: ['pipe', file.fd, 'pipe'] });
    renameSync(`${path}.part`, path);
    return path;
  };
  const pushed = sendsBase ? undefined : findPushedBase(repo, head);
  const base = pushed ?? findReusableBase(repo, head) ?? head;
  const basePack = pushed ? undefined : cacheBasePack(repo, base, (path) => pack(path, [base]));
  const lines = runLocalGit(['rev-list', '--parents', `--max-count=${MAX_COMMITS}`, head, `^${base}`])
    .split('\n')
    .filter(Boolean);
  // Each line is a commit's id, followed by the ids of its parents.
  const commits = lines.map((line) => line.split(' ') as [string, ...string[]]);
  const sent = new Set([base, ...commits.map(([commit]) => commit)]);
  const shallow = commits
    .filter(([, ...parents]) => !parents.every((parent) => sent.has(parent)))
    .map(([commit]) => commit);
  const changesPack = pack(
    join(scratchDir, 'changes.pack'),
    commits.map(([commit]) => commit),
    [stagedTree, workTree, `^${base}^{tree}`],
  );
  return { head, base, basePack, changesPack, shallow, stagedTree, workTree };
}

/** Returns the latest ancestor of `head`, or `head` itself, that the remote is known to have. */
function findPushedBase({ remote }: LocalRepo, head: string): string | undefined {
  if (!remote) return undefined;
  // With --boundary, `rev-list` also prints the pushed parents of the unpushed commits, prefixed with "-".
  const unpushed = runLocalGit(['rev-list', '--boundary', head, '--not', `--remotes=${remote}`]);
  return unpushed === '' ? head : /^-(\w+)/m.exec(unpushed)?.[1];
}

/*
 * An uploaded base pack is cached in .git/kiln/ and reused while it is within MAX_COMMITS of HEAD. The CAS and the
 * runner then already have it, so only the changes are transferred.
 */

const getBaseCacheDir = ({ gitDir }: LocalRepo): string => join(gitDir, 'kiln');

function findCachedBase(repo: LocalRepo): string | undefined {
  const names = existsSync(getBaseCacheDir(repo)) ? readdirSync(getBaseCacheDir(repo)) : [];
  return names.find((name) => /^[0-9a-f]{40}\.pack$/.test(name))?.slice(0, 40);
}

/** Returns the cached base, unless it is more than MAX_COMMITS away from `head` or is a descendant of `head`. */
function findReusableBase(repo: LocalRepo, head: string): string | undefined {
  const base = findCachedBase(repo);
  const distance = base && tryLocalGit('rev-list', '--count', `${base}...${head}`);
  const isBehindBase = base && base !== head && tryLocalGit('merge-base', '--is-ancestor', head, base) !== undefined;
  return distance && Number(distance) <= MAX_COMMITS && !isBehindBase ? base : undefined;
}

/** Returns the path of the cached pack of `base`. If there is none, `write` creates it, replacing any other base. */
function cacheBasePack(repo: LocalRepo, base: string, write: (path: string) => string): string {
  const path = join(getBaseCacheDir(repo), `${base}.pack`);
  if (existsSync(path)) return path;
  rmSync(getBaseCacheDir(repo), { recursive: true, force: true });
  mkdirSync(getBaseCacheDir(repo));
  return write(path);
}
