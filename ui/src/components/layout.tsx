import { ChevronRight, CircleAlert, Info, TriangleAlert } from 'lucide-react';
import { Fragment, type ReactNode, useEffect, useState } from 'react';

export type Tone = 'good' | 'bad' | 'warn' | 'info' | 'plain';

/** Names the browser's tab. */
export function PageTitle({ children }: { children: string }): ReactNode {
  useEffect(() => {
    document.title = `${children} · Kiln`;
  }, [children]);
  return null;
}

interface CardProps {
  title: string;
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

export function Callout({ tone = 'info', children }: { tone?: Tone; children: ReactNode }): ReactNode {
  const Icon = tone === 'bad' ? CircleAlert : tone === 'warn' ? TriangleAlert : Info;
  return (
    <div className={`notice ${tone}`} role={tone === 'bad' ? 'alert' : 'note'}>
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

/** Names and values. A value that is false or undefined is left out. */
export function DefinitionList({ of }: { of: readonly (readonly [string, ReactNode])[] }): ReactNode {
  const given = [...of.entries()].filter(([, [, value]]) => value !== false && value !== undefined);
  return (
    <dl className="facts">
      {given.map(([index, [name, value]]) => (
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

/** What is inside is not made, and so fetches nothing, until it is opened. */
export function Collapsible({ summary, className = '', startsOpen = false, children }: CollapsibleProps): ReactNode {
  const [isOpen, setOpen] = useState(startsOpen);
  return (
    <details className={`fold ${className}`} open={isOpen} onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary>
        <ChevronRight className="chevron" />
        {summary}
      </summary>
      {isOpen && <div className="inside">{children}</div>}
    </details>
  );
}

interface TableProps {
  /** A heading that begins with `>` is of a column of numbers. */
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

/** A bar from `start` for `length`, both as parts of the whole. */
export function Bar({ start = 0, length, tone }: { start?: number; length: number; tone: Tone }): ReactNode {
  const toPercent = (fraction: number): string => `${100 * Math.min(1, Math.max(0, fraction || 0))}%`;
  return (
    <span className="track">
      <span className={tone} style={{ left: toPercent(start), width: toPercent(length) }} />
    </span>
  );
}
