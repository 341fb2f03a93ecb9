import { existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { KiB, MiB } from '../../../lib/units.ts';
import type { LocalGit } from './git.ts';
import { listTreeObjects, writePack } from './git-packs.ts';
import type { LocalRepo } from './local-repo.ts';

/*
 * If a runner cannot fetch a repository, `kiln remote` uploads a pack of a base commit. The pack is cached in .git/kiln/
 * and reused while it is near HEAD. The CAS and the runner then already have it, so only the changes are transferred.
 */

export interface BasePack {
  readonly commit: string;
  readonly path: string;
  /** What the pack has of the commit's ancestors: nothing, only the commits, or their files too. */
  readonly history: 'none' | 'commits' | 'full';
}

/** How far HEAD may be from a base that is reused, and the most commits after a base that are sent with no history. */
export const MAX_COMMITS_AFTER_BASE = 200;
/** In a larger repository, the history is sent without its files, which is enough for `git describe` and `git log`. */
const MAX_FULL_HISTORY_SIZE = 32 * MiB;

/** Returns whether an earlier run had to upload a base. If so, this run need not ask the runner to fetch it first. */
export function hasCachedBase(repo: LocalRepo): boolean {
  return findCachedBase(repo) !== undefined;
}

/** Returns the cached base if it suits `head`, and otherwise replaces it with a pack of `head`. */
export function getBasePack(repo: LocalRepo, head: string, { needsHistory }: { needsHistory: boolean }): BasePack {
  const { git } = repo;
  const cached = findCachedBase(repo);
  if (cached && needsHistory === (cached.history !== 'none') && isNear(git, cached.commit, head)) return cached;

  rmSync(getCacheDir(repo), { recursive: true, force: true });
  mkdirSync(getCacheDir(repo));
  const history = needsHistory ? chooseHistory(git) : 'none';
  const path = join(getCacheDir(repo), history === 'none' ? `${head}.pack` : `${head}.${history}.pack`);
  if (history === 'full') writePack(git, path, [head], '--revs');
  else {
    const commits = history === 'commits' ? git.run(['rev-list', head]) : head;
    writePack(git, path, [commits, listTreeObjects(git, [`${head}^{tree}`])]);
  }
  return { commit: head, path, history };
}

function getCacheDir({ gitDir }: LocalRepo): string {
  return join(gitDir, 'kiln');
}

function findCachedBase(repo: LocalRepo): BasePack | undefined {
  for (const name of existsSync(getCacheDir(repo)) ? readdirSync(getCacheDir(repo)) : []) {
    const [, commit, history = 'none'] = /^([0-9a-f]{40})\.(?:(commits|full)\.)?pack$/.exec(name) ?? [];
    if (commit) return { commit, path: join(getCacheDir(repo), name), history: history as BasePack['history'] };
  }
  return undefined;
}

/** A base that is a descendant of `head` is of no use, however near it is. */
function isNear(git: LocalGit, base: string, head: string): boolean {
  if (base === head) return true;
  const distance = Number(git.query('rev-list', '--count', `${base}...${head}`));
  return distance <= MAX_COMMITS_AFTER_BASE && git.query('merge-base', '--is-ancestor', head, base) === undefined;
}

function chooseHistory(git: LocalGit): 'commits' | 'full' {
  const counts = git.run(['count-objects', '--verbose']);
  const size = [...counts.matchAll(/^size(?:-pack)?: (\d+)/gm)].reduce((sum, [, kib]) => sum + Number(kib) * KiB, 0);
  // The count leaves out the objects that are borrowed from another repository, and those that a partial clone lacks.
  const isComplete = !/^alternate:/m.test(counts) && !git.query('config', '--get-regexp', '^remote[.].*[.]promisor$');
  return isComplete && size <= MAX_FULL_HISTORY_SIZE ? 'full' : 'commits';
}
