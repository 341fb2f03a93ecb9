import { type ReactNode, useState } from 'react';
import { Link } from 'wouter';
import { BlobLink } from '../components/blob-link.tsx';
import { Badge, Bar, DefinitionList, type Tone } from '../components/layout.tsx';
import { abbreviateDigest, capitalize, formatBytes, formatDateTime, formatElapsed, splitDigest } from '../format.ts';
import { actionPageUrl, buildPageUrl } from '../urls.ts';
import { recallViewValue, rememberViewValue } from '../view-state.ts';
import type { RequestPage, RequestView } from '../views.ts';

const TONES: Record<RequestView['status'], Tone> = {
  hit: 'good',
  miss: 'warn',
  write: 'info',
  executed: 'info',
  // This is a FindMissingBlobs call.
  check: 'plain',
  error: 'bad',
};

/** Which of the optional columns to show. Each is shown only if some row has a value for it. */
interface Columns {
  /** For a cache hit, the build that wrote the result. */
  readonly origin: boolean;
  readonly compression: boolean;
}

/** Returns the headings for a DataTable, in which a leading `>` marks a right-aligned column. */
export function getRequestHeadings({ origin, compression }: Columns): string[] {
  const optional = [origin && 'Origin', 'Digest', '>Size', compression && '>Compression'].filter(
    (name) => name !== false,
  );
  return ['Name', 'Cache', 'Status', ...optional, '>Duration', '>Time saved', 'Waterfall'];
}

interface RowProps {
  /** The build's invocation id. */
  build: string;
  row: RequestView;
  /** The time range of all of the build's requests, which the waterfall column is scaled to. */
  span: RequestPage['span'];
  columns: Columns;
  /** Whether the rows are grouped by target or action, in which case a row does not repeat its target. */
  isGrouped: boolean;
}

/** Shows one cache request. Its full details appear in a tooltip, and below the row when it is clicked. */
export function RequestRow({ build, row, span: [firstStart, lastEnd], columns, isGrouped }: RowProps): ReactNode {
  const viewKey = `request ${row.id}`;
  const [isOpen, setOpen] = useState(recallViewValue(viewKey) === true);
  const toggle = (): void => {
    rememberViewValue(viewKey, !isOpen);
    setOpen(!isOpen);
  };
  // `name` is a file's path, an action's first output, or the number of blobs that a FindMissingBlobs call lacked.
  const { cache, status, name, target, actionId, mnemonic, digest, origin } = row;
  const details = listDetails(row, firstStart);
  // A FindMissingBlobs call is a CAS request that has no single digest.
  const hasSize = cache === 'CAS' && digest !== '';
  return (
    <>
      <tr className="request" title={details.map((detail) => detail.join(': ')).join('\n')}>
        <td className="main">
          <button type="button" className="bare clip" aria-expanded={isOpen} onClick={toggle}>
            {!isGrouped && <strong>{target || actionId.slice(0, 16)} </strong>}
            <span className="muted">{mnemonic} </span>
            {name.replace(/^bazel-out\/[^/]+\/[^/]+\//, '') ||
              (splitDigest(digest).hash === actionId || cache === 'AC' ? 'Action' : 'Blob')}
          </button>
        </td>
        <td>{cache}</td>
        <td>
          <Badge tone={TONES[status]}>{row.fromScope ? 'Hit in scope' : capitalize(status)}</Badge>
        </td>
        {columns.origin && (
          <td className="mono labelled">{origin && <Link href={buildPageUrl(origin)}>{origin.slice(0, 8)}</Link>}</td>
        )}
        <td className="mono">
          <DigestLink build={build} row={row} />
        </td>
        <td className="number">{hasSize && formatBytes(row.size)}</td>
        {columns.compression && (
          <td className="number">
            {row.compressed && row.size > 0 && `${Math.round(100 * (1 - row.sent / row.size))}%`}
          </td>
        )}
        <td className="number">{formatElapsed(row.durationMs)}</td>
        <td className="number">{row.savedMs > 0 && formatElapsed(row.savedMs)}</td>
        <td className="waterfall">
          <Bar
            start={(row.start - firstStart) / (lastEnd - firstStart)}
            length={row.durationMs / (lastEnd - firstStart)}
            tone={TONES[status]}
          />
        </td>
      </tr>
      {isOpen && (
        <tr>
          <td colSpan={getRequestHeadings(columns).length}>
            <DefinitionList of={details} />
          </td>
        </tr>
      )}
    </>
  );
}

function DigestLink({ build, row }: Pick<RowProps, 'build' | 'row'>): ReactNode {
  const text = abbreviateDigest(row.digest);
  if (text && row.cache === 'AC') return <Link href={actionPageUrl(row, { build })}>{text}</Link>;
  if (!text || (row.status !== 'hit' && row.status !== 'write')) return text;
  return (
    <BlobLink blob={row} name={row.name} wasStored>
      {text}
    </BlobLink>
  );
}

function listDetails(row: RequestView, firstStart: number): [string, string][] {
  const isTransfer = row.cache === 'CAS' && row.digest !== '';
  const casNameLabel = isTransfer ? 'File' : 'Blobs';
  const details = {
    Target: row.target,
    Mnemonic: row.mnemonic,
    'Action ID': row.actionId,
    [row.cache === 'AC' ? 'First output' : casNameLabel]: row.name,
    Instance: row.instance,
    Digest: row.digest,
    Error: row.status === 'error' && row.code,
    Origin: row.origin,
    Source: row.fromScope && "The build's cache scope, not the shared results",
    Size: isTransfer && formatBytes(row.size),
    [row.compressed ? 'Transferred (compressed)' : 'Transferred']: isTransfer && formatBytes(row.sent),
    Start: `${formatDateTime(row.start)} (+${formatElapsed(row.start - firstStart)})`,
    Duration: formatElapsed(row.durationMs),
    'Time saved': row.savedMs > 0 && formatElapsed(row.savedMs),
  };
  return Object.entries(details).filter((detail): detail is [string, string] => Boolean(detail[1]));
}
