import { chmodSync, lstatSync, mkdirSync, rmSync, type Stats, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { digestOfFile, download, type LocalFile } from '../../../cache/trees/transfers.ts';
import { Code, KilnError, quote } from '../../../lib/errors.ts';
import { attempt } from '../../../lib/outcomes.ts';
import { type ListOutputsResponse, Runs } from '../../../protocol/proto/runs.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import type { Remote } from '../../../transport/client/remote.ts';
import { NEVER, storeOf } from '../../library/folders.ts';
import { printable, remark } from '../output.ts';

const OUTPUT_FOLDER = 'bb-out';
const NAMED = 10;

/** Brings what a run built into `bb-out/` under `root`, but for what is there already. Returns the files' paths. */
export async function fetchRunOutputs(remote: Remote, invocationId: string, root: string): Promise<string[]> {
  const folder = join(root, OUTPUT_FOLDER);
  const files = new Map<string, LocalFile>();
  for (let pageToken: string | undefined = ''; pageToken !== undefined; ) {
    const page: ListOutputsResponse = await remote.call(Runs.method.listOutputs, { invocationId, pageToken });
    for (const { path, digest } of page.outputs) {
      if (path.split('/').some((name) => ['', '.', '..'].includes(name)))
        throw new KilnError(Code.DATA_LOSS, `the run names an output ${quote(path)}, which is not below its root`);
      files.set(path, { path: join(folder, path), digest: parseDigestText(digest, path) });
    }
    if (page.isCut) remark('kiln: a target has more outputs than the server lists, so some are not fetched');
    pageToken = page.nextPageToken || undefined;
  }
  if (files.size === 0) return [];

  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, '.gitignore'), '*\n');
  const wanted: LocalFile[] = [];
  for (const file of files.values()) if (!(await isThere(file))) wanted.push(file);
  for (const { path } of wanted) {
    // What was a file, or is a link, may be in the way of a folder.
    for (let above = dirname(path); above.length > folder.length; above = dirname(above))
      if (lookAt(above)?.isDirectory() === false) rmSync(above);
    rmSync(path, { recursive: true, force: true });
    mkdirSync(dirname(path), { recursive: true });
  }
  const [missing] = await download(storeOf(remote), wanted, NEVER);
  if (missing) throw new KilnError(Code.NOT_FOUND, `the output ${printable(missing.path)} is no longer in the cache`);
  // Build events do not say which files are programs.
  for (const { path } of wanted) chmodSync(path, 0o755);
  const names = [...files.keys()].slice(0, NAMED).map((path) => `  ${printable(join(OUTPUT_FOLDER, path))}`);
  remark(
    [`kiln: ${files.size === 1 ? 'the output is' : `${files.size} outputs are`} in ${folder}`, ...names].join('\n'),
  );
  return [...files.values()].map(({ path }) => path);
}

async function isThere({ path, digest }: LocalFile): Promise<boolean> {
  const stats = lookAt(path);
  if (!stats?.isFile() || stats.size !== digest.size) return false;
  return (await digestOfFile(digest.fn, { path, size: digest.size }, NEVER)).hash === digest.hash;
}

function lookAt(path: string): Stats | undefined {
  const stats = attempt(() => lstatSync(path));
  return stats instanceof KilnError ? undefined : stats;
}
