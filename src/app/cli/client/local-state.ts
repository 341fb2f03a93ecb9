import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { delimiter, join, posix, resolve } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { computeFileDigest, type LocalFile } from '../../../cache/trees/transfers.ts';
import { joinWithNuls } from '../../../ci/git/nul-lists.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import { SHA256 } from '../../../protocol/digest-function.ts';
import { type LocalState, LocalStateSchema, LocalSubmoduleSchema } from '../../../protocol/proto/runs.ts';
import { NEVER_ABORTED } from '../../library/directories.ts';
import { getBasePack, hasCachedBase, MAX_COMMITS_AFTER_BASE } from './base-pack.ts';
import type { LocalGit } from './git.ts';
import { listTreeObjects, writePack } from './git-packs.ts';
import { listLfsFiles } from './local-lfs.ts';
import { findLocalSubmodule, type LocalRepo } from './local-repo.ts';
import { listLocalTags } from './local-tags.ts';
import { writeCheckoutTrees } from './work-tree.ts';

/*
 * Packs the user's unpushed commits, uncommitted changes and tags for `kiln remote`, and the same for each submodule.
 * From those, a runner (the machine that runs the build) recreates the checkout. The packs are relative to a base
 * commit. The runner normally fetches the base from the git remote; if it cannot, the base is packed and uploaded too.
 */

export interface PackOptions {
  readonly scratchDir: string;
  /** The paths in the checkout of the repositories that the runner failed to fetch. The main one's is empty. */
  readonly unfetchable: readonly string[];
  /** Whether the run asked for only some commits, with `--git_fetch_depth`. */
  readonly isShallow: boolean;
  /** Receives the files that the state refers to, which must be uploaded to the CAS. */
  readonly files: LocalFile[];
  /** Asks the server for the size of its largest blob. Only a repository with Git LFS files calls it. */
  readonly getMaxBlobSize: () => Promise<number>;
}

/**
 * Packs everything that differs from a base commit, in the repository at `path` in the checkout and in its submodules.
 * Git writes to an index and an object directory in `scratchDir`, so the user's own are not modified.
 */
export async function packLocalState(
  repo: LocalRepo,
  options: PackOptions,
  path = '',
): Promise<{ head: string; state: LocalState }> {
  const scratchDir = mkdtempSync(join(options.scratchDir, 'repo-'));
  const addFile = async (path: string): Promise<string> => {
    const digest = await computeFileDigest(SHA256, { path, size: statSync(path).size }, NEVER_ABORTED);
    options.files.push({ path, digest });
    return formatDigest(digest);
  };
  const addText = async (name: string, text: string): Promise<string> => {
    writeFileSync(join(scratchDir, name), text);
    return text && addFile(join(scratchDir, name));
  };
  const { git, head, abbrev, shallowFile } = openScratchRepo(repo, scratchDir);
  const { stagedTree, workTree, gitlinks, usesLfs } = writeCheckoutTrees(git, repo.root);
  const tags = listLocalTags(git, head);
  // `git describe` counts the commits since a tag, so a repository with tags needs its whole history.
  const needsHistory = tags.list !== '' && !options.isShallow;

  const pushed = options.unfetchable.includes(path) || hasCachedBase(repo) ? undefined : findPushedBase(repo, head);
  const basePack = pushed ? undefined : getBasePack(repo, head, { needsHistory });
  const base = pushed ?? basePack?.commit ?? head;
  const { commits, shallow } = listCommitsAfter(git, base, head, needsHistory);
  // The user's own clone may be shallow.
  if (basePack && needsHistory && existsSync(shallowFile))
    shallow.push(...readFileSync(shallowFile, 'utf8').split('\n').filter(Boolean));
  const trees = [...commits.map((commit) => `${commit}^{tree}`), stagedTree, workTree, `^${base}^{tree}`];
  const changesPack = writePack(git, join(scratchDir, 'changes.pack'), [...commits, listTreeObjects(git, trees)]);

  const lfs = usesLfs ? listLfsFiles(git, repo.root, await options.getMaxBlobSize()) : undefined;
  for (const file of lfs?.files ?? []) options.files.push(file);
  const state = create(LocalStateSchema, {
    base,
    basePack: basePack && (await addFile(basePack.path)),
    hasPartialHistory: basePack?.history === 'commits',
    changesPack: await addFile(changesPack),
    shallow,
    stagedTree,
    workTree,
    abbrev,
    tags: await addText('tags', tags.list),
    tagsPack: tags.objects.length > 0 ? await addFile(writePack(git, join(scratchDir, 'tags.pack'), tags.objects)) : '',
    lfs: lfs && { pointers: await addText('pointers', joinWithNuls(lfs.pointers)) },
  });
  for (const gitlink of gitlinks) {
    const submodule = findLocalSubmodule(join(repo.root, gitlink));
    if (!submodule) continue;
    const packed = await packLocalState(submodule, options, posix.join(path, gitlink));
    const fields = { path: gitlink, repo: submodule.address, branch: submodule.branch, commit: packed.head };
    state.submodules.push(create(LocalSubmoduleSchema, { ...fields, state: packed.state }));
  }
  return { head, state };
}

