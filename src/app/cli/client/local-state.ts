import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';
import { Code, KilnError } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { runLocalGit, tryLocalGit } from './git.ts';
import type { LocalRepo } from './local-repo.ts';
import { writeCheckoutTrees } from './work-tree.ts';

/** A checkout as it is now, in the terms of the message `LocalState`, with its packs as files. */
export interface PackedState {
  readonly head: string;
  readonly base: string;
  readonly basePack: string | undefined;
  readonly changesPack: string;
  readonly shallow: string[];
  readonly stagedTree: string;
  readonly workTree: string;
}

const MAX_COMMITS = 200;

/** Whether an earlier run had to send this repository, so that this one need not try without. */
export function hasCachedBase(repo: LocalRepo): boolean {
  return findCachedBase(repo) !== undefined;
}

/**
 * Packs all that differs from a base commit: one that the remote has or, with `sendsBase`, one that is packed too. Git
 * does the reading, into an index and objects in `scratch`, so the user's own are not touched.
 */
export function packLocalState(repo: LocalRepo, scratchDir: string, sendsBase: boolean): PackedState {
  const head = tryLocalGit('rev-parse', '--quiet', '--verify', 'HEAD');
  if (!head) throw new KilnError(Code.FAILED_PRECONDITION, 'the repository has no commit yet');
  const [index, objects] = [join(scratchDir, 'index'), join(scratchDir, 'objects')];
  const [userIndex = '', userObjects = ''] = runLocalGit(['rev-parse', '--git-path', 'index', '--git-path', 'objects'])
    .split('\n')
    .map((path) => resolve(path));
  mkdirSync(objects, { recursive: true });
  // Git takes an entry that is no older than its index for unsure, so the copy must keep its time.
  if (existsSync(userIndex)) cpSync(userIndex, index, { preserveTimestamps: true });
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

  /** Git is asked about trees alone. Given a commit and something to leave out, it would walk all of the history. */
  const pack = (path: string, commits: readonly string[], moreTrees: readonly string[] = []): string => {
    using file = openDescriptor(`${path}.part`, 'w');
    const trees = [...commits.map((commit) => `${commit}^{tree}`), ...moreTrees];
    const contents = runInScratch(['rev-list', '--objects', '--stdin'], `${trees.join('\n')}\n`);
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

/** The latest commit of this history that the remote is known to have. */
function findPushedBase({ remote }: LocalRepo, head: string): string | undefined {
  if (!remote) return undefined;
  const unpushed = runLocalGit(['rev-list', '--boundary', head, '--not', `--remotes=${remote}`]);
  return unpushed === '' ? head : /^-(\w+)/m.exec(unpushed)?.[1];
}

/* A base that was sent is kept in the git folder, and used for as long as it is near. The CAS and the runner then have it. */

const getBaseCacheDir = ({ gitDir }: LocalRepo): string => join(gitDir, 'kiln');

function findCachedBase(repo: LocalRepo): string | undefined {
  const names = existsSync(getBaseCacheDir(repo)) ? readdirSync(getBaseCacheDir(repo)) : [];
  return names.find((name) => /^[0-9a-f]{40}\.pack$/.test(name))?.slice(0, 40);
}

function findReusableBase(repo: LocalRepo, head: string): string | undefined {
  const base = findCachedBase(repo);
  const distance = base && tryLocalGit('rev-list', '--count', `${base}...${head}`);
  const isBehindBase = base && base !== head && tryLocalGit('merge-base', '--is-ancestor', head, base) !== undefined;
  return distance && Number(distance) <= MAX_COMMITS && !isBehindBase ? base : undefined;
}

function cacheBasePack(repo: LocalRepo, base: string, write: (path: string) => string): string {
  const path = join(getBaseCacheDir(repo), `${base}.pack`);
  if (existsSync(path)) return path;
  rmSync(getBaseCacheDir(repo), { recursive: true, force: true });
  mkdirSync(getBaseCacheDir(repo));
  return write(path);
}
