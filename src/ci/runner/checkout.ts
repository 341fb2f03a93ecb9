import type { HeldFolder } from '../../execution/worker/shared-folders.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { parseRepo } from '../git/git-names.ts';
import { takeBase } from './merge.ts';
import { fetchInto } from './mirror.ts';
import { fetchBlob, prepare, type Session } from './session.ts';

const IN_REPO = 'mkdir -p ~/repo; cd ~/repo';

/**
 * Undoes what an earlier run may have done to git, but for its objects and its index. Prints `yes` if that run brought
 * the base whole and to the same depth, which `$1` names.
 */
const RESET = `${IN_REPO}
rm -rf .git/{*.lock,config,config.worktree,info,hooks,logs,MERGE_*,*_HEAD,BISECT_*,rebase-*,sequencer}
git init --quiet --template=
git config gc.autoDetach false
git for-each-ref --format='delete %(refname)' | sed '/ refs.kiln.base$/d' | git update-ref --no-deref --stdin
if git ls-files -v | grep '^[a-zS]' >/dev/null; then rm .git/index; fi
if [ "$(cat .git/kiln-base 2>/dev/null)" = "$1" ]; then echo yes; else rm -f .git/kiln-base; fi`;

const TAKE_FROM_MIRROR = `${IN_REPO}
if [ "$3" != 0 ]; then depth=--depth=$3; elif [ -s .git/shallow ]; then depth=--unshallow; fi
git fetch --quiet --no-tags --update-shallow $depth "$2" "+$1:refs/kiln/base"`;

const TAKE_BASE_PACK = `${IN_REPO}
git index-pack --stdin >/dev/null
echo "$1" >>.git/shallow
git update-ref refs/kiln/base "$1"`;

/**
 * History ends only where a parent is really missing. Only the files that differ are written, so Bazel reads only those
 * again; but all are once the attributes have changed, which say how each is written.
 */
const CHECK_OUT = `${IN_REPO}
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

/** Makes `~/repo` what the run asks for, whatever an earlier run left there. Resolves to the commit, before any merge. */
export async function checkOut(session: Session, mirror: HeldFolder): Promise<string> {
  const { spec, workspace, signal, say } = session;
  const { localState: local } = spec;
  const env = { KEPT: spec.cleanExclude.join('\n'), TAG: spec.tag, ORIGIN: originOf(spec.repo) };
  const git = (script: string, args: string[], stdin?: string): Promise<string> =>
    prepare(session, 'check out', { script, args, stdin, env });
  const fetch = (commit: string): Promise<string> =>
    fetchInto(mirror, { commit, branch: spec.branch, depth: spec.fetchDepth }, session);

  const wanted = local?.base ?? spec.commit;
  const base = wanted || (await fetch(''));
  const depth = local?.basePack ? '1' : String(spec.fetchDepth);
  const baseName = `${base} ${depth}`;
  if (!(await git(RESET, [baseName]))) {
    if (local?.basePack) await git(TAKE_BASE_PACK, [base], await fetchBlob(session, local.basePack));
    else {
      if (wanted) await fetch(wanted);
      await git(TAKE_FROM_MIRROR, [base, workspace.mirror, depth]);
    }
  }

  const commit = spec.commit || base;
  const { stagedTree = '', workTree = '', shallow = [] } = local ?? {};
  await git(
    CHECK_OUT,
    [baseName, commit, spec.branch, stagedTree, workTree, ...shallow],
    local && (await fetchBlob(session, local.changesPack)),
  );
  for (const [place, patch] of spec.patches.entries()) {
    const launch = { script: `${IN_REPO}; git apply --index --binary`, stdin: await fetchBlob(session, patch) };
    await prepare(session, `apply patch ${place + 1}`, launch).catch((error) => {
      // The patch is at fault, and not the workspace.
      throw signal.aborted ? error : new KilnError(Code.FAILED_PRECONDITION, error.message);
    });
  }
  say(
    `checked out ${commit.slice(0, 12)}${spec.branch && ` of ${spec.branch}`}${local ? ', with your local changes' : ''}`,
  );
  if (spec.base) await takeBase(session, mirror, spec.base);
  return commit;
}

/** With no password, which would stay in the workspace. */
function originOf(repo: string): string {
  return parseRepo(repo).url?.replace(/\/\/[^/]*@/, '//') ?? '';
}
