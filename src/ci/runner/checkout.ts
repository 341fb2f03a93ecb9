import type { SharedDirectory } from '../../execution/worker/shared-directories.ts';
import { forEachConcurrently } from '../../lib/async/batches.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { MAX_SUBMODULE_DEPTH, MAX_SUBMODULES } from '../git/git-names.ts';
import { UnfetchableError } from '../git/unfetchable.ts';
import { type CheckedOutCommit, checkOutCommit } from './checkout-commit.ts';
import { type CheckoutContext, type CheckoutTarget, getMainTarget, runInTarget } from './checkout-target.ts';
import { writeLfsFiles } from './lfs-files.ts';
import { fetchAndMergeBase } from './merge.ts';
import { fetchIntoMirror } from './mirror.ts';
import { downloadToScratch, type RunContext } from './run-context.ts';
import { leaveSubmoduleEmpty, prepareSubmodules, toLocalTarget } from './submodules.ts';
import { type GitTag, listRemoteTags, setLocalTags, setRemoteTags } from './tags.ts';

const MAX_CONCURRENT_TAG_LISTS = 4;

/** A repository whose own files are in place. `listed` is its remote's tags, unless it comes from `kiln remote`. */
interface StartedCheckout extends CheckedOutCommit {
  readonly target: CheckoutTarget;
  readonly listed: GitTag[] | Error | undefined;
  /** The number of repositories that contain this one. */
  readonly level: number;
}

/**
 * Makes `~/repo` match the run's spec: its commit, local changes and patches, the merge with a pull request's base
 * branch, and then its tags, LFS files and submodules. Returns the id of the commit before that merge.
 */
export async function checkOut(run: RunContext, mirror: SharedDirectory): Promise<string> {
  const context = { ...run, mirror };
  const { spec, printLine } = context;
  const target = getMainTarget(context);
  // The remote is asked for its tags during the checkout, so that a repository without tags does not wait for that.
  const failed = new AbortController();
  const signal = AbortSignal.any([context.signal, failed.signal]);
  const listing = target.local ? undefined : listRemoteTags({ ...context, signal }, target);
  try {
    const found = await checkOutCommit(context, target);
    await applyPatches(context, target);
    const localNote = target.local ? ', with any local changes' : '';
    printLine(`checked out ${found.commit.slice(0, 12)}${spec.branch && ` of ${spec.branch}`}${localNote}`);
    if (spec.base) await fetchAndMergeBase(context, target, spec.base);
    const added = spec.base?.isMerged || spec.patches.length > 0 ? await findAdditions(context, target) : {};
    await finishCheckout(context, { ...found, ...added, target, listed: await listing, level: 0 }, { submodules: 0 });
    return found.commit;
  } catch (error) {
    // The listing writes in the run's scratch directory, so it must not outlive the run.
    failed.abort();
    await listing;
    throw error instanceof UnfetchableError ? await addOtherUnfetchable(context, target, error) : error;
  }
}

async function applyPatches(context: CheckoutContext, target: CheckoutTarget): Promise<void> {
  for (const [index, patch] of context.spec.patches.entries()) {
    const command = { script: 'git apply --index --binary', stdin: await downloadToScratch(context, patch) };
    await runInTarget(context, target, `apply patch ${index + 1}`, command).catch((error) => {
      // A bad patch does not mean that the workspace is broken, so the WorkspaceError that says so is replaced.
      throw context.signal.aborted ? error : new KilnError(Code.FAILED_PRECONDITION, error.message);
    });
  }
}

/** A patch or a merge may bring a repository its first submodule or LFS file. */
async function findAdditions(context: CheckoutContext, target: CheckoutTarget): Promise<Partial<CheckedOutCommit>> {
  const script = `if [ -f .gitmodules ]; then echo has-submodules; fi
if git grep -qF -e filter=lfs --cached -- '*.gitattributes'; then echo has-lfs; fi`;
  const printed = await runInTarget(context, target, 'check out', { script });
  return {
    ...(printed.includes('has-submodules') && { hasSubmodules: true }),
    ...(printed.includes('has-lfs') && { hasLfs: true }),
  };
}

/** Adds a repository's tags, LFS files and submodules. `counts` is shared by the whole checkout. */
async function finishCheckout(
  context: CheckoutContext,
  { target, commit, listed, level, hadTags, hasLfs, hasSubmodules }: StartedCheckout,
  counts: { submodules: number },
): Promise<void> {
  const { local } = target;
  const { tag } = context.spec;
  const ownTag = tag && level === 0 ? { ref: `refs/tags/${tag}`, id: commit, target: commit } : undefined;
  if (listed) await setRemoteTags(context, target, { listed, ownTag, hadTags });
  else await setLocalTags(context, target, { hadTags });

  if (hasLfs && (!local || local.lfs)) await writeLfsFiles(context, target);
  if (hasLfs && local && local.stagedTree !== local.workTree)
    await runInTarget(context, target, 'check out', { script: 'git read-tree --reset "$1"', args: [local.stagedTree] });

  if (!hasSubmodules && !local?.submodules.length) return;
  const submodules = await prepareSubmodules(context, target);
  counts.submodules += submodules.length;
  if (counts.submodules > MAX_SUBMODULES || (submodules.length > 0 && level >= MAX_SUBMODULE_DEPTH))
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      `the submodules exceed the fixed limit of ${MAX_SUBMODULES}, nested ${MAX_SUBMODULE_DEPTH} deep; ` +
        'set `update = none` in .gitmodules for those that the run does not need',
    );
  const tagLists = new Map<CheckoutTarget, GitTag[] | Error>();
  await forEachConcurrently(local ? [] : submodules, MAX_CONCURRENT_TAG_LISTS, async (submodule) => {
    tagLists.set(submodule, await listRemoteTags(context, submodule));
  });
  for (const submodule of submodules) {
    const found = await checkOutCommit(context, submodule).catch((error) => {
      // `kiln remote` can send what the runner cannot fetch.
      if (local || !(error instanceof UnfetchableError)) throw error;
      return leaveSubmoduleEmpty(context, submodule.path, error.reason);
    });
    if (!found) continue;
    context.printLine(`checked out ${found.commit.slice(0, 12)} in the submodule ${submodule.path}`);
    const started = { ...found, target: submodule, listed: tagLists.get(submodule), level: level + 1 };
    await finishCheckout(context, started, counts);
  }
}

/** Tries the caller's other repositories too, so that `kiln remote` learns from one run of all that it must send. */
async function addOtherUnfetchable(
  context: CheckoutContext,
  main: CheckoutTarget,
  { reason, paths }: UnfetchableError,
): Promise<UnfetchableError> {
  const listAll = (target: CheckoutTarget): CheckoutTarget[] => [
    target,
    ...(target.local?.submodules ?? []).flatMap((submodule) => listAll(toLocalTarget(context, target, submodule))),
  ];
  const unfetchable = [...paths];
  for (const target of listAll(main)) {
    const { local, path, branch } = target;
    if (!local || local.basePack || paths.includes(path)) continue;
    await fetchIntoMirror(context, target, { commit: local.base, branch }).catch((error) => {
      if (!(error instanceof UnfetchableError)) throw error;
      unfetchable.push(path);
    });
  }
  return new UnfetchableError(reason, unfetchable);
}
