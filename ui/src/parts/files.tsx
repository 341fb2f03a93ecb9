import { File, Folder, Link2 } from 'lucide-react';
import type { ReactNode } from 'react';
import { download } from '../addresses.ts';
import { useApi } from '../api.ts';
import { digestParts, plural, shortDigest, size } from '../format.ts';
import type { FileRef, FolderView } from '../views.ts';
import { Fold } from './layout.tsx';
import { Loaded } from './states.tsx';

/** A file that is not in the CAS shows where the client says that it is, as text and never as a link. */
export function FileLine({ file: { name, blob, text }, isLink }: { file: FileRef; isLink?: boolean }): ReactNode {
  return (
    <div className="file">
      {isLink ? <Link2 /> : <File />}
      {blob ? (
        <a href={download(blob, name)} download title={shortDigest(blob.digest)}>
          {name}
        </a>
      ) : (
        <span>{name}</span>
      )}
      <span className="muted">{blob ? size(digestParts(blob.digest).bytes) : isLink ? `→ ${text}` : text}</span>
    </div>
  );
}

export function Files({ of }: { of: readonly FileRef[] }): ReactNode {
  return of.map((file) => <FileLine key={file.name} file={file} />);
}

interface FolderProps {
  instance: string;
  digest: string;
  /** For an output, the `Tree` that holds its folders. */
  tree?: string;
}

export function FolderLine({
  name,
  startsOpen,
  ...folder
}: FolderProps & { name: string; startsOpen?: boolean }): ReactNode {
  const summary = (
    <span className="file">
      <Folder />
      {name}
    </span>
  );
  return (
    <Fold className="folder" summary={summary} startsOpen={startsOpen}>
      <FolderContents {...folder} />
    </Fold>
  );
}

/** Each folder is fetched when it is opened. One that is alone opens by itself. */
export function FolderContents({ instance, digest, tree, missing }: FolderProps & { missing?: string }): ReactNode {
  const query = useApi<FolderView | null>('/folder', { instance, digest, tree });
  if (query.data === null) return <p className="muted">{missing ?? 'No longer in the cache'}</p>;
  return (
    <Loaded query={{ ...query, data: query.data }}>
      {({ entries, omitted }) => (
        <>
          {entries.map(({ name, kind, digest }) =>
            kind === 'directory' ? (
              <FolderLine key={name} {...{ name, instance, digest, tree }} startsOpen={entries.length === 1} />
            ) : (
              <FileLine
                key={name}
                isLink={kind === 'link'}
                file={kind === 'link' ? { name, text: digest } : { name, blob: { instance, digest } }}
              />
            ),
          )}
          {entries.length === 0 && <p className="muted">Empty</p>}
          {omitted > 0 && <p className="muted">And {plural(omitted, 'more entry', 'more entries')}</p>}
        </>
      )}
    </Loaded>
  );
}
