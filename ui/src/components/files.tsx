import { File, Folder, Link2 } from 'lucide-react';
import type { ReactNode } from 'react';
import { useApi } from '../api.ts';
import { abbreviateDigest, formatBytes, pluralize, splitDigest } from '../format.ts';
import { blobDownloadUrl } from '../urls.ts';
import type { DirectoryView, FileRef } from '../views.ts';
import { Collapsible } from './layout.tsx';
import { QueryBoundary } from './states.tsx';

/** A file that is not in the CAS shows where the client says that it is, as text and never as a link. */
export function FileLine({ file: { name, blob, text }, isLink }: { file: FileRef; isLink?: boolean }): ReactNode {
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
      <span className="muted">{blob ? formatBytes(splitDigest(blob.digest).bytes) : isLink ? `→ ${text}` : text}</span>
    </div>
  );
}

export function FileLines({ of }: { of: readonly FileRef[] }): ReactNode {
  return of.map((file) => <FileLine key={file.name} file={file} />);
}

interface DirectoryProps {
  instance: string;
  digest: string;
  /** For an output, the `Tree` that holds its folders. */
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
    <Collapsible className="folder" summary={summary} startsOpen={startsOpen}>
      <DirectoryContents {...directory} />
    </Collapsible>
  );
}

/** Each folder is fetched when it is opened. One that is alone opens by itself. */
export function DirectoryContents({
  instance,
  digest,
  tree,
  missing,
}: DirectoryProps & { missing?: string }): ReactNode {
  const query = useApi<DirectoryView | null>('/folder', { instance, digest, tree });
  if (query.data === null) return <p className="muted">{missing ?? 'No longer in the cache'}</p>;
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
