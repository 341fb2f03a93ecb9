import type { HeldFolder } from '../../execution/worker/shared-folders.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import type { BaseBranch } from '../../protocol/proto/runs.ts';
import { fetchInto } from './mirror.ts';
import { prepare, type Session } from './session.ts';

const MAX_NAMED = 20;

/** Prints the commit to merge: the oldest since `$5` if there is one, and else the tip. */
const TAKE_BASE = `cd ~/repo
mirror=$1 tip=$2 branch=$3 depth=$4 since=$5
[ "$depth" != 0 ] || depth=
git fetch --quiet --no-tags --update-shallow \${depth:+--depth=$depth} "$mirror" "+$tip:refs/remotes/origin/$branch"
oldest=\${since:+$(git rev-list --first-parent --max-age="$since" "$tip" | tail -n 1)}
echo "\${oldest:-$tip}"`;

/** Prints `merged`, `unrelated`, or `conflict` with the number of files and the first of them. */
const MERGE = `cd ~/repo
git merge-base HEAD "$1" >/dev/null || { echo unrelated; exit; }
if git -c user.name=Kiln -c user.email=kiln@localhost merge --quiet --no-edit "$1" >&2; then echo merged; exit; fi
files=$(git -c core.quotePath=false diff --name-only --diff-filter=U)
[ -n "$files" ]
echo conflict
wc -l <<<"$files"
sed -n 1,${MAX_NAMED}p <<<"$files" | cut -c-150`;

/** Brings a pull request's base as `origin/BRANCH`, and merges it into the checkout if the run asks for that. */
export async function takeBase(session: Session, mirror: HeldFolder, base: BaseBranch): Promise<void> {
  const { branch, isMerged, mergeIntervalMs: interval } = base;
  const depth = session.spec.fetchDepth;
  const tip = await fetchInto(mirror, { branch, depth }, session);
  // Runs within one window merge the same commit, and so share what they build.
  const since = interval > 0 ? String(Math.floor((Date.now() - (Date.now() % interval)) / SECOND)) : '';
  const args = [session.workspace.mirror, tip, branch, String(depth), since];
  const commit = (await prepare(session, `fetch ${branch}`, { script: TAKE_BASE, args })).trim();
  if (!isMerged) return;

  const said = await prepare(session, `merge ${branch}`, { script: MERGE, args: [commit] });
  const [outcome, count, ...files] = said.trim().split('\n');
  if (outcome === 'merged') return session.say(`merged ${commit.slice(0, 12)} of ${branch}`);
  const more = Number(count) > files.length ? ` and ${Number(count) - files.length} more` : '';
  const problem =
    outcome === 'conflict'
      ? `conflicts with ${branch} in ${files.join(', ')}${more}`
      : `shares no history with ${branch}`;
  throw new KilnError(Code.FAILED_PRECONDITION, `the pull request ${problem}`);
}
