import { ChevronRight, CircleAlert, Info, TriangleAlert } from 'lucide-react';
import { type CSSProperties, Fragment, type ReactNode, useEffect, useLayoutEffect, useRef, useState } from 'react';
import { recallViewValue, rememberViewValue } from '../view-state.ts';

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
  /** Identifies the section among its siblings. The default is the summary's text, which suits if it is unique and fixed. */
  id?: string;
  className?: string;
  startsOpen?: boolean;
  /** True if the page's address names this section, which then opens and comes into view. */
  isLinked?: boolean;
  /** Called when the user opens or closes the section. */
  onToggle?: (isOpen: boolean) => void;
  children: ReactNode;
}

/**
 * A section that can be expanded. Its children are mounted only while it is open, so they fetch nothing until then.
 * When the user comes back to the page, it is open or closed as it was left.
 */
export function Collapsible({
  summary,
  id,
  className = '',
  startsOpen = false,
  isLinked = false,
  onToggle,
  children,
}: CollapsibleProps): ReactNode {
  const [isOpen, setOpen] = useState(startsOpen);
  const details = useRef<HTMLDetailsElement>(null);
  useLayoutEffect(() => {
    const wasOpen = recallViewValue(getSectionKey(details.current));
    if (wasOpen !== undefined) setOpen(wasOpen === true);
  }, []);
  useLayoutEffect(() => {
    if (!isLinked || details.current?.open) return;
    setOpen(true);
    details.current?.scrollIntoView({ block: 'center' });
  }, [isLinked]);
  return (
    <details
      ref={details}
      className={`collapsible ${className}`}
      data-id={id}
      open={isOpen}
      onToggle={({ currentTarget }) => {
        if (currentTarget.open === isOpen) return;
        rememberViewValue(getSectionKey(currentTarget), currentTarget.open);
        setOpen(currentTarget.open);
        onToggle?.(currentTarget.open);
      }}
    >
      <summary>
        <ChevronRight className="chevron" />
        {summary}
      </summary>
      {isOpen && <div className="inside">{children}</div>}
    </details>
  );
}

/** Names a collapsible section by its path through the cards and sections that contain it. */
function getSectionKey(element: HTMLElement | null | undefined): string {
  if (!element) return '';
  const name = element.dataset.id ?? element.getAttribute('aria-label') ?? element.firstElementChild?.textContent;
  return `${getSectionKey(element.parentElement?.closest<HTMLElement>('details, section'))}\n${name}`;
}

interface TableProps {
  /** The column headings. A leading `>` marks a numeric column, which is right-aligned. */
  headings: readonly string[];
  className?: string;
  /**
   * True for a table that is too wide for a phone, where each row then wraps onto several lines. A cell with the class
   * `number` or `labelled` shows its column's heading there.
   */
  wraps?: boolean;
  children: ReactNode;
}

export function DataTable({ headings, className = '', wraps = false, children }: TableProps): ReactNode {
  const labels: CSSProperties = Object.fromEntries(
    headings.map((heading, index) => [`--heading-${index + 1}`, JSON.stringify(heading.replace(/^>/, ''))]),
  );
  return (
    <div className="scroll">
      <table className={wraps ? `${className} wraps` : className} style={wraps ? labels : undefined}>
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
