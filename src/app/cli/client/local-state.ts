import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';
import { Code, KilnError } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { askGit, git } from './git.ts';
import type { LocalRepo } from './local-repo.ts';
import { writeTrees } from './work-tree.ts';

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
export function wasSent(repo: LocalRepo): boolean {
  return keptBase(repo) !== undefined;
}

/**
 * Packs all that differs from a base commit: one that the remote has or, with `sendsBase`, one that is packed too. Git
 * does the reading, into an index and objects in `scratch`, so the user's own are not touched.
 */
export function packLocalState(repo: LocalRepo, scratch: string, sendsBase: boolean): PackedState {
  const head = askGit('rev-parse', '--quiet', '--verify', 'HEAD');
  if (!head) throw new KilnError(Code.FAILED_PRECONDITION, 'the repository has no commit yet');
  const [index, objects] = [join(scratch, 'index'), join(scratch, 'objects')];
  const [ownIndex = '', ownObjects = ''] = git(['rev-parse', '--git-path', 'index', '--git-path', 'objects'])
    .split('\n')
    .map((path) => resolve(path));
  mkdirSync(objects, { recursive: true });
  // Git takes an entry that is no older than its index for unsure, so the copy must keep its time.
  if (existsSync(ownIndex)) cpSync(ownIndex, index, { preserveTimestamps: true });
  const alternates = [JSON.stringify(ownObjects), process.env.GIT_ALTERNATE_OBJECT_DIRECTORIES]
    .filter(Boolean)
    .join(delimiter);
  const env = {
    ...process.env,
    GIT_INDEX_FILE: index,
    GIT_OBJECT_DIRECTORY: objects,
    GIT_ALTERNATE_OBJECT_DIRECTORIES: alternates,
  };
  const aside = (args: string[], input?: string): string => git(args, { env, input, cwd: repo.root });

  const { stagedTree, workTree } = writeTrees(aside, repo.root);

  /** Git is asked about trees alone. Given a commit and something to leave out, it would walk all of the history. */
  const pack = (path: string, commits: readonly string[], moreTrees: readonly string[] = []): string => {
    using file = openDescriptor(`${path}.part`, 'w');
    const trees = [...commits.map((commit) => `${commit}^{tree}`), ...moreTrees];
    const contents = aside(['rev-list', '--objects', '--stdin'], `${trees.join('\n')}\n`);
    const input = `${[...commits, contents].join('\n').trim()}\n`.trimStart();
    git(['pack-objects', '--quiet', '--stdout'], { env, input, stdio: ['pipe', file.fd, 'pipe'] });
    renameSync(`${path}.part`, path);
    return path;
  };
  const pushed = sendsBase ? undefined : pushedBase(repo, head);
  const base = pushed ?? usableBase(repo, head) ?? head;
  const basePack = pushed ? undefined : keepBase(repo, base, (path) => pack(path, [base]));
  const lines = git(['rev-list', '--parents', `--max-count=${MAX_COMMITS}`, head, `^${base}`])
    .split('\n')
    .filter(Boolean);
  const commits = lines.map((line) => line.split(' ') as [string, ...string[]]);
  const sent = new Set([base, ...commits.map(([commit]) => commit)]);
  const shallow = commits
    .filter(([, ...parents]) => !parents.every((parent) => sent.has(parent)))
    .map(([commit]) => commit);
  const changesPack = pack(
    join(scratch, 'changes.pack'),
    commits.map(([commit]) => commit),
    [stagedTree, workTree, `^${base}^{tree}`],
  );
  return { head, base, basePack, changesPack, shallow, stagedTree, workTree };
}

/** The latest commit of this history that the remote is known to have. */
function pushedBase({ remote }: LocalRepo, head: string): string | undefined {
  if (!remote) return undefined;
  const unpushed = git(['rev-list', '--boundary', head, '--not', `--remotes=${remote}`]);
  return unpushed === '' ? head : /^-(\w+)/m.exec(unpushed)?.[1];
}

/* A base that was sent is kept in the git folder, and used for as long as it is near. The CAS and the runner then have it. */

const keptFolder = ({ gitDir }: LocalRepo): string => join(gitDir, 'kiln');

function keptBase(repo: LocalRepo): string | undefined {
  const names = existsSync(keptFolder(repo)) ? readdirSync(keptFolder(repo)) : [];
  return names.find((name) => /^[0-9a-f]{40}\.pack$/.test(name))?.slice(0, 40);
}

function usableBase(repo: LocalRepo, head: string): string | undefined {
  const base = keptBase(repo);
  const distance = base && askGit('rev-list', '--count', `${base}...${head}`);
  const isBehindBase = base && base !== head && askGit('merge-base', '--is-ancestor', head, base) !== undefined;
  return distance && Number(distance) <= MAX_COMMITS && !isBehindBase ? base : undefined;
}

function keepBase(repo: LocalRepo, base: string, write: (path: string) => string): string {
  const path = join(keptFolder(repo), `${base}.pack`);
  if (existsSync(path)) return path;
  rmSync(keptFolder(repo), { recursive: true, force: true });
  mkdirSync(keptFolder(repo));
  return write(path);
}
