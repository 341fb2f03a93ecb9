import { type ReactNode, useState } from 'react';
import { Link } from 'wouter';
import { actionPage, buildPage, download } from '../addresses.ts';
import { digestParts, duration, moment, sentence, shortDigest, size } from '../format.ts';
import { Badge, Facts, type Tone, Track } from '../parts/layout.tsx';
import type { RequestPage, RequestView } from '../views.ts';

const TONES: Record<RequestView['status'], Tone> = {
  hit: 'good',
  miss: 'warn',
  write: 'info',
  executed: 'info',
  check: 'plain',
  error: 'bad',
};

/** The columns that are there only if some row has something for them. */
interface Columns {
  readonly origin: boolean;
  readonly compression: boolean;
}

export function headingsOf({ origin, compression }: Columns): string[] {
  const optional = [origin && 'Origin', 'Digest', '>Size', compression && '>Compression'].filter(
    (name) => name !== false,
  );
  return ['Name', 'Cache', 'Status', ...optional, '>Duration', '>Savings', 'Waterfall'];
}

interface RowProps {
  build: string;
  row: RequestView;
  span: RequestPage['span'];
  columns: Columns;
  isGrouped: boolean;
}

/** All that is known of a request shows when the pointer rests on it, and below it when it is pressed. */
export function RequestRow({ build, row, span: [first, last], columns, isGrouped }: RowProps): ReactNode {
  const [isOpen, setOpen] = useState(false);
  const { cache, status, name, target, actionId, mnemonic, digest, origin } = row;
  const details = detailsOf(row, first);
  const hasSize = cache === 'CAS' && digest !== '';
  return (
    <>
      <tr className="request" title={details.map((detail) => detail.join(': ')).join('\n')}>
        <td className="main">
          <button type="button" className="bare clip" aria-expanded={isOpen} onClick={() => setOpen(!isOpen)}>
            {!isGrouped && <strong>{target || actionId.slice(0, 16)} </strong>}
            <span className="muted">{mnemonic} </span>
            {name.replace(/^bazel-out\/[^/]+\/[^/]+\//, '') ||
              (digestParts(digest).hash === actionId || cache === 'AC' ? 'Action' : 'Blob')}
          </button>
        </td>
        <td>{cache}</td>
        <td>
          <Badge tone={TONES[status]}>{sentence(status)}</Badge>
        </td>
        {columns.origin && (
          <td className="mono">{origin && <Link href={buildPage(origin)}>{origin.slice(0, 8)}</Link>}</td>
        )}
        <td className="mono">
          <DigestLink build={build} row={row} />
        </td>
        <td className="number">{hasSize && size(row.size)}</td>
        {columns.compression && (
          <td className="number">
            {row.compressed && row.size > 0 && `${Math.round(100 * (1 - row.sent / row.size))}%`}
          </td>
        )}
        <td className="number">{duration(row.durationMs)}</td>
        <td className="number">{row.savedMs > 0 && duration(row.savedMs)}</td>
        <td className="waterfall">
          <Track
            start={(row.start - first) / (last - first)}
            length={row.durationMs / (last - first)}
            tone={TONES[status]}
          />
        </td>
      </tr>
      {isOpen && (
        <tr>
          <td colSpan={headingsOf(columns).length}>
            <Facts of={details} />
          </td>
        </tr>
      )}
    </>
  );
}

function DigestLink({ build, row }: Pick<RowProps, 'build' | 'row'>): ReactNode {
  const text = shortDigest(row.digest);
  if (text && row.cache === 'AC') return <Link href={actionPage(row, { build })}>{text}</Link>;
  if (row.status !== 'hit' && row.status !== 'write') return text;
  return (
    <a href={download(row, row.name)} download>
      {text}
    </a>
  );
}

function detailsOf(row: RequestView, first: number): [string, string][] {
  const isTransfer = row.cache === 'CAS' && row.digest !== '';
  const details = {
    Target: row.target,
    Mnemonic: row.mnemonic,
    'Action id': row.actionId,
    [row.cache === 'AC' ? 'First output' : isTransfer ? 'File' : 'Blobs']: row.name,
    Instance: row.instance,
    Digest: row.digest,
    Error: row.status === 'error' && row.code,
    Origin: row.origin,
    Size: isTransfer && size(row.size),
    [row.compressed ? 'Sent, compressed' : 'Sent']: isTransfer && size(row.sent),
    Start: `${moment(row.start)} (${duration(row.start - first)} in)`,
    Duration: duration(row.durationMs),
    'Time saved': row.savedMs > 0 && duration(row.savedMs),
  };
  return Object.entries(details).filter((detail): detail is [string, string] => Boolean(detail[1]));
}
