import { chmodSync, lstatSync, mkdirSync, rmSync, type Stats, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { computeFileDigest, downloadFiles, type LocalFile } from '../../../cache/trees/transfers.ts';
import { Code, KilnError, quote } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { type ListOutputsResponse, Runs } from '../../../protocol/proto/runs.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { createRemoteBlobStore, NEVER_ABORTED } from '../../library/directories.ts';
import { escapeControlChars, printNotice } from '../output.ts';

const OUTPUT_DIRECTORY = 'bb-out';
const MAX_OUTPUTS_SHOWN = 10;

/**
 * Downloads the outputs of a `kiln remote` build into `bb-out/` under `root`, skipping those that are up to date.
 * Returns the local paths of all of the outputs, including the skipped ones.
 */
export async function fetchRunOutputs(remote: RemoteInstance, invocationId: string, root: string): Promise<string[]> {
  const directory = join(root, OUTPUT_DIRECTORY);
  const files = new Map<string, LocalFile>();
  for (let pageToken: string | undefined = ''; pageToken !== undefined; ) {
    const page: ListOutputsResponse = await remote.call(Runs.method.listOutputs, { invocationId, pageToken });
    for (const { path, digest } of page.outputs) {
      if (path.split('/').some((name) => ['', '.', '..'].includes(name)))
        throw new KilnError(Code.DATA_LOSS, `the run reported an output ${quote(path)} that is not below its root`);
      files.set(path, { path: join(directory, path), digest: parseDigestText(digest, path) });
    }
    if (page.isCut) printNotice('kiln: a target has more outputs than the server can list, so some are not downloaded');
    pageToken = page.nextPageToken || undefined;
  }
  if (files.size === 0) return [];

  mkdirSync(directory, { recursive: true });
  writeFileSync(join(directory, '.gitignore'), '*\n');
  const stale: LocalFile[] = [];
  for (const file of files.values()) if (!(await isUpToDate(file))) stale.push(file);
  for (const { path } of stale) {
    // Remove any file or symlink from an earlier run that is where a parent directory must be.
    for (let parent = dirname(path); parent.length > directory.length; parent = dirname(parent))
      if (tryLstat(parent)?.isDirectory() === false) rmSync(parent);
    rmSync(path, { recursive: true, force: true });
    mkdirSync(dirname(path), { recursive: true });
  }
  const [missing] = await downloadFiles(createRemoteBlobStore(remote), stale, NEVER_ABORTED);
  if (missing)
    throw new KilnError(
      Code.NOT_FOUND,
      `the output ${escapeControlChars(missing.path)} is no longer in the cache; run the build again`,
    );
  // Build events do not say which outputs are executable, so all are marked executable.
  for (const { path } of stale) chmodSync(path, 0o755);
  const names = [...files.keys()]
    .slice(0, MAX_OUTPUTS_SHOWN)
    .map((path) => `  ${escapeControlChars(join(OUTPUT_DIRECTORY, path))}`);
  printNotice(
    [`kiln: ${files.size === 1 ? 'the output is' : `${files.size} outputs are`} in ${directory}`, ...names].join('\n'),
  );
  return [...files.values()].map(({ path }) => path);
}

async function isUpToDate({ path, digest }: LocalFile): Promise<boolean> {
  const stats = tryLstat(path);
  if (!stats?.isFile() || stats.size !== digest.size) return false;
  return (await computeFileDigest(digest.fn, { path, size: digest.size }, NEVER_ABORTED)).hash === digest.hash;
}

function tryLstat(path: string): Stats | undefined {
  const stats = tryOrError(() => lstatSync(path));
  return stats instanceof KilnError ? undefined : stats;
}
