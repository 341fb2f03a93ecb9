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

type Flags = ClientFlags & { verify?: boolean };

export async function uploadFilesToCas(paths: string[], flags: Flags): Promise<void> {
  const files = await mapSequentially(paths, async (given) => ({ ...(await hashFile(given, SHA256)), given }));
  await uploadAndVerify({ files, messages: [] }, flags);
  reportFiles(
    flags,
    files.map(({ digest, given }) => ({ digest, path: given })),
  );
}

export async function uploadDirectoryToCas(path: string, flags: Flags): Promise<void> {
  const { directories, files } = await scanUserDirectory(path);
  await uploadAndVerify({ files, messages: directories }, flags);
  reportRoot(flags, directories[0].digest, { path, files: files.length });
}

export async function uploadDummyAction(flags: Flags): Promise<void> {
  const messages = createDummyAction();
  await uploadAndVerify({ files: [], messages }, flags);
  reportRoot(flags, messages[0].digest);
}

export async function downloadFilesFromCas(args: string[], flags: Flags): Promise<void> {
  const files = [...splitIntoBatches(args, { maxCount: 2 })].map(([digest = '', path]) => {
    if (!path) throw invalidArgument(quote(digest), 'each digest must have a path after it');
    return { digest: parseDigestText(digest, 'the digest'), path };
  });
  for (const { path } of files) mkdirSync(dirname(path), { recursive: true });
  await withRemote(flags, (remote) => downloadAndVerify(remote, { directories: [], files, links: [] }, flags));
  reportFiles(flags, files);
}

export async function downloadDirectoryFromCas(text: string, path: string, flags: Flags): Promise<void> {
  const [digest, layout]: [Digest, DownloadLayout] = [
    parseDigestText(text, 'the digest'),
    { directories: [], files: [], links: [] },
  ];
  await withRemote(flags, async (remote) => {
    addToLayout(layout, await loadRemoteDirectory(createRemoteBlobStore(remote), digest), path);
    mkdirSync(path, { recursive: true });
    await downloadAndVerify(remote, layout, flags);
  });
  reportRoot(flags, digest, { path, files: layout.files.length });
}

function uploadAndVerify(contents: UploadContents, flags: Flags): Promise<void> {
  return withRemote(flags, async (remote) => {
    await uploadWithProgress(remote, contents);
    if (!flags.verify) return;
    const digests = uniqueDigests(listUploadDigests(contents));
    // The client checks all that it reads against its digest.
    await withProgress(createRemoteBlobStore(remote), { verb: 'Verifying', digests }, (blobs) =>
      forEachConcurrently(digests, 16, async (digest) => {
        for await (const _ of blobs.read(digest));
      }),
    );
  });
}

async function downloadAndVerify(remote: RemoteInstance, layout: DownloadLayout, { verify }: Flags): Promise<void> {
  await downloadWithProgress(remote, layout);
  for (const { digest, path } of verify ? layout.files : []) {
    const found = formatDigest((await hashFile(path, digest.fn)).digest);
    if (found !== formatDigest(digest))
      throw new KilnError(Code.DATA_LOSS, `${quote(path)} is ${found} on disk, not ${formatDigest(digest)}`);
  }
}

/** A path that the user names is followed, if it is a link. */
async function hashFile(given: string, fn: DigestFunction): Promise<LocalFile> {
  const stats = statSync(given, { throwIfNoEntry: false });
  if (!stats?.isFile()) throw invalidArgument(quote(given), stats ? 'it is not a file' : 'there is no such file');
  const path = realpathSync(given);
  return { path, digest: await computeFileDigest(fn, { path, size: stats.size }, NEVER_ABORTED) };
}

function reportFiles(flags: Flags, files: readonly LocalFile[]): void {
  const named = files.map(({ digest, path }) => ({ digest: formatDigest(digest), path }));
  printResult(flags, named, formatTable(named.map(Object.values)));
}

function reportRoot(flags: Flags, root: Digest, extraFields: object = {}): void {
  printResult(flags, { digest: formatDigest(root), ...extraFields }, formatDigest(root));
}