/** Finds HEAD, and returns a git that reads the user's objects, but writes objects and its index in `scratchDir`. */
function openScratchRepo(
  { git, root, relativeCwd }: LocalRepo,
  scratchDir: string,
): { git: LocalGit; head: string; abbrev: number; shallowFile: string } {
  const pathFlags = ['index', 'objects', 'shallow'].flatMap((name) => ['--git-path', name]);
  const lines = git.query('rev-parse', ...pathFlags, 'HEAD', '--short', 'HEAD')?.split('\n') ?? [];
  const [userIndex = '', userObjects = '', shallowFile = ''] = lines.map((line) => resolve(root, relativeCwd, line));
  const [head, shortHead = ''] = lines.slice(3);
  if (!head) throw new KilnError(Code.FAILED_PRECONDITION, `the repository ${root} has no commit yet; make one first`);
  const index = join(scratchDir, 'index');
  const objects = join(scratchDir, 'objects');
  mkdirSync(objects);
  // Git rehashes any file that is not older than the index ("racy git"), so the copy must keep the index's mtime.
  if (existsSync(userIndex)) cpSync(userIndex, index, { preserveTimestamps: true });
  // The user's objects stay readable as an alternate. Their path is quoted, because it may contain the delimiter.
  const alternates = [JSON.stringify(userObjects), process.env.GIT_ALTERNATE_OBJECT_DIRECTORIES]
    .filter(Boolean)
    .join(delimiter);
  const env = { GIT_INDEX_FILE: index, GIT_OBJECT_DIRECTORY: objects, GIT_ALTERNATE_OBJECT_DIRECTORIES: alternates };
  return { git: git.in(root, env), head, abbrev: shortHead.length, shallowFile };
}

/** Lists the commits to send, and as `shallow` those of them that have a parent which is not sent. */
function listCommitsAfter(
  git: LocalGit,
  base: string,
  head: string,
  needsHistory: boolean,
): { commits: string[]; shallow: string[] } {
  if (base === head) return { commits: [], shallow: [] };
  const limit = needsHistory ? [] : [`--max-count=${MAX_COMMITS_AFTER_BASE}`];
  const lines = git.run(['rev-list', '--parents', ...limit, head, `^${base}`]).split('\n');
  // Each line is a commit's id, followed by the ids of its parents.
  const listed = lines.filter(Boolean).map((line) => line.split(' ') as [string, ...string[]]);
  const commits = listed.map(([commit]) => commit);
  const sent = new Set([base, ...commits]);
  const shallow = listed.filter(([, ...parents]) => !parents.every((parent) => sent.has(parent)));
  return { commits, shallow: shallow.map(([commit]) => commit) };
}

/** Returns the latest ancestor of `head`, or `head` itself, that the remote is known to have. */
function findPushedBase({ git, remote }: LocalRepo, head: string): string | undefined {
  if (!remote) return undefined;
  // With --boundary, `rev-list` also prints the pushed parents of the unpushed commits, prefixed with "-".
  const unpushed = git.run(['rev-list', '--boundary', head, '--not', `--remotes=${remote}`]);
  return unpushed === '' ? head : /^-(\w+)/m.exec(unpushed)?.[1];
}
