import { mkdirSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { addToLayout, type DownloadLayout } from '../../../cache/trees/local-directory.ts';
import { computeFileDigest, type LocalFile } from '../../../cache/trees/transfers.ts';
import { forEachConcurrently, mapSequentially, splitIntoBatches } from '../../../lib/async/batches.ts';
import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import { type Digest, formatDigest, uniqueDigests } from '../../../protocol/digest.ts';
import { type DigestFunction, SHA256 } from '../../../protocol/digest-function.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { createDummyAction } from '../../library/actions.ts';
import {
  createRemoteBlobStore,
  loadRemoteDirectory,
  NEVER_ABORTED,
  scanUserDirectory,
} from '../../library/directories.ts';
import type { ClientFlags } from '../connection-options.ts';
import { formatTable, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { withProgress } from './progress.ts';
import { downloadWithProgress, listUploadDigests, type UploadContents, uploadWithProgress } from './transfers.ts';

/** `--verify` reads the blobs back after an upload, and hashes the files on disk after a download. */
type Flags = ClientFlags & { verify?: boolean };

const MAX_CONCURRENT_VERIFICATIONS = 16;

export async function uploadFilesToCas(paths: string[], flags: Flags): Promise<void> {
  const files = await mapSequentially(paths, async (given) => ({ ...(await hashFile(given, SHA256)), given }));
  await uploadAndVerify({ files, messages: [] }, flags);
  printFileDigests(
    flags,
    files.map(({ digest, given }) => ({ digest, path: given })),
  );
}

export async function uploadDirectoryToCas(path: string, flags: Flags): Promise<void> {
  const { directories, files } = await scanUserDirectory(path);
  await uploadAndVerify({ files, messages: directories }, flags);
  // The root is the first of the directories.
  printRootDigest(flags, directories[0].digest, { path, files: files.length });
}

export async function uploadDummyAction(flags: Flags): Promise<void> {
  const messages = createDummyAction();
  const [action] = messages;
  await uploadAndVerify({ files: [], messages }, flags);
  printRootDigest(flags, action.digest);
}

export async function downloadFilesFromCas(args: string[], flags: Flags): Promise<void> {
  // The arguments are pairs of a digest and a path.
  const files = [...splitIntoBatches(args, { maxCount: 2 })].map(([digest = '', path]) => {
    if (!path) throw invalidArgument(quote(digest), 'each digest must have a path after it');
    return { digest: parseDigestText(digest, 'the digest'), path };
  });
  for (const { path } of files) mkdirSync(dirname(path), { recursive: true });
  await withRemote(flags, (remote) => downloadAndVerify(remote, { directories: [], files, links: [] }, flags));
  printFileDigests(flags, files);
}

export async function downloadDirectoryFromCas(digestText: string, path: string, flags: Flags): Promise<void> {
  const digest = parseDigestText(digestText, 'the digest');
  // The layout lists the directories, files and symlinks to create on disk.
  const layout: DownloadLayout = { directories: [], files: [], links: [] };
  await withRemote(flags, async (remote) => {
    addToLayout(layout, await loadRemoteDirectory(createRemoteBlobStore(remote), digest), path);
    mkdirSync(path, { recursive: true });
    await downloadAndVerify(remote, layout, flags);
  });
  printRootDigest(flags, digest, { path, files: layout.files.length });
}

function uploadAndVerify(contents: UploadContents, flags: Flags): Promise<void> {
  return withRemote(flags, async (remote) => {
    await uploadWithProgress(remote, contents);
    if (!flags.verify) return;
    const digests = uniqueDigests(listUploadDigests(contents));
    // Reading a blob to its end is enough to verify it, because the CAS client checks every read against the digest.
    await withProgress(createRemoteBlobStore(remote), { verb: 'Verifying', digests }, (blobs) =>
      forEachConcurrently(digests, MAX_CONCURRENT_VERIFICATIONS, async (digest) => {
        for await (const _ of blobs.read(digest));
      }),
    );
  });
}

async function downloadAndVerify(remote: RemoteInstance, layout: DownloadLayout, { verify }: Flags): Promise<void> {
  await downloadWithProgress(remote, layout);
  if (!verify) return;
  for (const { digest, path } of layout.files) {
    const actual = formatDigest((await hashFile(path, digest.fn)).digest);
    const expected = formatDigest(digest);
    if (actual !== expected)
      throw new KilnError(
        Code.DATA_LOSS,
        `${quote(path)} has the digest ${actual} on disk, but should have ${expected}`,
      );
  }
}

/** Hashes a file that the user named. If the path is a symlink, this hashes its target and returns the real path. */
async function hashFile(given: string, fn: DigestFunction): Promise<LocalFile> {
  const stats = statSync(given, { throwIfNoEntry: false });
  if (!stats?.isFile()) throw invalidArgument(quote(given), stats ? 'it is not a file' : 'there is no such file');
  const path = realpathSync(given);
  return { path, digest: await computeFileDigest(fn, { path, size: stats.size }, NEVER_ABORTED) };
}

function printFileDigests(flags: Flags, files: readonly LocalFile[]): void {
  const rows = files.map(({ digest, path }) => ({ digest: formatDigest(digest), path }));
  printResult(flags, rows, formatTable(rows.map(Object.values)));
}

/** Prints the digest of a directory tree or an action. `extraFields` appear only in the `--json` output. */
function printRootDigest(flags: Flags, root: Digest, extraFields: object = {}): void {
  printResult(flags, { digest: formatDigest(root), ...extraFields }, formatDigest(root));
}
