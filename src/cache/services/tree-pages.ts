import { invalidArgument, quote } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { blobNotFoundError } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { TreePage } from '../../protocol/wire/cas-codecs.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { type WalkDirectoriesOptions, walkDirectories } from '../storage/walk-directories.ts';

export interface TreePageOptions extends WalkDirectoriesOptions {
  /** The most directories in a page. With 0 the server chooses. */
  pageSize: number;
  pageToken: string;
}

const MAX_PAGE_DIRECTORIES = 10_000;
const MAX_PAGE_BYTES = 2 * MiB;

/**
 * Yields the pages of a GetTree call, skipping any subtree that is not stored. A page token is the number of
 * directories walked so far, so the server keeps no state between calls: it walks again from the root.
 */
export async function* readTreePages(
  store: BlobStore,
  root: Digest,
  options: TreePageOptions,
): AsyncGenerator<TreePage> {
  const { pageSize, pageToken } = options;
  if (pageSize < 0) throw invalidArgument('page_size', `${pageSize} is negative`);
  if (!/^\d{0,10}$/.test(pageToken)) {
    throw invalidArgument('page_token', `${quote(pageToken)} is not a token that GetTree returned`);
  }
  const maxDirectories = Math.min(pageSize || MAX_PAGE_DIRECTORIES, MAX_PAGE_DIRECTORIES);

  let directories: Uint8Array[] = [];
  let bytes = 0;
  // This is the directory's index in the walk, where the root is 0. An empty page token converts to 0.
  let step = -1;
  for await (const { digest, directory } of walkDirectories(store, root, options)) {
    // `directory` is the encoded message, or undefined if it is not stored.
    if (++step === 0 && !directory) throw blobNotFoundError(root);
    if (step < Number(pageToken) || !directory) continue;
    if (directories.length === maxDirectories || (bytes > 0 && bytes + digest.size > MAX_PAGE_BYTES)) {
      yield { directories, nextPageToken: String(step) };
      directories = [];
      bytes = 0;
    }
    directories.push(directory);
    bytes += digest.size;
  }
  yield { directories, nextPageToken: '' };
}
