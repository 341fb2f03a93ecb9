import { type MouseEvent, type ReactNode, useState } from 'react';
import { fetchApi, hasStatus } from '../api.ts';
import { abbreviateDigest } from '../format.ts';
import { useIsBlobMissing } from '../missing-blobs.ts';
import { type BlobAddress, blobDownloadUrl } from '../urls.ts';
import { Badge } from './layout.tsx';

interface BlobLinkProps {
  blob: BlobAddress;
  /** The name of the downloaded file. */
  name: string;
  /** True if the blob is known to have been in the CAS. A build also names files that it never uploads. */
  wasStored?: boolean;
  /** If set, the link is a button with this label, and its children are its icon. */
  buttonLabel?: string;
  children: ReactNode;
}

/** A link that downloads a blob. A blob that is not in the CAS gets no link, and a download that fails says why. */
export function BlobLink({ blob, name, wasStored, buttonLabel, children }: BlobLinkProps): ReactNode {
  const { instance, digest } = blob;
  const { data: isMissing } = useIsBlobMissing(blob);
  const [failure, setFailure] = useState<string>();
  const url = blobDownloadUrl(blob, name);

  // A browser does not show the error response of a download, so the first byte is read here before it starts one.
  const download = async (event: MouseEvent): Promise<void> => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    setFailure(undefined);
    try {
      await fetchApi('/blob', { instance, digest, limit: 1 });
      Object.assign(document.createElement('a'), { href: url, download: '' }).click();
    } catch (error) {
      setFailure(hasStatus(error, 404) ? 'the file is no longer in the cache' : (error as Error).message);
    }
  };

  if (isMissing) {
    return (
      <span title={abbreviateDigest(digest)}>
        {!buttonLabel && children} <Badge>{wasStored ? 'Evicted' : 'Evicted or not uploaded'}</Badge>
      </span>
    );
  }
  return (
    <>
      <a
        href={url}
        download
        className={buttonLabel && 'button icon'}
        aria-label={buttonLabel}
        title={abbreviateDigest(digest)}
        onClick={download}
      >
        {children}
      </a>
      {failure && (
        <span className="download-error" role="alert">
          {' '}
          Download failed: {failure}
        </span>
      )}
    </>
  );
}
