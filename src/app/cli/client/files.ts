import { type Layout, writeLayout } from '../../../cache/trees/local-folder.ts';
import { type LocalFile, upload } from '../../../cache/trees/transfers.ts';
import type { Blob } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { Remote } from '../../../transport/client/remote.ts';
import { NEVER, storeOf } from '../../library/folders.ts';
import { withProgress } from './progress.ts';

/* Moving a user's files with a progress bar, for `kiln cas` and `kiln execute`. */

export interface Upload {
  readonly files: readonly LocalFile[];
  readonly messages: readonly Blob[];
}

export function digestsIn({ files, messages }: Upload): Digest[] {
  return [...files, ...messages].map(({ digest }) => digest);
}

export function send(remote: Remote, contents: Upload): Promise<void> {
  return withProgress(storeOf(remote), { verb: 'Uploading', digests: digestsIn(contents) }, (blobs) =>
    upload({ blobs, retry: remote.retry }, contents, NEVER),
  );
}

export function receive(remote: Remote, layout: Layout): Promise<void> {
  const digests = layout.files.map(({ digest }) => digest);
  return withProgress(storeOf(remote), { verb: 'Downloading', digests }, (blobs) => writeLayout(blobs, layout, NEVER));
}
