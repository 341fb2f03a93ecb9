import type { SharedDirectory } from '../../execution/worker/shared-directories.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { parseRepo } from '../git/git-names.ts';
import { fetchAndMergeBase } from './merge.ts';
import { fetchIntoMirror } from './mirror.ts';
import { downloadToScratch, type RunContext, runSetupScript } from './run-context.ts';

/*
 * Checks out a CI run's commit in a workspace that an earlier run may have left in any state. The "base" here is the
 * commit that comes from the remote or from a git pack that the caller uploaded. The caller's unpushed commits and
 * local changes are applied on top of it. `spec.base` is something else: the base branch of a pull request.
 */

const ENTER_REPO = 'mkdir -p ~/repo; cd ~/repo';

/**
 * Resets the repository's config, hooks and refs, and any merge or rebase in progress. The objects are kept, and so is
 * the index, unless it has assume-unchanged or skip-worktree entries. `$1` is "COMMIT DEPTH". The script prints `yes`
 * if an earlier checkout of that base at that depth completed, in which case there is nothing to fetch.
 */
const RESET_SCRIPT = `${ENTER_REPO}
rm -rf .git/{*.lock,config,config.worktree,info,hooks,logs,MERGE_*,*_HEAD,BISECT_*,rebase-*,sequencer}
git init --quiet --template=
git config gc.autoDetach false
git for-each-ref --format='delete %(refname)' | sed '/ refs.kiln.base$/d' | git update-ref --no-deref --stdin
if git ls-files -v | grep '^[a-zS]' >/dev/null; then rm .git/index; fi
if [ "$(cat .git/kiln-base 2>/dev/null)" = "$1" ]; then echo yes; else rm -f .git/kiln-base; fi`;

/** Fetches the commit `$1` from `$2`, the runner's bare mirror of the remote, to the depth `$3`. 0 is all history. */
const FETCH_FROM_MIRROR_SCRIPT = `${ENTER_REPO}
if [ "$3" != 0 ]; then depth=--depth=$3; elif [ -s .git/shallow ]; then depth=--unshallow; fi
git fetch --quiet --no-tags --update-shallow $depth "$2" "+$1:refs/kiln/base"`;

/** Imports the commit `$1`, with no history, from the pack on stdin. */
const IMPORT_BASE_PACK_SCRIPT = `${ENTER_REPO}
git index-pack --stdin >/dev/null
echo "$1" >>.git/shallow
git update-ref refs/kiln/base "$1"`;

/**
 * Sets HEAD, the work tree and the index. `base` is the "COMMIT DEPTH" marker that `RESET_SCRIPT` looks for. If there
 * are local changes, their pack is on stdin, `staged` and `work` are the tree ids of the caller's index and work tree,
 * and the arguments after the fifth are the commits in the pack whose parents were not sent. `$KEPT` lists the patterns
 * of untracked files that `git clean` must keep.
 *
 * `.git/shallow` is rewritten to list only the commits that really lack a parent. Only the files that differ are
 * written, so Bazel rereads only those. If a .gitattributes file has changed, all files are rewritten, since attributes
 * control how a file is checked out.
 */
const CHECKOUT_SCRIPT = `${ENTER_REPO}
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
if [ -n "$TAG" ]; then git update-ref "refs/tags/$TAG" "$commit"; fi
if [ -n "$ORIGIN" ]; then git remote add origin "$ORIGIN"; fi
attributes=$(git ls-tree -r "\${work:-$commit}" | sed -n '/[.]gitattributes"*$/p')
[ "$(cat .git/kiln-attributes 2>/dev/null)" = "$attributes" ] || { rm -f .git/index; git clean -ffdxq "\${kept[@]}"; }
git read-tree --reset -u "\${work:-$commit}"
git clean -ffdxq "\${kept[@]}"
if [ "$staged" != "$work" ]; then git read-tree --reset "$staged"; fi
echo "$attributes" >.git/kiln-attributes
echo "$base" >.git/kiln-base`;

/**
 * Makes `~/repo` match the run's spec: its commit, local changes and patches, and the merge with a pull request's base
 * branch. Returns the id of the commit before that merge.
 */
export async function checkOut(context: RunContext, mirror: SharedDirectory): Promise<string> {
  const { spec, workspace, signal, printLine } = context;
  const { localState: local } = spec;
  const env = { KEPT: spec.cleanExclude.join('\n'), TAG: spec.tag, ORIGIN: getOriginUrl(spec.repo) };
  const git = (script: string, args: string[], stdin?: string): Promise<string> =>
    runSetupScript(context, 'check out', { script, args, stdin, env });
  const fetch = (commit: string): Promise<string> =>
    fetchIntoMirror(mirror, { commit, branch: spec.branch, depth: spec.fetchDepth }, context);

  const requestedBase = local?.base ?? spec.commit;
  // If the run names no commit, fetching '' resolves the tip of its branch.
  const base = requestedBase || (await fetch(''));
  const depth = local?.basePack ? '1' : String(spec.fetchDepth);
  const baseMarker = `${base} ${depth}`;
  const hasBase = Boolean(await git(RESET_SCRIPT, [baseMarker]));
  if (!hasBase) {
    if (local?.basePack) await git(IMPORT_BASE_PACK_SCRIPT, [base], await downloadToScratch(context, local.basePack));
    else {
      if (requestedBase) await fetch(requestedBase);
      await git(FETCH_FROM_MIRROR_SCRIPT, [base, workspace.mirror, depth]);
    }
  }

  const commit = spec.commit || base;
  const { stagedTree = '', workTree = '', shallow = [] } = local ?? {};
  await git(
    CHECKOUT_SCRIPT,
    [baseMarker, commit, spec.branch, stagedTree, workTree, ...shallow],
    local && (await downloadToScratch(context, local.changesPack)),
  );
  for (const [index, patch] of spec.patches.entries()) {
    const command = {
      script: `${ENTER_REPO}; git apply --index --binary`,
      stdin: await downloadToScratch(context, patch),
    };
    await runSetupScript(context, `apply patch ${index + 1}`, command).catch((error) => {
      // A bad patch does not mean that the workspace is broken, so the WorkspaceError that says so is replaced.
      throw signal.aborted ? error : new KilnError(Code.FAILED_PRECONDITION, error.message);
    });
  }
  const localNote = local ? ', with your local changes' : '';
  printLine(`checked out ${commit.slice(0, 12)}${spec.branch && ` of ${spec.branch}`}${localNote}`);
  if (spec.base) await fetchAndMergeBase(context, mirror, spec.base);
  return commit;
}

/** Returns the URL for the `origin` remote, without credentials, since they would stay in the workspace. */
function getOriginUrl(repo: string): string {
  return parseRepo(repo).url?.replace(/\/\/[^/]*@/, '//') ?? '';
}
