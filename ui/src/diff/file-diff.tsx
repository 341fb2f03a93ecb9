import { useQuery } from '@tanstack/react-query';
import { Fragment, type ReactNode } from 'react';
import { BlobLink } from '../components/blob-link.tsx';
import { QueryBoundary } from '../components/states.tsx';
import { formatBytes, pluralize, splitDigest } from '../format.ts';
import { compareFiles } from './compare-files.ts';
import { HexView } from './hex-view.tsx';
import type { Hunk } from './line-diff.ts';
import { SideBySide } from './side-by-side.tsx';
import { mapPair, type Sides } from './sides.ts';

const SHOWN_HASH_LENGTH = 12;

/** One side of a file's difference. */
interface FileVersion {
  readonly hash: string;
  /** It is undefined if only the hash was recorded. A blob cannot be fetched without its size. */
  readonly digest: string | undefined;
  /** What else the action says of the file, such as `executable`. */
  readonly attributes: string;
}

/** Parses `[FUNCTION/]HASH[/SIZE] [ATTRIBUTES]`. Returns undefined if the side is absent, a symlink or a directory. */
export function parseFileVersion(side = ''): FileVersion | undefined {
  const [, digest, hash, size, attributes = ''] = /^((?:\w+\/)?([0-9a-f]{32,})(\/\d+)?)(?: (.*))?$/.exec(side) ?? [];
  return hash === undefined ? undefined : { hash, digest: size && digest, attributes };
}

interface FileDiffProps {
  instance: string;
  name: string;
  /** The `before` and `after` of the difference. */
  sides: Sides<string>;
}

/** Shows how a file's attributes and contents changed, or says why that cannot be shown. */
export function FileDiff({ instance, name, sides }: FileDiffProps): ReactNode {
  const versions = mapPair(sides, parseFileVersion);
  const [before, after] = versions;
  const renderHeading = (version: FileVersion | undefined, description = 'No such file'): ReactNode => {
    if (!version) return <span className="muted">{description}</span>;
    const { hash, digest } = version;
    if (!digest) return hash.slice(0, SHOWN_HASH_LENGTH);
    return (
      <BlobLink blob={{ instance, digest }} name={name}>
        {hash.slice(0, SHOWN_HASH_LENGTH)} · {formatBytes(splitDigest(digest).bytes)}
      </BlobLink>
    );
  };
  const renderContents = (): ReactNode => {
    if (before?.hash === after?.hash) return <Note>The contents are the same.</Note>;
    if (versions.some((version) => version && !version.digest))
      return <Note>The contents cannot be shown, because a hash was recorded without the file's size.</Note>;
    return <ContentsDiff instance={instance} digests={[before?.digest, after?.digest]} />;
  };
  return (
    <div>
      <div className="sides mono">
        <div>{renderHeading(before, sides[0])}</div>
        <div>{renderHeading(after, sides[1])}</div>
      </div>
      {before && after && before.attributes !== after.attributes && (
        <SideBySide texts={mapPair([before, after], (version) => describeAttributes(version, [before, after]))} />
      )}
      {renderContents()}
    </div>
  );
}

function describeAttributes({ attributes }: FileVersion, both: readonly FileVersion[]): string {
  const isExecutable = (text: string): boolean => text.startsWith('executable');
  const lacksBit = !isExecutable(attributes) && both.some((version) => isExecutable(version.attributes));
  return lacksBit ? `not executable ${attributes}`.trim() : attributes || 'no attributes';
}

function ContentsDiff({ instance, digests }: { instance: string; digests: Sides<string> }): ReactNode {
  const query = useQuery({
    queryKey: ['contents', instance, digests],
    queryFn: ({ signal }) => compareFiles(instance, digests, signal),
    // Contents never change, but a file that was missing may be uploaded.
    staleTime: ({ state: { data } }) => (data?.text || data?.binary ? Number.POSITIVE_INFINITY : 0),
    refetchOnWindowFocus: false,
  });
  return (
    <QueryBoundary query={query}>
      {({ note, text, binary }) => (
        <>
          {note && <Note>{note}</Note>}
          {text?.hunks.map(renderHunk)}
          {binary && <HexView diff={binary} />}
          {(text ?? binary)?.isComplete === false && (
            <Note>There may be more differences. Download the files to compare the rest.</Note>
          )}
        </>
      )}
    </QueryBoundary>
  );
}

function renderHunk({ skipped, rows }: Hunk): ReactNode {
  return (
    <Fragment key={String(rows[0]?.lines)}>
      {skipped > 0 && <div className="gap muted">⋯ {pluralize(skipped, 'unchanged line')}</div>}
      {rows.map((row) => (
        <SideBySide key={String(row.lines)} {...row} />
      ))}
    </Fragment>
  );
}

function Note({ children }: { children: ReactNode }): ReactNode {
  return <p className="name muted">{children}</p>;
}
