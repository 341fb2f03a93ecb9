import type { RunSettings } from '../run-settings.ts';

/* Which snapshot a run resumes from, and whether it saves one. */

export interface RunBranches {
  readonly own: string;
  /** That of a pull request. Either is empty if it is not known. */
  readonly base: string;
  readonly default: string;
}

export interface SavedSnapshot {
  readonly branch: string;
  readonly savedAt: number;
}

export interface SnapshotCandidates<Snapshot> {
  /** At most one for each branch. */
  readonly local: readonly Snapshot[];
  readonly remote: readonly Snapshot[];
}

export function getRunBranches({ branch, env }: { branch: string; env: Record<string, string> }): RunBranches {
  return { own: branch, base: env.GIT_BASE_BRANCH ?? '', default: env.GIT_REPO_DEFAULT_BRANCH ?? '' };
}

/** Runs that have no branch share a snapshot, which is their last resort. */
export function getBranchLookupOrder({ own, base, default: defaultBranch }: RunBranches): string[] {
  return [...new Set([...[own, base, defaultBranch].filter(Boolean), own])];
}

export function chooseSnapshot<Snapshot extends SavedSnapshot>(
  branches: RunBranches,
  candidates: SnapshotCandidates<Snapshot>,
  { readPolicy, maxStaleMs, now }: Pick<RunSettings, 'readPolicy' | 'maxStaleMs'> & { now: number },
): Snapshot | undefined {
  for (const branch of getBranchLookupOrder(branches)) {
    const local = candidates.local.find((snapshot) => snapshot.branch === branch);
    const remote =
      readPolicy === 'local-only' ? undefined : candidates.remote.find((snapshot) => snapshot.branch === branch);
    if (!local && !remote) continue;
    if (!local || !remote) return local ?? remote;
    const isStale = branch !== branches.own && now - local.savedAt > maxStaleMs;
    return (readPolicy === 'newest' || isStale) && remote.savedAt > local.savedAt ? remote : local;
  }
  return undefined;
}

/** A run saves to its own branch only. One that names its snapshot is looking into it, and leaves the branch alone. */
export function shouldSaveSnapshot(
  branches: RunBranches,
  resumed: SavedSnapshot | undefined,
  { savePolicy, fromSnapshot }: Pick<RunSettings, 'savePolicy' | 'fromSnapshot'>,
): boolean {
  // A pull request from the default branch has another branch merged in, which others must not start from.
  if (branches.own === branches.default && ![branches.own, ''].includes(branches.base)) return false;
  if (savePolicy === 'always') return true;
  if (fromSnapshot) return false;
  if (!resumed) return true;
  if (branches.own === '') return resumed.branch === '';
  if (branches.own === branches.default) return true;
  return savePolicy === 'first-non-default-ref' && resumed.branch !== branches.own;
}
