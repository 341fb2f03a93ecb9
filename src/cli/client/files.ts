import { statSync } from 'node:fs';
import { CasClient } from '../../client/cas-client.ts';
import type { Remote } from '../../client/remote.ts';
import { DEFAULT_LIMITS } from '../../config/limits.ts';
import { type Blob, blobNotFound } from '../../core/blob.ts';
import type { Digest } from '../../core/digest.ts';
import { SHA256 } from '../../core/digest-function.ts';
import { invalidArgument, quote } from '../../core/errors.ts';
import type { BlobStore } from '../../storage/blob-store.ts';
import { ProtocolRules } from '../../storage/protocol-rules.ts';
import { type InputFolder, InputTrees } from '../../trees/input-tree.ts';
import { type Layout, type ScannedFolder, scanFolder, writeLayout } from '../../trees/local-folder.ts';
import { type LocalFile, upload } from '../../trees/transfers.ts';
import { UNTIL_EXIT } from './connection.ts';
import { withProgress } from './progress.ts';

/* Moving a user's files, for `kiln cas` and `kiln execute`. */

export interface Upload {
  readonly files: readonly LocalFile[];
  readonly messages: readonly Blob[];
}

export function storeOf(remote: Remote): BlobStore {
  return new ProtocolRules(new CasClient(remote));
}

export function scan(path: string): Promise<ScannedFolder> {
  if (!statSync(path, { throwIfNoEntry: false })?.isDirectory())
    throw invalidArgument(quote(path), 'there is no such directory');
  return scanFolder(path, { fn: SHA256, limits: DEFAULT_LIMITS, signal: UNTIL_EXIT });
}

export function digestsIn({ files, messages }: Upload): Digest[] {
  return [...files, ...messages].map(({ digest }) => digest);
}

export function send(remote: Remote, contents: Upload): Promise<void> {
  return withProgress(storeOf(remote), { verb: 'Uploading', digests: digestsIn(contents) }, (blobs) =>
    upload({ blobs, retry: remote.retry }, contents, UNTIL_EXIT),
  );
}

export function receive(remote: Remote, layout: Layout): Promise<void> {
  const digests = layout.files.map(({ digest }) => digest);
  return withProgress(storeOf(remote), { verb: 'Downloading', digests }, (blobs) =>
    writeLayout(blobs, layout, UNTIL_EXIT),
  );
}

/** A tree whose names have been checked. */
export async function loadFolder(directories: Pick<BlobStore, 'readMany'>, root: Digest): Promise<InputFolder> {
  const tree = await new InputTrees(DEFAULT_LIMITS).load(directories, root, UNTIL_EXIT);
  const [missing] = tree.missing;
  if (missing) throw blobNotFound(missing);
  return tree.root;
}
