import { chmodSync, lstatSync, mkdirSync, readdirSync, rmSync, type Stats, writeFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import type { DownloadLayout } from '../../../cache/trees/local-directory.ts';
import { matchesDigest } from '../../../cache/trees/transfers.ts';
import { Code, KilnError, quote } from '../../../lib/errors.ts';
import type { RunOutputs_Entry } from '../../../protocol/proto/runs.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { NEVER_ABORTED } from '../../library/directories.ts';
import { downloadWithProgress } from './transfers.ts';

/*
 * Writes a run's outputs into `bb-out/`. They come from a machine that is not trusted, and so does all that is already
 * there, so nothing is ever written, removed or changed through a symlink.
 */

/** Leaves out the bits that set a user or a group, and write access for others. */
const MODE_MASK = 0o755;

/** Makes `directory` hold the entries, and downloads the files that differ. Other outputs in it are left alone. */
export async function writeOutputEntries(
  remote: RemoteInstance,
  directory: string,
  allEntries: readonly RunOutputs_Entry[],
): Promise<void> {
  // A `.git` would make git obey the run's config here, and the top `.gitignore` is Kiln's own.
  const entries = allEntries.filter(({ path }) => !/(^|\/)\.git(\/|$)|^\.gitignore(\/|$)/i.test(path));
  const directories = listDirectories(entries);
  mkdirSync(directory, { recursive: true });
  rmSync(join(directory, '.gitignore'), { recursive: true, force: true });
  writeFileSync(join(directory, '.gitignore'), '*\n', { flag: 'wx' });

  // Once this loop ends, each parent of an entry is a real directory. No link is made until the layout is written.
  for (const path of directories.map((name) => join(directory, name))) {
    if (tryLstat(path)?.isDirectory()) continue;
    rmSync(path, { force: true });
    mkdirSync(path);
  }
  const layout: DownloadLayout = {
    directories: directories.map((name) => join(directory, name)),
    files: [],
    links: [],
  };
  const listed = new Set([...directories, ...entries.map(({ path }) => path)]);
  for (const { path: name, kind, mode } of entries) {
    const path = join(directory, name);
    const stats = tryLstat(path);
    if (kind.case === undefined) {
      for (const child of stats?.isDirectory() ? readdirSync(path) : [])
        if (!listed.has(`${name}/${child}`)) rmSync(join(path, child), { recursive: true, force: true });
      continue;
    }
    if (stats?.isDirectory()) rmSync(path, { recursive: true });
    if (kind.case === 'linkTarget') {
      layout.links.push({ path, target: kind.value });
      continue;
    }
    // The owner must be able to read the file, or the next run could not compare it.
    const file = { path, digest: parseDigestText(kind.value, name), mode: (mode & MODE_MASK) | 0o400 };
    if (!(stats?.isFile() && (await matchesDigest(file, NEVER_ABORTED)))) layout.files.push(file);
    else if ((stats.mode & 0o7777) !== file.mode) chmodSync(path, file.mode);
  }
  if (layout.files.length + layout.links.length > 0) await downloadWithProgress(remote, layout);
}

/** Validates the entries' paths. Returns the directories that they need, each after its parent. */
function listDirectories(entries: readonly RunOutputs_Entry[]): string[] {
  const refuse = (path: string, problem: string): KilnError =>
    new KilnError(Code.DATA_LOSS, `the run reported an output ${quote(path)} that ${problem}`);
  const directories = new Set<string>();
  const add = (path: string): void => {
    if (path === '.' || directories.has(path)) return;
    add(posix.dirname(path));
    directories.add(path);
  };
  for (const { path, kind } of entries) {
    if (path.length > 4096 || path.split('/').some((name) => ['', '.', '..'].includes(name) || name.includes('\0')))
      throw refuse(path, 'is not below its root');
    add(kind.case ? posix.dirname(path) : path);
  }
  const conflict = entries.find(({ path, kind }) => kind.case && directories.has(path));
  if (conflict) throw refuse(conflict.path, 'is not a directory, but has others below it');
  return [...directories];
}

/** Removes the test logs of earlier runs, which could be taken for those of this one. */
export function removeTestLogs(directory: string): void {
  const root = join(directory, 'bazel-out');
  if (!tryLstat(root)?.isDirectory()) return;
  for (const entry of readdirSync(root, { withFileTypes: true }))
    if (entry.isDirectory()) rmSync(join(root, entry.name, 'testlogs'), { recursive: true, force: true });
}

function tryLstat(path: string): Stats | undefined {
  return lstatSync(path, { throwIfNoEntry: false });
}
