import { mkdirSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { addToLayout, type Layout } from '../../../cache/trees/local-folder.ts';
import { digestOfFile, type LocalFile } from '../../../cache/trees/transfers.ts';
import { forEachConcurrently, inBatches, inTurn } from '../../../lib/async/batches.ts';
import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import { type Digest, formatDigest, uniqueDigests } from '../../../protocol/digest.ts';
import { type DigestFunction, SHA256 } from '../../../protocol/digest-function.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import type { Remote } from '../../../transport/client/remote.ts';
import { dummyAction } from '../../library/actions.ts';
import { loadFolder, NEVER, scan, storeOf } from '../../library/folders.ts';
import { formatTable, report } from '../output.ts';
import type { ClientFlags } from '../remote-options.ts';
import { withRemote } from './connection.ts';
import { digestsIn, receive, send, type Upload } from './files.ts';
import { withProgress } from './progress.ts';

type Flags = ClientFlags & { verify?: boolean };

export async function uploadFiles(paths: string[], flags: Flags): Promise<void> {
  const files = await inTurn(paths, async (given) => ({ ...(await describeFile(given, SHA256)), given }));
  await store({ files, messages: [] }, flags);
  reportFiles(
    flags,
    files.map(({ digest, given }) => ({ digest, path: given })),
  );
}

export async function uploadDirectory(path: string, flags: Flags): Promise<void> {
  const { directories, files } = await scan(path);
  await store({ files, messages: directories }, flags);
  reportRoot(flags, directories[0].digest, { path, files: files.length });
}

export async function uploadDummy(flags: Flags): Promise<void> {
  const messages = dummyAction();
  await store({ files: [], messages }, flags);
  reportRoot(flags, messages[0].digest);
}

export async function downloadFiles(words: string[], flags: Flags): Promise<void> {
  const files = [...inBatches(words, { maxCount: 2 })].map(([digest = '', path]) => {
    if (!path) throw invalidArgument(quote(digest), 'each digest must have a path after it');
    return { digest: parseDigestText(digest, 'the digest'), path };
  });
  for (const { path } of files) mkdirSync(dirname(path), { recursive: true });
  await withRemote(flags, (remote) => retrieve(remote, { folders: [], files, links: [] }, flags));
  reportFiles(flags, files);
}

export async function downloadDirectory(text: string, path: string, flags: Flags): Promise<void> {
  const [digest, layout]: [Digest, Layout] = [
    parseDigestText(text, 'the digest'),
    { folders: [], files: [], links: [] },
  ];
  await withRemote(flags, async (remote) => {
    addToLayout(layout, await loadFolder(storeOf(remote), digest), path);
    mkdirSync(path, { recursive: true });
    await retrieve(remote, layout, flags);
  });
  reportRoot(flags, digest, { path, files: layout.files.length });
}

function store(contents: Upload, flags: Flags): Promise<void> {
  return withRemote(flags, async (remote) => {
    await send(remote, contents);
    if (!flags.verify) return;
    const digests = uniqueDigests(digestsIn(contents));
    // The client checks all that it reads against its digest.
    await withProgress(storeOf(remote), { verb: 'Verifying', digests }, (blobs) =>
      forEachConcurrently(digests, 16, async (digest) => {
        for await (const _ of blobs.read(digest));
      }),
    );
  });
}

async function retrieve(remote: Remote, layout: Layout, { verify }: Flags): Promise<void> {
  await receive(remote, layout);
  for (const { digest, path } of verify ? layout.files : []) {
    const found = formatDigest((await describeFile(path, digest.fn)).digest);
    if (found !== formatDigest(digest))
      throw new KilnError(Code.DATA_LOSS, `${quote(path)} is ${found} on disk, not ${formatDigest(digest)}`);
  }
}

/** A path that the user names is followed, if it is a link. */
async function describeFile(given: string, fn: DigestFunction): Promise<LocalFile> {
  const stats = statSync(given, { throwIfNoEntry: false });
  if (!stats?.isFile()) throw invalidArgument(quote(given), stats ? 'it is not a file' : 'there is no such file');
  const path = realpathSync(given);
  return { path, digest: await digestOfFile(fn, { path, size: stats.size }, NEVER) };
}

function reportFiles(flags: Flags, files: readonly LocalFile[]): void {
  const named = files.map(({ digest, path }) => ({ digest: formatDigest(digest), path }));
  report(flags, named, formatTable(named.map(Object.values)));
}

function reportRoot(flags: Flags, root: Digest, more: object = {}): void {
  report(flags, { digest: formatDigest(root), ...more }, formatDigest(root));
}
