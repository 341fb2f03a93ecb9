import { File, Folder, Link2 } from 'lucide-react';
import type { ReactNode } from 'react';
import { useApi } from '../api.ts';
import { abbreviateDigest, formatBytes, pluralize, splitDigest } from '../format.ts';
import { blobDownloadUrl } from '../urls.ts';
import type { DirectoryView, FileRef } from '../views.ts';
import { Collapsible } from './layout.tsx';
import { QueryBoundary } from './states.tsx';

/**
 * Shows a file or a symlink. A file in the CAS gets a download link. For any other, the location that the client
 * reported is shown as plain text, never as a link, because it is untrusted.
 */
export function FileLine({ file: { name, blob, text }, isLink }: { file: FileRef; isLink?: boolean }): ReactNode {
  const detail = isLink ? `→ ${text}` : text;
  return (
    <div className="file">
      {isLink ? <Link2 /> : <File />}
      {blob ? (
        <a href={blobDownloadUrl(blob, name)} download title={abbreviateDigest(blob.digest)}>
          {name}
        </a>
      ) : (
        <span>{name}</span>
      )}
      <span className="muted">{blob ? formatBytes(splitDigest(blob.digest).bytes) : detail}</span>
    </div>
  );
}

export function FileLines({ of }: { of: readonly FileRef[] }): ReactNode {
  return of.map((file) => <FileLine key={file.name} file={file} />);
}

interface DirectoryProps {
  instance: string;
  digest: string;
  /** For an output directory, the digest of the Tree message that contains it. */
  tree?: string;
}

export function DirectoryLine({
  name,
  startsOpen,
  ...directory
}: DirectoryProps & { name: string; startsOpen?: boolean }): ReactNode {
  const summary = (
    <span className="file">
      <Folder />
      {name}
    </span>
  );
  return (
    <Collapsible className="directory" summary={summary} startsOpen={startsOpen}>
      <DirectoryContents {...directory} />
    </Collapsible>
  );
}

/**
 * Fetches and lists one directory. A subdirectory is fetched only when it is opened, and opens by itself if it is the
 * only entry. `missing` is the message to show if the directory is not in the CAS.
 */
export function DirectoryContents({
  instance,
  digest,
  tree,
  missing,
}: DirectoryProps & { missing?: string }): ReactNode {
  const query = useApi<DirectoryView | null>('/folder', { instance, digest, tree });
  if (query.data === null) return <p className="muted">{missing ?? 'No longer in the cache'}</p>;
  // Passing `data` again narrows its type to exclude null.
  return (
    <QueryBoundary query={{ ...query, data: query.data }}>
      {({ entries, omitted }) => (
        <>
          {entries.map(({ name, kind, digest }) =>
            kind === 'directory' ? (
              <DirectoryLine key={name} {...{ name, instance, digest, tree }} startsOpen={entries.length === 1} />
            ) : (
              <FileLine
                key={name}
                isLink={kind === 'link'}
                // A symlink's `digest` field holds its target.
                file={kind === 'link' ? { name, text: digest } : { name, blob: { instance, digest } }}
              />
            ),
          )}
          {entries.length === 0 && <p className="muted">Empty</p>}
          {omitted > 0 && <p className="muted">And {pluralize(omitted, 'more entry', 'more entries')}</p>}
        </>
      )}
    </QueryBoundary>
  );
}
