import { hash } from 'node:crypto';
import { posix } from 'node:path';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import type { LocalSubmodule } from '../../protocol/proto/runs.ts';
import { parseRepo } from '../git/git-names.ts';
import { joinWithNuls } from '../git/nul-lists.ts';
import { resolveSubmoduleUrl } from '../git/related-access.ts';
import { type CheckoutContext, type CheckoutTarget, getAccessTo, runInTarget } from './checkout-target.ts';
import { writeToScratch } from './run-context.ts';

/*
 * A submodule is checked out as the main repository is, with a `.git` directory of its own. While its parent is being
 * checked out and merged, its directory is parked inside the parent's `.git`. Git thus never meets an old submodule
 * where files now belong, a submodule that is gone leaves nothing behind, and the files of one that stays are untouched.
 */

/** Parks the submodules that `.git/kiln-submodules` lists. Prints `has-submodules` if any are parked. */
export const PARK_SUBMODULES_SCRIPT = `if [ -f .git/kiln-submodules ]; then
  mkdir -p .git/kiln-parked
  while IFS= read -rd '' key && IFS= read -rd '' path; do
    if [ -d "$path" ] && [ ! -L "$path" ] && [ ! -e ".git/kiln-parked/$key" ]; then
      mv -- "$path" ".git/kiln-parked/$key"; mkdir -- "$path"
    fi
  done <.git/kiln-submodules
  rm .git/kiln-submodules
fi
if [ -d .git/kiln-parked ]; then echo has-submodules; fi`;

/** Prints the gitlinks of the tree `$1`, or else of the index, and then the settings in .gitmodules. */
const LIST_SCRIPT = `git ls-tree -rz "\${1:-$(git write-tree)}" | { grep -az '^160000 ' || :; }
if [ -f .gitmodules ]; then git config --file .gitmodules --no-includes --null --list 2>/dev/null || :; fi`;

/**
 * Reads pairs of a key and a submodule's path. Each directory is replaced by the one that is parked under its key, or by
 * an empty one. A submodule with an empty key is to stay empty.
 */
const ARRANGE_SCRIPT = `while IFS= read -rd '' key && IFS= read -rd '' path; do
  rm -rf -- "$path"
  if [ -n "$key" ] && [ -d ".git/kiln-parked/$key/.git" ]; then mv -- ".git/kiln-parked/$key" "$path"
  else mkdir -p -- "$path"; fi
  [ -n "$key" ] || continue
  printf '%s\\0' "$key" "$path" >>.git/kiln-submodules
  git --literal-pathspecs submodule --quiet init -- "$path" 2>/dev/null </dev/null || :
done
rm -rf .git/kiln-parked`;

/**
 * Prepares the directories of the submodules of `parent`, which must be checked out. Returns the submodules to check
 * out: those that the caller of `kiln remote` has, or else those in .gitmodules.
 */
export async function prepareSubmodules(context: CheckoutContext, parent: CheckoutTarget): Promise<CheckoutTarget[]> {
  const command = { script: LIST_SCRIPT, args: [parent.local?.workTree ?? ''] };
  const records = (await runInTarget(context, parent, 'list the submodules', command)).split('\0');
  const settings = parseGitmodules(records);
  const arrangement: string[] = [];
  const targets: CheckoutTarget[] = [];
  for (const record of records) {
    const [, commit, path] = /^160000 commit (\w+)\t(.+)$/s.exec(record) ?? [];
    if (!commit || !path) continue;
    const sent = parent.local?.submodules.find((submodule) => submodule.path === path);
    const target = parent.local
      ? sent && toLocalTarget(context, parent, sent)
      : toRemoteTarget(context, parent, { ...settings.get(path), path, commit });
    if (target) targets.push(target);
    arrangement.push(target ? hash('sha256', path).slice(0, 32) : '', path);
  }
  const stdin = writeToScratch(context, joinWithNuls(arrangement));
  await runInTarget(context, parent, 'prepare the submodules', { script: ARRANGE_SCRIPT, stdin });
  return targets;
}

/** Empties a submodule that cannot be checked out, and says why. A step can still fetch it with its own credentials. */
export async function leaveSubmoduleEmpty(context: CheckoutContext, path: string, reason: string): Promise<void> {
  const command = { script: 'rm -rf -- "$1"; mkdir -- "$1"', args: [path] };
  await runInTarget(context, { path: '' }, `empty the submodule ${path}`, command);
  reportEmpty(context, path, reason);
}

export function toLocalTarget(
  context: CheckoutContext,
  parent: CheckoutTarget,
  { path, repo, branch, commit, state }: LocalSubmodule,
): CheckoutTarget {
  const access = getAccessTo(context, repo);
  return { path: posix.join(parent.path, path), access, commit, branch, depth: parent.depth, local: state };
}

function toRemoteTarget(
  context: CheckoutContext,
  parent: CheckoutTarget,
  { url, update, shallow = '', ...gitlink }: Partial<Record<string, string>> & { path: string; commit: string },
): CheckoutTarget | undefined {
  const path = posix.join(parent.path, gitlink.path);
  if (update === 'none') return undefined;
  const access = tryOrError(() => {
    const address = resolveSubmoduleUrl(parent.access.repo, url ?? '');
    if (!parseRepo(address).url) throw new Error('.gitmodules has no url for it');
    return getAccessTo(context, address);
  });
  if (access instanceof KilnError) return void reportEmpty(context, path, access.message);
  const depth = /^(true|yes|on|1)$/i.test(shallow) ? 1 : parent.depth;
  return { path, access, commit: gitlink.commit, branch: '', depth };
}

/** Parses the records of `git config --null`, and returns the settings of each submodule by its path. */
function parseGitmodules(records: readonly string[]): Map<string | undefined, Record<string, string>> {
  const byName = new Map<string, Record<string, string>>();
  for (const record of records) {
    const [, name, key, value = ''] = /^submodule\.([^\n]*)\.(path|url|update|shallow)\n(.*)$/s.exec(record) ?? [];
    if (name !== undefined && key) byName.set(name, { ...byName.get(name), [key]: value });
  }
  return new Map([...byName.values()].map((settings) => [settings.path, settings]));
}

function reportEmpty({ printLine }: CheckoutContext, path: string, reason: string): void {
  printLine(`the submodule ${path} is empty, because the runner cannot fetch it: ${reason}`);
}
