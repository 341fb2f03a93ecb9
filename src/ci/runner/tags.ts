import { randomUUID } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { runProgram } from '../../execution/worker/programs.ts';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { errorMessage } from '../../lib/errors.ts';
import { formatSize, MiB } from '../../lib/units.ts';
import { createGitEnvironment } from '../git/git-access.ts';
import { UnfetchableError } from '../git/unfetchable.ts';
import { type CheckoutContext, type CheckoutTarget, runInTarget } from './checkout-target.ts';
import { getWorkspaceMirror, withMirror } from './mirror.ts';
import { downloadToScratch, writeToScratch } from './run-context.ts';

/* Gives a checkout the tags of its caller or of its remote, and no others. */

export interface GitTag {
  readonly ref: string;
  readonly id: string;
  /** What the tag points to. It is `id` unless the tag is annotated. */
  readonly target: string;
}

const MAX_LIST_SIZE = 32 * MiB;
const REFSPEC_BATCH_LIMITS = { maxCount: 500 };

/**
 * Makes the tags those on stdin, where a line is "ID REF [TARGET]". Unless the depth `$1` is 0, tags outside the fetched
 * history are left out. So are tags whose objects are missing, and the script prints their ids. Only the refs that
 * differ are written.
 */
const SET_TAGS_SCRIPT = `work=.git/kiln-tags
mkdir -p $work
if [ "$1" = 0 ]; then cat; else git rev-list HEAD >$work/history; grep -aFf $work/history || :; fi |
  sed -E 's/^([0-9a-f]+) ([^ ]+).*/\\1^{} \\1 \\2/' | git cat-file --batch-check='%(rest)' >$work/checked 2>/dev/null
sed '/ missing$/d' $work/checked >$work/wanted
git for-each-ref --format='%(objectname) %(refname)' refs/tags >$work/present
change() { { grep -avxFf "$work/$2" "$work/$1" || :; } | sed -E "$3" | git update-ref --no-deref --stdin; }
change present wanted 's/^[^ ]+/delete/'
change wanted present 's/^([^ ]+) (.*)/update \\2 \\1/'
sed -n 's/\\^{} missing$//p' $work/checked
rm -r $work`;

/** Fetches the objects whose ids are on stdin from the mirror `$1`. */
const FETCH_OBJECTS_SCRIPT = 'xargs git fetch --quiet --no-tags "$1" >&2';

/** Asks the target's remote for its tags. It never rejects: a failure is returned, for `setRemoteTags` to report. */
export async function listRemoteTags(
  { scratch, mirror, signal }: CheckoutContext,
  { access }: CheckoutTarget,
): Promise<GitTag[] | Error> {
  const path = join(scratch, randomUUID());
  try {
    // The command needs no repository, so it does not wait for its turn at the mirror.
    const options = { env: createGitEnvironment(access, scratch), ownerDir: mirror.path, signal };
    await runProgram(['sh', '-c', 'exec git ls-remote --tags origin >"$0"', path], options);
    if (statSync(path).size > MAX_LIST_SIZE)
      throw new Error(`they exceed the fixed limit of ${formatSize(MAX_LIST_SIZE)}`);
    const lines = readFileSync(path, 'utf8').matchAll(/^([0-9a-f]{40})\t(refs\/tags\/[^\s:*]+)$/gm);
    const ids = new Map([...lines].map(([, id = '', ref = '']) => [ref, id]));
    // An annotated tag has a second line, for its target.
    return [...ids].flatMap(([ref, id]) =>
      ref.endsWith('^{}') ? [] : { ref, id, target: ids.get(`${ref}^{}`) ?? id },
    );
  } catch (error) {
    return new Error(errorMessage(error));
  }
}

/**
 * Sets the tags of a checkout that comes from a remote: all of them if it has the full history, and otherwise those of
 * its commits. `ownTag` is the tag that started the run, which names the run's commit even if it has since moved.
 */
export async function setRemoteTags(
  context: CheckoutContext,
  target: CheckoutTarget,
  { listed, ownTag, hadTags }: { listed: GitTag[] | Error; ownTag?: GitTag; hadTags: boolean },
): Promise<void> {
  const warn = (reason: string): void =>
    context.printLine(`cannot fetch the tags${target.path && ` of the submodule ${target.path}`}: ${reason}`);
  context.signal.throwIfAborted();
  if (listed instanceof Error) warn(listed.message);
  let tags = listed instanceof Error ? [] : listed;
  if (ownTag && !tags.some((tag) => tag.ref === ownTag.ref && tag.target === ownTag.target))
    tags = [...tags.filter(({ ref }) => !isSameOrNested(ref, ownTag.ref)), ownTag];
  if (tags.length === 0 && !hadTags) return;

  const list = writeToScratch(context, tags.map(({ id, ref, target }) => `${id} ${ref} ${target}\n`).join(''));
  const missing = new Set(await setTags(context, target, list));
  if (missing.size === 0) return;
  const refs = tags.filter(({ id }) => missing.has(id)).map(({ ref }) => ref);
  try {
    await withMirror(context, target, async ({ fetch }) => {
      if (target.depth === 0) await fetch('+refs/tags/*:refs/tags/*');
      else for (const batch of splitIntoBatches(refs, REFSPEC_BATCH_LIMITS)) await fetch(...batch);
    });
  } catch (error) {
    if (!(error instanceof UnfetchableError)) throw error;
    return warn(error.reason);
  }
  await runInTarget(context, target, 'fetch the tags', {
    // The fetch fails if a tag has moved since it was listed, which is no fault of the workspace.
    script: `${FETCH_OBJECTS_SCRIPT} || :`,
    args: [getWorkspaceMirror(context, target)],
    stdin: writeToScratch(context, `${[...missing].join('\n')}\n`),
  });
  const lost = await setTags(context, target, list);
  if (lost.length > 0) warn(`${lost.length} of them changed during the checkout`);
}

/** Sets the tags that `kiln remote` sent. */
export async function setLocalTags(
  context: CheckoutContext,
  target: CheckoutTarget,
  { hadTags }: { hadTags: boolean },
): Promise<void> {
  const { tags, tagsPack } = target.local ?? {};
  if (!tags && !hadTags) return;
  const list = tags ? await downloadToScratch(context, tags) : writeToScratch(context, '');
  if ((await setTags(context, target, list)).length === 0 || !tagsPack) return;
  const stdin = await downloadToScratch(context, tagsPack);
  await runInTarget(context, target, 'import the tags', { script: 'git index-pack --stdin', stdin });
  await setTags(context, target, list);
}

/** Returns the ids of the tags that were not set, because the checkout lacks their objects. */
async function setTags(context: CheckoutContext, target: CheckoutTarget, list: string): Promise<string[]> {
  const command = { script: SET_TAGS_SCRIPT, args: [String(target.depth)], stdin: list };
  return (await runInTarget(context, target, 'set the tags', command)).split('\n').filter(Boolean);
}

/** Git cannot hold both of the refs `a` and `a/b`. */
function isSameOrNested(first: string, second: string): boolean {
  return `${first}/`.startsWith(`${second}/`) || second.startsWith(`${first}/`);
}
