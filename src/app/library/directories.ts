import { statSync } from 'node:fs';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { ProtocolRulesStore } from '../../cache/storage/protocol-rules-store.ts';
import { type InputDirectory, InputTreeLoader } from '../../cache/trees/input-tree.ts';
import { type ScannedDirectory, scanLocalDirectory } from '../../cache/trees/local-directory.ts';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { blobNotFoundError } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import { CasClient } from '../../transport/client/cas-client.ts';
import type { RemoteInstance } from '../../transport/client/remote-instance.ts';
import { DEFAULT_LIMITS } from '../config/limits.ts';

/* Helpers for transferring a user's directories to and from a server, shared by the library and the CLI. */

/** The signal for work that cannot be cancelled, and stops only if the process exits. */
export const NEVER_ABORTED: AbortSignal = new AbortController().signal;

/** Returns a store for a server's CAS. ProtocolRulesStore makes the empty blob exist without a call to the server. */
export function createRemoteBlobStore(remote: RemoteInstance): BlobStore {
  return new ProtocolRulesStore(new CasClient(remote));
}

/** Hashes a local directory tree with SHA-256, within the default limits on tree size and depth. */
export function scanUserDirectory(path: string, signal = NEVER_ABORTED): Promise<ScannedDirectory> {
  if (!statSync(path, { throwIfNoEntry: false })?.isDirectory())
    throw invalidArgument(quote(path), 'there is no such directory');
  return scanLocalDirectory(path, { fn: SHA256, limits: DEFAULT_LIMITS, signal });
}

/** Loads a directory tree from the CAS and validates its names. Throws NOT_FOUND if any directory is missing. */
export async function loadRemoteDirectory(
  directories: Pick<BlobStore, 'readMany'>,
  root: Digest,
  signal = NEVER_ABORTED,
): Promise<InputDirectory> {
  const tree = await new InputTreeLoader(DEFAULT_LIMITS).load(directories, root, signal);
  const [missing] = tree.missing;
  if (missing) throw blobNotFoundError(missing);
  return tree.root;
}
