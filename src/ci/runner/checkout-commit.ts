import { getAnonymousUrl } from '../git/related-access.ts';
import { type CheckoutContext, type CheckoutTarget, runInTarget } from './checkout-target.ts';
import { USE_LFS_FUNCTION } from './lfs-files.ts';
import { fetchIntoMirror, getWorkspaceMirror } from './mirror.ts';
import { downloadToScratch } from './run-context.ts';
import { PARK_SUBMODULES_SCRIPT } from './submodules.ts';

/*
 * Checks out one repository's commit in a directory that an earlier run may have left in any state. The "base" here is
 * the commit that comes from the remote or from a git pack that the caller uploaded. The caller's unpushed commits and
 * local changes are applied on top of it. `spec.base` is something else: the base branch of a pull request.
 */

/** What the scripts found, so that a repository without tags, submodules or LFS files needs no more of them. */
export interface CheckedOutCommit {
  readonly commit: string;
  /** Whether there are tags from an earlier run. */
  readonly hadTags: boolean;
  /** Whether the repository has submodules, or had them in an earlier run. */
  readonly hasSubmodules: boolean;
  /** Whether the repository uses Git LFS. Its index then has the caller's working tree, and not yet the staged one. */
  readonly hasLfs: boolean;
}

/**
 * Resets the repository's config, hooks and refs, and any merge or rebase in progress. The objects and the tags are
 * kept, and so is the index, unless it has assume-unchanged or skip-worktree entries. `$1` identifies the base and how
 * much of its history is wanted. The script prints `has-base` if an earlier checkout of the same completed, in which
 * case there is nothing to fetch, and `has-tags` if there are tags.
 */
const RESET_SCRIPT = `rm -rf .git/{*.lock,config,config.worktree,info,hooks,logs,MERGE_*,*_HEAD,BISECT_*,rebase-*,sequencer,kiln-lfs}
${PARK_SUBMODULES_SCRIPT}
git init --quiet --template=
git config gc.autoDetach false
refs=$(git for-each-ref --format='delete %(refname)')
if [[ $refs = *' refs/tags/'* ]]; then echo has-tags; fi
sed '/ refs.kiln.base$/d; / refs.tags[/]/d; /^$/d' <<<"$refs" | git update-ref --no-deref --stdin
if git ls-files -v | grep '^[a-zS]' >/dev/null; then rm .git/index; fi
if [ "$(cat .git/kiln-base 2>/dev/null)" = "$1" ]; then echo has-base; else rm -rf .git/kiln-base; fi`;

/**
 * Fetches the commit `$1` from `$2`, the runner's bare mirror of the remote, to the depth `$3`. 0 is all history. Git
 * would take commits that were imported without their trees to be complete, so those are dropped first.
 */
const FETCH_FROM_MIRROR_SCRIPT = `if [ -e .git/kiln-partial ]; then
  rm -rf .git/{objects,refs,packed-refs,shallow,index,kiln-partial}; git init --quiet --template=
fi
if [ "$3" != 0 ]; then depth=--depth=$3; elif [ -s .git/shallow ]; then depth=--unshallow; fi
git fetch --quiet --no-tags --update-shallow $depth "$2" "+$1:refs/kiln/base"`;

/** Imports the commit `$1` from the pack on stdin. `$2` is `true` if the pack has commits without their trees. */
const IMPORT_BASE_PACK_SCRIPT = `if [ "$2" = true ]; then : >.git/kiln-partial; fi
git index-pack --stdin >/dev/null
echo "$1" >>.git/shallow
git update-ref refs/kiln/base "$1"`;

/**
 * Sets HEAD, the work tree and the index. `base` is the marker that `RESET_SCRIPT` looks for. If there
 * are local changes, their pack is on stdin, `staged` and `work` are the tree ids of the caller's index and work tree,
 * and the arguments after the fifth are the commits in the pack whose parents were not sent. `$KEPT` lists the patterns
 * of untracked files that `git clean` must keep.
 *
 * `.git/shallow` is rewritten to list only the commits that really lack a parent. Only the files that differ are
 * written, so Bazel rereads only those. If a .gitattributes file has changed, all files are rewritten, since attributes
 * control how a file is checked out.
 *
 * The script prints `has-submodules` and `has-lfs` if the tree has those. With `has-lfs`, it leaves the index at `work`.
 */
