import {
  ChevronDown,
  ChevronsDown,
  ChevronsUp,
  ChevronUp,
  CircleAlert,
  Download,
  ListFilter,
  type LucideIcon,
  Maximize2,
} from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { SearchBox, Select, type SelectOptions } from '../components/controls.tsx';
import { formatBytes, formatCount, pluralize } from '../format.ts';
import type { LogControls } from './use-log.ts';

const DEFAULT_CONTEXT = 2;
const CONTEXTS = [0, 2, 5, 20];

/** An address may ask for any number of lines, so the menu also offers the current one. */
function listContexts(current: number): SelectOptions {
  const counts = [...new Set([...CONTEXTS, current])].sort((a, b) => a - b);
  return counts.map((lines) => [String(lines), lines === 0 ? 'None' : pluralize(lines, 'line')]);
}

interface LogToolbarProps {
  log: LogControls;
  downloadUrl: string | undefined;
  /** The address of the log's own page, unless this is that page. */
  pageUrl: string | undefined;
  onGoToLine: (line: number) => void;
}

/** The controls that search a log and move through it. */
export function LogToolbar({ log, downloadUrl, pageUrl, onGoToLine }: LogToolbarProps): ReactNode {
  const { search, context } = log;
  const page = log.query.data;
  const hasMatches = page?.search === search && Boolean(page.matches);
  return (
    <div className="log-toolbar">
      <form
        className="find"
        onSubmit={(event) => event.preventDefault()}
        onKeyDown={({ key, shiftKey, target }) => {
          if (key === 'Enter' && target instanceof HTMLInputElement && target.value === search)
            log.stepMatch(shiftKey ? -1 : 1);
        }}
      >
        <SearchBox label="Search the log" value={search} onChange={log.setSearch} />
        {search && (
          <>
            <Tool icon={ChevronUp} label="Previous match" disabled={!hasMatches} onClick={() => log.stepMatch(-1)} />
            <Tool icon={ChevronDown} label="Next match" disabled={!hasMatches} onClick={() => log.stepMatch(1)} />
            <Tool
              icon={ListFilter}
              label="Show only matches"
              isPressed={context !== undefined}
              onClick={() => log.setContext(context === undefined ? DEFAULT_CONTEXT : undefined)}
            />
          </>
        )}
      </form>
      {search && context !== undefined && (
        <Select
          label="Context"
          value={String(context)}
          options={listContexts(context)}
          onChange={(lines) => log.setContext(Number(lines))}
        />
      )}
      <output className="muted" aria-live={search ? 'polite' : 'off'}>
        {describeLog(log)}
      </output>
      <div className="moves">
        <input
          aria-label="Go to line"
          placeholder="Line"
          inputMode="numeric"
          enterKeyHint="go"
          maxLength={12}
          onKeyDown={({ key, currentTarget }) => {
            const line = Number(currentTarget.value.replace(/\D/g, ''));
            if (key !== 'Enter' || line < 1) return;
            currentTarget.value = '';
            onGoToLine(Math.min(line, page?.lines || 1));
          }}
        />
        {page?.errorLine !== undefined && (
          <Tool icon={CircleAlert} label="Go to the first error" onClick={() => log.jumpToError()} />
        )}
        <Tool icon={ChevronsUp} label="Go to the start" onClick={() => log.jumpTo({ row: 0 })} />
        <Tool icon={ChevronsDown} label="Go to the end" onClick={() => log.jumpTo({ at: 'end' })} />
        {downloadUrl && (
          <a className="button icon" href={downloadUrl} download aria-label="Download log" title="Download log">
            <Download />
          </a>
        )}
        {pageUrl && (
          <Link className="button icon" href={pageUrl} aria-label="Open in a full page" title="Open in a full page">
            <Maximize2 />
          </Link>
        )}
      </div>
    </div>
  );
}

/** Says how long the log is, or what the search found. It gives a result only once the whole log has been searched. */
function describeLog({ search, query: { data: page, error } }: LogControls): string {
  if (!page || page.search !== search) return search && !error ? 'Searching…' : '';
  const { lines, match, matches, reachableMatches = 0, cutAt } = page;
  const extent = cutAt === undefined ? '' : ` in the first ${formatBytes(cutAt)}`;
  if (matches === undefined) return pluralize(lines, 'line') + extent;
  if (matches === 0) return `No matches${extent || ` in ${pluralize(lines, 'line')}`}`;
  const limit = reachableMatches < matches ? `; only the first ${formatCount(reachableMatches)} can be visited` : '';
  return `${formatCount(Math.min(match + 1, reachableMatches))} of ${formatCount(matches)}${extent}${limit}`;
}

interface ToolProps {
  icon: LucideIcon;
  label: string;
  disabled?: boolean;
  isPressed?: boolean;
  onClick: () => void;
}

function Tool({ icon: Icon, label, isPressed, ...props }: ToolProps): ReactNode {
  return (
    <button type="button" className="icon" aria-label={label} title={label} aria-pressed={isPressed} {...props}>
      <Icon />
    </button>
  );
}
