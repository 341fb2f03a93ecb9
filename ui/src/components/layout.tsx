import { ChevronRight, CircleAlert, Info, TriangleAlert } from 'lucide-react';
import { Fragment, type ReactNode, useEffect, useState } from 'react';

/** A semantic colour. Each is a CSS class in styles/base.css. */
export type Tone = 'good' | 'bad' | 'warn' | 'info' | 'plain';

/** Sets the title of the browser's tab, and renders nothing. */
export function PageTitle({ children }: { children: string }): ReactNode {
  useEffect(() => {
    document.title = `${children} · Kiln`;
  }, [children]);
  return null;
}

interface CardProps {
  title: string;
  /** Controls to show in the header, beside the title. */
  tools?: ReactNode;
  tone?: Tone;
  children: ReactNode;
}

export function Card({ title, tools, tone = 'plain', children }: CardProps): ReactNode {
  return (
    <section className={`card ${tone}`} aria-label={title}>
      <header>
        <h2>{title}</h2>
        {tools && <div className="row">{tools}</div>}
      </header>
      {children}
    </section>
  );
}

export function Badge({ tone = 'plain', children }: { tone?: Tone; children: ReactNode }): ReactNode {
  return <span className={`badge ${tone}`}>{children}</span>;
}

const CALLOUT_ICONS = { good: Info, bad: CircleAlert, warn: TriangleAlert, info: Info, plain: Info };

export function Callout({ tone = 'info', children }: { tone?: Tone; children: ReactNode }): ReactNode {
  const Icon = CALLOUT_ICONS[tone];
  return (
    <div className={`callout ${tone}`} role={tone === 'bad' ? 'alert' : 'note'}>
      <Icon />
      <div>{children}</div>
    </div>
  );
}

export function StatTile({ label, value, detail }: { label: string; value: ReactNode; detail?: ReactNode }): ReactNode {
  return (
    <div className="stat">
      <span className="muted">{label}</span>
      <strong>{value}</strong>
      <small className="muted">{detail}</small>
    </div>
  );
}

/** Lists names and their values, omitting any row whose value is false or undefined. */
export function DefinitionList({ of }: { of: readonly (readonly [string, ReactNode])[] }): ReactNode {
  const rows = [...of.entries()].filter(([, [, value]]) => value !== false && value !== undefined);
  return (
    <dl className="facts">
      {rows.map(([index, [name, value]]) => (
        <Fragment key={index}>
          <dt>{name}</dt>
          <dd>{value}</dd>
        </Fragment>
      ))}
    </dl>
  );
}

interface CollapsibleProps {
  summary: ReactNode;
  className?: string;
  startsOpen?: boolean;
  children: ReactNode;
}

/** A section that can be expanded. Its children are mounted only while it is open, so they fetch nothing until then. */
export function Collapsible({ summary, className = '', startsOpen = false, children }: CollapsibleProps): ReactNode {
  const [isOpen, setOpen] = useState(startsOpen);
  return (
    <details
      className={`collapsible ${className}`}
      open={isOpen}
      onToggle={(event) => setOpen(event.currentTarget.open)}
    >
      <summary>
        <ChevronRight className="chevron" />
        {summary}
      </summary>
      {isOpen && <div className="inside">{children}</div>}
    </details>
  );
}

interface TableProps {
  /** The column headings. A leading `>` marks a numeric column, which is right-aligned. */
  headings: readonly string[];
  className?: string;
  children: ReactNode;
}

export function DataTable({ headings, className, children }: TableProps): ReactNode {
  return (
    <div className="scroll">
      <table className={className}>
        <thead>
          <tr>
            {headings.map((heading) => (
              <th key={heading} scope="col" className={heading.startsWith('>') ? 'number' : undefined}>
                {heading.replace(/^>/, '')}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>{children}</tbody>
      </table>
    </div>
  );
}

/** A horizontal bar in a track. `start` and `length` are fractions of the track's width. */
export function Bar({ start = 0, length, tone }: { start?: number; length: number; tone: Tone }): ReactNode {
  // `|| 0` turns the NaN of 0 / 0 into 0.
  const toPercent = (fraction: number): string => `${100 * Math.min(1, Math.max(0, fraction || 0))}%`;
  return (
    <span className="track">
      <span className={tone} style={{ left: toPercent(start), width: toPercent(length) }} />
    </span>
  );
}
