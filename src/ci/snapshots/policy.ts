import type { RunSettings } from '../run-settings.ts';

/*
 * Decides which snapshot (a saved machine) a CI run resumes, and whether it saves one. docs/runs.md describes the
 * policies.
 */

/** The branches whose snapshots a run may resume. A name is empty if it is not known. */
export interface RunBranches {
  /** The branch that the run builds. */
  readonly current: string;
  /** The base branch of a pull request. */
  readonly base: string;
  readonly default: string;
}

export interface SavedSnapshot {
  readonly branch: string;
  readonly savedAt: number;
}

/**
 * `local` are the snapshots on this runner, and `remote` those that the server lists. Each list has at most one
 * snapshot for each branch.
 */
export interface SnapshotCandidates<Snapshot> {
  readonly local: readonly Snapshot[];
  readonly remote: readonly Snapshot[];
}

export function getRunBranches({ branch, env }: { branch: string; env: Record<string, string> }): RunBranches {
  return { current: branch, base: env.GIT_BASE_BRANCH ?? '', default: env.GIT_REPO_DEFAULT_BRANCH ?? '' };
}

/** Returns the branches to try, best first. Runs with no branch share a snapshot under '', which they try last. */
export function getBranchLookupOrder({ current, base, default: defaultBranch }: RunBranches): string[] {
  return [...new Set([...[current, base, defaultBranch].filter(Boolean), current])];
}

/**
 * Returns a snapshot of the first branch that has one. If that branch has both a local and a remote one, the policy
 * `newest` takes the newer. `local-first` does so only if the local one is another branch's and older than
 * `maxStaleMs`, and otherwise takes the local one. `local-only` never takes a remote one.
 */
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
    const isStale = branch !== branches.current && now - local.savedAt > maxStaleMs;
    return (readPolicy === 'newest' || isStale) && remote.savedAt > local.savedAt ? remote : local;
  }
  return undefined;
}

/**
 * Returns whether a run saves a snapshot, which is always of its own branch. A run that names a snapshot is inspecting
 * it, so it saves only under the policy `always`.
 */
export function shouldSaveSnapshot(
  branches: RunBranches,
  resumed: SavedSnapshot | undefined,
  { savePolicy, fromSnapshot }: Pick<RunSettings, 'savePolicy' | 'fromSnapshot'>,
): boolean {
  // A pull request whose head is the default branch has another branch merged in. Its snapshot must not replace the
  // default branch's.
  const hasOtherBase = ![branches.current, ''].includes(branches.base);
  if (branches.current === branches.default && hasOtherBase) return false;
  if (savePolicy === 'always') return true;
  if (fromSnapshot) return false;
  if (!resumed) return true;
  // A run with no branch does not save if it could resume the base or the default branch.
  if (branches.current === '') return resumed.branch === '';
  if (branches.current === branches.default) return true;
  // On other branches, this policy saves until the branch has a snapshot of its own. `none-available` does not save.
  return savePolicy === 'first-non-default-ref' && resumed.branch !== branches.current;
}
