import { keepPreviousData, type UseQueryResult, useQuery } from '@tanstack/react-query';
import { useState } from 'react';
import { fetchApiJson, hasStatus } from '../api.ts';
import { useParam } from '../urls.ts';
import type { LogPage, LogPlace } from '../views.ts';
import { getLinesRoute, type LogSource } from './log-source.ts';

const POLL_INTERVAL_MS = 500;

/** A request to show a place. The view scrolls there once, when the first page with this `id` arrives. */
export interface LogJump {
  readonly id: number;
  readonly to: LogPlace;
}

/** A page, with what was asked for to get it. It stays on the screen while the next one loads. */
export interface LoadedLogPage extends LogPage {
  readonly search: string;
  readonly match: number;
  readonly jump: LogJump;
}

export interface LogOptions {
  readonly source: LogSource;
  /** The log is read again whenever this changes. */
  readonly version?: unknown;
  readonly opensAt: 'end' | 'error';
  /** Whether the search and the linked line are kept in the page's address. Only one log on a page can do that. */
  readonly ownsAddress?: boolean;
}

export interface LogControls {
  readonly query: UseQueryResult<LoadedLogPage>;
  readonly search: string;
  /** The lines shown around each match, or undefined if all lines are shown. */
  readonly context: number | undefined;
  readonly linkedLine: number | undefined;
  setSearch(search: string): void;
  setContext(context: number | undefined): void;
  /** Moves to the next match, or with -1 to the previous one. It wraps around. */
  stepMatch(step: 1 | -1): void;
  /** Marks a line and, with `scrolls`, moves to it. */
  linkLine(line: number, options: { scrolls: boolean }): void;
  jumpTo(position: LogPlace): void;
  jumpToError(): void;
  /** Loads the rows around a place that the user has scrolled to. */
  load(position: LogPlace): void;
}

/** Holds where the reader is in a log and what they search for, and fetches the one page of rows that this needs. */
export function useLog({ source, version, opensAt, ownsAddress = false }: LogOptions): LogControls {
  const [search, storeSearch] = useSetting('find', ownsAddress);
  const [contextText, storeContext] = useSetting('context', ownsAddress);
  const [lineText, storeLine] = useSetting('line', ownsAddress);
  const context = /^\d\d?$/.test(contextText) ? Number(contextText) : undefined;
  const linkedLine = /^[1-9]\d{0,9}$/.test(lineText) ? Number(lineText) : undefined;
  const [view, setView] = useState(() => {
    const position: LogPlace = linkedLine ? { line: linkedLine } : { at: search ? 'match' : opensAt };
    return { position: position as LogPlace, match: 0, jump: { id: 0, to: position } as LogJump };
  });
  const { position, match, jump } = view;

  const { path, params } = getLinesRoute(source);
  const allParams = { ...params, ...position, ...(search && { search, match, context }) };
  const query = useQuery({
    queryKey: [path, allParams, version, jump.id],
    queryFn: async ({ signal }): Promise<LoadedLogPage> => ({
      ...(await fetchApiJson<LogPage>(path, allParams, { signal })),
      search,
      match,
      jump,
    }),
    placeholderData: keepPreviousData,
    refetchInterval: ({ state }) => 'stream' in source && !hasStatus(state.error, 404) && POLL_INTERVAL_MS,
    refetchOnWindowFocus: false,
    // Only the page that is shown stays in memory.
    gcTime: 0,
  });
  const page = query.data;

  const jumpTo = (to: LogPlace, nextMatch?: number): void =>
    setView((last) => ({ position: to, match: nextMatch ?? last.match, jump: { id: last.jump.id + 1, to } }));
  return {
    query,
    search,
    context,
    linkedLine,
    jumpTo,
    jumpToError() {
      // The error may be among the lines that are left out.
      storeContext('');
      jumpTo({ at: 'error' });
    },
    setSearch(text) {
      if (text === search) return;
      storeSearch(text);
      // When the search is cleared, the reader stays at the place that it led to.
      const line = page?.rows[page.focus - page.first]?.line;
      jumpTo(text ? { at: 'match' } : line ? { line } : { at: opensAt }, 0);
    },
    setContext(lines) {
      storeContext(String(lines ?? ''));
      if (search) jumpTo({ at: 'match' });
    },
    stepMatch(step) {
      const count = page?.search === search ? (page.reachableMatches ?? 0) : 0;
      if (count > 0) jumpTo({ at: 'match' }, (Math.min(match, count - 1) + step + count) % count);
    },
    linkLine(line, { scrolls }) {
      storeLine(String(line));
      // The line may be one that is left out, or the reader wants to see all that surrounds it.
      const isFiltered = search !== '' && context !== undefined;
      if (isFiltered) storeContext('');
      if (scrolls || isFiltered) jumpTo({ line });
    },
    // Scrolling does not replace a jump whose page is still on its way.
    load: (to) => setView((last) => (last.jump.id === page?.jump.id ? { ...last, position: to } : last)),
  };
}

/** Holds a value in React's state, so that it changes together with the position, and copies it to the address. */
function useSetting(name: string, isInAddress: boolean): [string, (value: string) => void] {
  const [param, setParam] = useParam(name);
  const [value, setValue] = useState(isInAddress ? param : '');
  const set = (next: string): void => {
    setValue(next);
    if (isInAddress) setParam(next);
  };
  return [value, set];
}