const CHECKOUT_SCRIPT = `${USE_LFS_FUNCTION}
base=$1 commit=$2 branch=$3 staged=$4 work=$5
kept=()
while IFS= read -r pattern; do [ -z "$pattern" ] || kept+=(-e "$pattern"); done <<<"$KEPT"
if [ -n "$work" ]; then git unpack-objects -q; fi
for edge in $(cat .git/shallow 2>/dev/null || :) "\${@:6}"; do
  for parent in $(git cat-file commit "$edge" 2>/dev/null | sed -n '/^$/q; s/^parent //p'); do
    git cat-file -e "$parent" || echo "$edge"
  done
done | sort -u >.git/shallow.new
if [ -s .git/shallow.new ]; then mv .git/shallow.new .git/shallow; else rm -f .git/shallow*; fi
git update-ref --no-deref HEAD "$commit"
if [ -n "$branch" ]; then git update-ref "refs/heads/$branch" "$commit"; git symbolic-ref HEAD "refs/heads/$branch"; fi
if [ "$ABBREV" != 0 ]; then printf '[core]\\nabbrev = %s\\n' "$ABBREV" >>.git/config; fi
if [ -n "$ORIGIN" ]; then git remote add origin "$ORIGIN"; fi
attributes=$(git ls-tree -r "\${work:-$commit}" | sed -n '/[.]gitattributes"*$/p')
[ "$(cat .git/kiln-attributes 2>/dev/null)" = "$attributes" ] || { rm -f .git/index; git clean -ffdxq "\${kept[@]}"; }
if [ -n "$attributes" ] && use_lfs "\${work:-$commit}"; then echo has-lfs; staged=$work; fi
git read-tree --reset -u "\${work:-$commit}"
git clean -ffdxq "\${kept[@]}"
if [ "$staged" != "$work" ]; then git read-tree --reset "$staged"; fi
if [ -f .gitmodules ]; then echo has-submodules; fi
echo "$attributes" >.git/kiln-attributes
echo "$base" >.git/kiln-base`;

/** Goes on to the checkout if there is nothing to fetch, since each script that is started slows a warm run. */
const RESET_AND_CHECKOUT_SCRIPT = `{
${RESET_SCRIPT}
} </dev/null
[ -f .git/kiln-base ] || exit 0
${CHECKOUT_SCRIPT}`;

/** Sets the target's HEAD, index and files. Its submodules are left empty, and its new LFS files are pointers. */
export async function checkOutCommit(context: CheckoutContext, target: CheckoutTarget): Promise<CheckedOutCommit> {
  const { local, branch } = target;
  const env = {
    KEPT: context.spec.cleanExclude.join('\n'),
    // A password in the address would stay in the workspace.
    ORIGIN: getAnonymousUrl(target.access.repo),
    ABBREV: String(local?.abbrev ?? 0),
  };
  const findings = new Set<string>();
  const git = async (script: string, args: string[], stdin?: string): Promise<void> => {
    const printed = await runInTarget(context, target, 'check out', { script, args, stdin, env });
    for (const line of printed.split('\n')) findings.add(line);
  };
  const fetch = (commit: string): Promise<string> => fetchIntoMirror(context, target, { commit, branch });

  const requestedBase = local?.base ?? target.commit;
  // If the run names no commit, fetching '' resolves the tip of its branch.
  const base = requestedBase || (await fetch(''));
  const baseMarker = `${base} ${local?.basePack || target.depth}`;
  const commit = target.commit || base;
  const { stagedTree = '', workTree = '', shallow = [] } = local ?? {};
  const args = [baseMarker, commit, branch, stagedTree, workTree, ...shallow];
  const changes = local && (await downloadToScratch(context, local.changesPack));
  await git(RESET_AND_CHECKOUT_SCRIPT, args, changes);
  if (!findings.has('has-base')) {
    if (local?.basePack) {
      const pack = await downloadToScratch(context, local.basePack);
      await git(IMPORT_BASE_PACK_SCRIPT, [base, String(local.hasPartialHistory)], pack);
    } else {
      if (requestedBase) await fetch(requestedBase);
      await git(FETCH_FROM_MIRROR_SCRIPT, [base, getWorkspaceMirror(context, target), String(target.depth)]);
    }
    await git(CHECKOUT_SCRIPT, args, changes);
  }
  return {
    commit,
    hadTags: findings.has('has-tags'),
    hasSubmodules: findings.has('has-submodules'),
    hasLfs: findings.has('has-lfs'),
  };
}
