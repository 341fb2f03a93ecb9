import { Fragment, type ReactNode } from 'react';
import { formatCount, pluralize } from '../format.ts';
import { BYTES_PER_ROW, type ByteDiff, type ByteRow } from './byte-diff.ts';

/** Shows where two binary files differ, in hexadecimal and as ASCII, in which a timestamp or a path stands out. */
export function HexView({ diff: { firstOffset, rows } }: { diff: ByteDiff }): ReactNode {
  return (
    <>
      <p className="name muted">
        The contents are binary, and first differ at offset {formatCount(firstOffset)} (0x{firstOffset.toString(16)}).
      </p>
      {rows.map((row, index) => {
        const skipped = row.offset - ((rows[index - 1]?.offset ?? -BYTES_PER_ROW) + BYTES_PER_ROW);
        return (
          <Fragment key={row.offset}>
            {skipped > 0 && <div className="gap muted">⋯ {pluralize(skipped, 'unchanged byte')}</div>}
            <div className="sides mono hex">
              <HexSide row={row} side={0} />
              <HexSide row={row} side={1} />
            </div>
          </Fragment>
        );
      })}
    </>
  );
}

function HexSide({ row: { offset, bytes }, side }: { row: ByteRow; side: 0 | 1 }): ReactNode {
  const own = bytes[side];
  if (own.length === 0) return <div className="absent" />;
  const renderBytes = (format: (byte: number) => string, separator: string): ReactNode =>
    [...own.entries()].map(([index, byte]) => (
      <Fragment key={index}>
        {index > 0 && separator}
        {bytes[0][index] === bytes[1][index] ? format(byte) : <mark>{format(byte)}</mark>}
      </Fragment>
    ));
  const change = side === 0 ? 'removed' : 'added';
  return (
    <div className={String(bytes[0]) === String(bytes[1]) ? '' : change}>
      <span className="muted">{offset.toString(16).padStart(8, '0')}</span>
      <span>
        {renderBytes((byte) => byte.toString(16).padStart(2, '0'), ' ')}
        {'   '.repeat(BYTES_PER_ROW - own.length)}
      </span>
      <span>{renderBytes((byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : '.'), '')}</span>
    </div>
  );
}
