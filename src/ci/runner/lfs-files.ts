import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { mkdtemp } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { downloadFiles } from '../../cache/trees/transfers.ts';
import { runProgram } from '../../execution/worker/programs.ts';
import { removeTree } from '../../execution/worker/remove-tree.ts';
import { formatSize, HOUR } from '../../lib/units.ts';
import { uniqueDigests } from '../../protocol/digest.ts';
import { missingBlobsError } from '../../protocol/status.ts';
import {
  LFS_PATHSPEC,
  LFS_POINTER_LINES,
  type LfsPointer,
  MAX_LFS_POINTER_SIZE,
  parseLfsPointers,
} from '../git/lfs-pointers.ts';
import { joinWithNuls } from '../git/nul-lists.ts';
import { parseRunSettings } from '../run-settings.ts';
import { type CheckoutContext, type CheckoutTarget, runInTarget } from './checkout-target.ts';
import { fetchLfsObjects, getLfsObjectPath, LFS_SETTINGS_PATTERN } from './lfs-fetch.ts';
import { downloadToScratch } from './run-context.ts';

/*
 * Git checks out Git LFS files as pointers, and this module then replaces them with their contents. A file that an
 * earlier run replaced, and that has not changed since, is not a pointer any more, so it is neither fetched nor written.
 */

/**
 * Defines `use_lfs`, which succeeds if an attributes file in the tree `$1`, or else in the index, names the LFS filter.
 * It then configures the filter, so that git takes a file with the right contents to be unchanged.
 */
export const USE_LFS_FUNCTION = `use_lfs() {
  git grep -qF -e filter=lfs "\${1:---cached}" -- '*.gitattributes' || return
  if command -v git-lfs >/dev/null; then
    printf '[filter "lfs"]\\nprocess = git-lfs filter-process\\nrequired\\n' >>.git/config
  fi
}`;

/**
 * Prints `no-program` if git-lfs is not installed. Otherwise it prints the settings in .lfsconfig, two NULs, and the
 * lines of each LFS file that is a pointer. Only small files are read.
 */
const LIST_SCRIPT = `${USE_LFS_FUNCTION}
use_lfs || exit 0
command -v git-lfs >/dev/null || { echo no-program; exit; }
git config --file .lfsconfig --no-includes --get-regexp "$3" 2>/dev/null || :
printf '\\0\\0'
small='[ $# = 0 ] || find "\${@/#/./}" -prune -type f -size -${MAX_LFS_POINTER_SIZE}c -print0'
git ls-files -z -- "$1" | xargs -0 bash -c "$small" find | { xargs -0 grep -aHE --null "$2" /dev/null || :; }`;

/**
 * Unpacks the archive on stdin, and writes the files that it lists as `contents` and as `pointers`. Git does not write a
 * file that it takes to be unchanged, so they are removed first.
 */
const WRITE_SCRIPT = `mkdir -p .git/kiln-lfs
tar -xof - -C .git/kiln-lfs
write() { if [ -s "$1" ]; then xargs -0 rm -f -- <"$1"; git checkout-index -fuz --stdin <"$1"; fi; }
write .git/kiln-lfs/pointers
unset GIT_LFS_SKIP_SMUDGE
write .git/kiln-lfs/contents
rm -rf .git/kiln-lfs`;

/**
 * Writes the contents of the target's LFS files, from the CAS for `kiln remote` and otherwise from the LFS server. The
 * index must match the working tree. A file that the server does not give stays a pointer, with a line in the log.
 */
export async function writeLfsFiles(context: CheckoutContext, target: CheckoutTarget): Promise<void> {
  const { local } = target;
  const where = target.path && ` of the submodule ${target.path}`;
  const args = [LFS_PATHSPEC, LFS_POINTER_LINES, LFS_SETTINGS_PATTERN];
  const printed = await runInTarget(context, target, 'list the LFS files', { script: LIST_SCRIPT, args });
  if (printed === 'no-program\n')
    return context.printLine(
      `the LFS files${where} are pointers: install git-lfs on the runner, or in the run's image`,
    );
  const [settings = '', lines = ''] = printed.split('\0\0');
  const pointers = parseLfsPointers(lines).map(({ path, digest }) => ({ path: path.slice('./'.length), digest }));

  // The files that the caller has only as pointers must be pointers here too, whatever an earlier run made of them.
  const keptList = local?.lfs?.pointers
    ? readFileSync(await downloadToScratch(context, local.lfs.pointers), 'utf8')
    : '';
  const kept = new Set(keptList.split('\0').filter(Boolean));
  const wanted = pointers.filter(({ path }) => !kept.delete(path));
  const reverted = [...kept];
  if (wanted.length === 0 && reverted.length === 0) return;

  // The files pass through the host's disk, so a commit may not name more of them than its workspace could hold.
  const { diskBytes } = parseRunSettings(context.spec);
  if (wanted.reduce((sum, { digest }) => sum + digest.size, 0) > diskBytes)
    return context.printLine(
      `the LFS files${where} are pointers, because they exceed the run's disk of ${formatSize(diskBytes)} ` +
        '(raise it with the property EstimatedFreeDiskBytes)',
    );

  const directory = await mkdtemp(join(context.scratch, 'lfs-'));
  await using _directory = { [Symbol.asyncDispose]: () => removeTree(directory) };
  const storage = join(directory, 'storage');
  mkdirSync(storage);
  const { fetched, problem } = local
    ? await downloadFromCas(context, wanted, storage)
    : await fetchLfsObjects(context, target, { pointers: wanted, settings, directory, storage });
  if (problem) context.printLine(`${wanted.length - fetched.length} of the LFS files${where} are pointers: ${problem}`);
  if (fetched.length === 0 && reverted.length === 0) return;
  writeFileSync(join(storage, 'contents'), joinWithNuls(fetched.map(({ path }) => path)));
  writeFileSync(join(storage, 'pointers'), joinWithNuls(reverted));
  const archive = join(directory, 'archive');
  const options = { ownerDir: context.mirror.path, signal: context.signal, timeoutMs: HOUR };
  await runProgram(['tar', '-cf', archive, '-C', storage, '.'], options);
  await runInTarget(context, target, 'write the LFS files', { script: WRITE_SCRIPT, stdin: archive });
}

async function downloadFromCas(
  { blobs, signal }: CheckoutContext,
  pointers: readonly LfsPointer[],
  storage: string,
): ReturnType<typeof fetchLfsObjects> {
  const digests = uniqueDigests(pointers.map(({ digest }) => digest));
  const files = digests.map((digest) => ({ digest, path: getLfsObjectPath(storage, digest) }));
  for (const { path } of files) mkdirSync(dirname(path), { recursive: true });
  const missing = await downloadFiles(blobs, files, signal);
  if (missing.length > 0) throw missingBlobsError(missing.map(({ digest }) => digest));
  return { fetched: pointers };
}
