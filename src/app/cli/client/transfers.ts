import { type DownloadLayout, writeLayout } from '../../../cache/trees/local-directory.ts';
import { type LocalFile, uploadMissingBlobs } from '../../../cache/trees/transfers.ts';
import type { Blob } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { createRemoteBlobStore, NEVER_ABORTED } from '../../library/directories.ts';
import { withProgress } from './progress.ts';

/* Uploads and downloads with a progress bar, for `kiln cas`, `kiln execute` and `kiln remote`. */

export interface UploadContents {
  readonly files: readonly LocalFile[];
  /** Encoded messages, such as Directory, Command and Action. */
  readonly messages: readonly Blob[];
}

export function listUploadDigests({ files, messages }: UploadContents): Digest[] {
  return [...files, ...messages].map(({ digest }) => digest);
}

export function uploadWithProgress(remote: RemoteInstance, contents: UploadContents): Promise<void> {
  return withProgress(
    createRemoteBlobStore(remote),
    { verb: 'Uploading', digests: listUploadDigests(contents) },
    (blobs) => uploadMissingBlobs({ blobs, retry: remote.retry }, contents, NEVER_ABORTED),
  );
}

export function downloadWithProgress(remote: RemoteInstance, layout: DownloadLayout): Promise<void> {
  const digests = layout.files.map(({ digest }) => digest);
  return withProgress(createRemoteBlobStore(remote), { verb: 'Downloading', digests }, (blobs) =>
    writeLayout(blobs, layout, NEVER_ABORTED),
  );
}
