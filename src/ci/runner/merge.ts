import { Code, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import type { BaseBranch } from '../../protocol/proto/runs.ts';
import { type CheckoutContext, type CheckoutTarget, runInTarget } from './checkout-target.ts';
import { fetchIntoMirror } from './mirror.ts';

const MAX_LISTED_CONFLICTS = 20;

/**
 * Fetches a pull request's base branch from the runner's bare git mirror. Prints the commit to merge: the oldest since
 * the Unix time `$5`, or else the tip.
 */
const FETCH_BASE_SCRIPT = `mirror=$1 tip=$2 branch=$3 depth=$4 since=$5
[ "$depth" != 0 ] || depth=
git fetch --quiet --no-tags --update-shallow \${depth:+--depth=$depth} "$mirror" "+$tip:refs/remotes/origin/$branch"
oldest=\${since:+$(git rev-list --first-parent --max-age="$since" "$tip" | tail -n 1)}
echo "\${oldest:-$tip}"`;

/**
 * Merges `$1`. Prints `merged`, `unrelated`, or `conflict` followed by the number of files and the first few names. It
 * runs under `bash -e`, so `[ -n "$files" ]` fails the script if the merge failed without a conflict.
 */
const MERGE_SCRIPT = `git merge-base HEAD "$1" >/dev/null || { echo unrelated; exit; }
if git -c user.name=Kiln -c user.email=kiln@localhost merge --quiet --no-edit "$1" >&2; then echo merged; exit; fi
files=$(git -c core.quotePath=false diff --name-only --diff-filter=U)
[ -n "$files" ]
echo conflict
wc -l <<<"$files"
sed -n 1,${MAX_LISTED_CONFLICTS}p <<<"$files" | cut -c-150`;

/**
 * Fetches a pull request's base branch as `origin/BRANCH`, and merges it into the checkout if `base.isMerged` is set.
 * Throws FAILED_PRECONDITION if they cannot be merged.
 */
export async function fetchAndMergeBase(
  context: CheckoutContext,
  target: CheckoutTarget,
  base: BaseBranch,
): Promise<void> {
  const { branch, isMerged, mergeIntervalMs: interval } = base;
  const tip = await fetchIntoMirror(context, target, { commit: '', branch });
  // Round the time down to a multiple of the interval. CI runs within one interval then merge the same base commit,
  // once there is one in that interval, and so share cached results.
  const since = interval > 0 ? String(Math.floor((Date.now() - (Date.now() % interval)) / SECOND)) : '';
  const args = [context.workspace.mirror, tip, branch, String(target.depth), since];
  const commit = (await runInTarget(context, target, `fetch ${branch}`, { script: FETCH_BASE_SCRIPT, args })).trim();
  if (!isMerged) return;

  const output = await runInTarget(context, target, `merge ${branch}`, { script: MERGE_SCRIPT, args: [commit] });
  const [outcome, count, ...files] = output.trim().split('\n');
  if (outcome === 'merged') return context.printLine(`merged ${commit.slice(0, 12)} of ${branch}`);
  const more = Number(count) > files.length ? ` and ${Number(count) - files.length} more` : '';
  const problem =
    outcome === 'conflict'
      ? `conflicts with ${branch} in ${files.join(', ')}${more}`
      : `shares no history with ${branch}`;
  throw new KilnError(Code.FAILED_PRECONDITION, `the pull request ${problem}`);
}
