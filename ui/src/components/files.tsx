import { File, Folder, Link2 } from 'lucide-react';
import type { ReactNode } from 'react';
import { usePagedApi } from '../api.ts';
import { formatBytes, pluralize, splitDigest } from '../format.ts';
import type { DirectoryView, FileRef } from '../views.ts';
import { BlobLink } from './blob-link.tsx';
import { Snippet } from './controls.tsx';
import { Collapsible } from './layout.tsx';
import { LoadMore, QueryBoundary } from './states.tsx';

interface FileLineProps {
  file: FileRef;
  isLink?: boolean;
  /** See `BlobLink`. */
  wasStored?: boolean;
}

/**
 * Shows a file or a symlink. A file in the CAS gets a download link. For any other, the location that the client
 * reported is shown as plain text, never as a link, because it is untrusted.
 */
export function FileLine({ file: { name, blob, text }, isLink, wasStored }: FileLineProps): ReactNode {
  // Bazel sends some of its logs, such as the critical path, as text of several lines.
  if (!blob && !isLink && text?.trim().includes('\n')) {
    return (
      <div>
        <FileLine file={{ name }} />
        <Snippet>{text.trim()}</Snippet>
      </div>
    );
  }
  const detail = isLink ? `→ ${text}` : text;
  return (
    <div className="file">
      {isLink ? <Link2 /> : <File />}
      {blob ? <BlobLink {...{ blob, name, wasStored }}>{name}</BlobLink> : <span className="file-name">{name}</span>}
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
    <Collapsible id={name} className="directory" summary={summary} startsOpen={startsOpen}>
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
  const pages = usePagedApi<DirectoryView | null>('/folder', { instance, digest, tree });
  const lastPage = pages.data?.at(-1);
  if (lastPage === null)
    return <p className="muted">{missing ?? (tree ? 'Evicted from the cache' : 'Not in the cache')}</p>;
  const entries = pages.data?.flatMap((page) => page?.entries ?? []) ?? [];
  return (
    <QueryBoundary query={pages}>
      {() => (
        <>
          {entries.map(({ name, kind, digest }) =>
            kind === 'directory' ? (
              <DirectoryLine key={name} {...{ name, instance, digest, tree }} startsOpen={entries.length === 1} />
            ) : (
              <FileLine
                key={name}
                isLink={kind === 'link'}
                wasStored={tree !== undefined}
                // A symlink's `digest` field holds its target.
                file={kind === 'link' ? { name, text: digest } : { name, blob: { instance, digest } }}
              />
            ),
          )}
          {entries.length === 0 && <p className="muted">Empty</p>}
          {lastPage?.next && (
            <LoadMore pages={pages}>{pluralize(lastPage.omitted, 'more entry', 'more entries')}</LoadMore>
          )}
        </>
      )}
    </QueryBoundary>
  );
}
