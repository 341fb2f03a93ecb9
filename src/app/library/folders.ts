import { statSync } from 'node:fs';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { ProtocolRules } from '../../cache/storage/protocol-rules.ts';
import { type InputFolder, InputTrees } from '../../cache/trees/input-tree.ts';
import { type ScannedFolder, scanFolder } from '../../cache/trees/local-folder.ts';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { blobNotFound } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import { CasClient } from '../../transport/client/cas-client.ts';
import type { Remote } from '../../transport/client/remote.ts';
import { DEFAULT_LIMITS } from '../config/limits.ts';

/* A user's folders, to and from a server. */

/** For work that only the end of the process stops. */
export const NEVER: AbortSignal = new AbortController().signal;

export function storeOf(remote: Remote): BlobStore {
  return new ProtocolRules(new CasClient(remote));
}

export function scan(path: string, signal = NEVER): Promise<ScannedFolder> {
  if (!statSync(path, { throwIfNoEntry: false })?.isDirectory())
    throw invalidArgument(quote(path), 'there is no such directory');
  return scanFolder(path, { fn: SHA256, limits: DEFAULT_LIMITS, signal });
}

/** A tree whose names have been checked. */
export async function loadFolder(
  directories: Pick<BlobStore, 'readMany'>,
  root: Digest,
  signal = NEVER,
): Promise<InputFolder> {
  const tree = await new InputTrees(DEFAULT_LIMITS).load(directories, root, signal);
  const [missing] = tree.missing;
  if (missing) throw blobNotFound(missing);
  return tree.root;
}
