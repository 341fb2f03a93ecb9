import { Code, KilnError } from '../core/errors.ts';
import { fetchInto } from './mirror.ts';
import { fetchBlob, prepare, type Session } from './session.ts';
import type { HeldFolder } from './shared-folders.ts';

const IN_REPO = 'mkdir -p ~/repo; cd ~/repo';

/** Prints `yes` if an earlier run brought the commit whole. A run that was killed may have left a lock. */
const HAS_BASE = `${IN_REPO}
[ -d .git ] || { git init --quiet; git config gc.autoDetach false; }
rm -f .git/*.lock
[ "$(git rev-parse --quiet --verify refs/kiln/base)" != "$1" ] || echo yes`;

const TAKE_FROM_MIRROR = `${IN_REPO}
git fetch --quiet --no-tags --update-shallow "\${@:3}" "$2" "+$1:refs/kiln/base"`;

const TAKE_BASE_PACK = `${IN_REPO}
git index-pack --stdin >/dev/null
echo "$1" >>.git/shallow
git update-ref refs/kiln/base "$1"`;

/** Only the files that differ are written, so Bazel reads only those again. */
const CHECK_OUT = `${IN_REPO}
commit=$1 branch=$2 staged=$3 work=$4
if [ -n "$work" ]; then git unpack-objects -q; fi
for edge in "\${@:5}"; do grep -qs "$edge" .git/shallow || echo "$edge" >>.git/shallow; done
git update-ref --no-deref HEAD "$commit"
git for-each-ref --format='delete %(refname)' refs/heads | git update-ref --stdin
if [ -n "$branch" ]; then git update-ref "refs/heads/$branch" "$commit"; git symbolic-ref HEAD "refs/heads/$branch"; fi
git read-tree --reset -u "\${work:-$commit}"
git clean -ffdxq
if [ "$staged" != "$work" ]; then git read-tree --reset "$staged"; fi`;

/** Makes `~/repo` what the run asks for, whatever an earlier run left there. Resolves to the commit at its HEAD. */
export async function checkOut(session: Session, mirror: HeldFolder): Promise<string> {
  const { spec, workspace, signal, say } = session;
  const { localState: local } = spec;
  const git = (script: string, args: string[], stdin?: string): Promise<string> =>
    prepare(session, 'check out', { script, args, stdin });

  const wanted = local?.base ?? spec.commit;
  const base = wanted || (await fetchInto(mirror, spec, '', signal));
  if (!(await git(HAS_BASE, [base]))) {
    if (local?.basePack) await git(TAKE_BASE_PACK, [base], await fetchBlob(session, local.basePack));
    else {
      if (wanted) await fetchInto(mirror, spec, wanted, signal);
      await git(TAKE_FROM_MIRROR, [
        base,
        workspace.mirror,
        ...(spec.fetchDepth > 0 ? [`--depth=${spec.fetchDepth}`] : []),
      ]);
    }
  }

  const commit = spec.commit || base;
  const { stagedTree = '', workTree = '', shallow = [] } = local ?? {};
  await git(
    CHECK_OUT,
    [commit, spec.branch, stagedTree, workTree, ...shallow],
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
  return commit;
}
