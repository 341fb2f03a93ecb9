import { type RefObject, useLayoutEffect, useRef } from 'react';
import type { LogPlace } from '../views.ts';
import type { LoadedLogPage } from './use-log.ts';

/** This must match the line height of `.log` in styles/log.css. */
const LINE_HEIGHT = 19;
/** Browsers cannot make an element much taller than this. In a longer log, a row that is not loaded takes less room. */
const MAX_HEIGHT = 8_000_000;
/** Another page is loaded when the view comes this close to an end of the loaded rows. */
const MARGIN_ROWS = 45;

/** The row at the top of the view, and where it and the view were when that was noted. */
interface Anchor {
  readonly index: number;
  readonly top: number;
  readonly scrollTop: number;
}

interface LogScroll {
  /** The element that scrolls. It must be positioned, so that the rows' offsets are measured from it. */
  readonly box: RefObject<HTMLDivElement | null>;
  /** The element whose children are the loaded rows. */
  readonly list: RefObject<HTMLDivElement | null>;
  /** The heights that stand for the rows before and after the loaded ones. */
  readonly paddingTop: number;
  readonly paddingBottom: number;
  onScroll(): void;
}

/**
 * Scrolls through a log of any length, of which one page of rows is loaded. Rows wrap, so their heights are known only once
 * they are drawn; when the page changes, the row at the top of the view is kept in its place. A view that is at the end
 * stays there as the log grows. A library's virtual list would not do, since it keeps a measurement for every row.
 */
export function useLogScroll(page: LoadedLogPage, load: (position: LogPlace) => void): LogScroll {
  const box = useRef<HTMLDivElement>(null);
  const list = useRef<HTMLDivElement>(null);
  const state = useRef({
    jump: -1,
    isFollowing: false,
    requested: -1,
    anchor: undefined as Anchor | undefined,
  }).current;
  const { first, rows, total, focus, jump } = page;
  const end = first + rows.length;
  const unloadedHeight = Math.min(LINE_HEIGHT, MAX_HEIGHT / total);
  const getElements = (): HTMLElement[] => [...(list.current?.children ?? [])] as HTMLElement[];

  const getTop = (index: number): number => {
    const elements = getElements();
    const last = elements.at(-1);
    if (index < first || !last) return index * unloadedHeight;
    return elements[index - first]?.offsetTop ?? last.offsetTop + last.offsetHeight + (index - end) * unloadedHeight;
  };

  const findRowAt = (y: number): number => {
    if (y < getTop(first)) return Math.min(first, Math.floor(y / unloadedHeight));
    const offset = getElements().findIndex(({ offsetTop, offsetHeight }) => offsetTop + offsetHeight > y);
    return offset >= 0 ? first + offset : Math.min(total - 1, end + Math.floor((y - getTop(end)) / unloadedHeight));
  };

  /** Notes the anchor, and asks for other rows if the view is near an end of these. */
  const noteView = ({ scrollTop, clientHeight }: HTMLElement): void => {
    const index = findRowAt(scrollTop);
    state.anchor = { index, top: getTop(index), scrollTop };
    if (state.isFollowing) return;
    const lastVisible = Math.min(findRowAt(scrollTop + clientHeight), index + Math.ceil(clientHeight / LINE_HEIGHT));
    const needsRows = (first > 0 && index < first + MARGIN_ROWS) || (end < total && lastVisible > end - MARGIN_ROWS);
    const middle = (index + lastVisible) >> 1;
    if (needsRows && (state.requested < 0 || Math.abs(middle - state.requested) > MARGIN_ROWS / 2)) requestRow(middle);
  };

  const requestRow = (row: number): void => {
    state.requested = row;
    load({ row });
  };

  useLayoutEffect(() => {
    const element = box.current;
    if (!element) return;
    const { anchor } = state;
    const isJump = state.jump !== jump.id;
    if (isJump) Object.assign(state, { jump: jump.id, isFollowing: isAt(jump.to, 'end'), requested: -1 });
    if (state.isFollowing) {
      element.scrollTop = element.scrollHeight;
    } else if (isJump) {
      const mark = isAt(jump.to, 'match') ? element.querySelector<HTMLElement>('mark.current') : null;
      // An error's explanation follows it, so less is shown above it.
      const above = isAt(jump.to, 'error') ? 3 * LINE_HEIGHT : element.clientHeight / 3;
      const top = (mark?.offsetTop ?? getTop(focus)) - above;
      element.scrollTop = top < LINE_HEIGHT ? 0 : top;
    } else if (anchor && Math.abs(getTop(anchor.index) - anchor.top) >= 1) {
      // The reader may have scrolled since the last event. At the bottom, though, the browser may have moved the view.
      const isAtBottom = element.scrollTop + element.clientHeight >= element.scrollHeight - 1;
      element.scrollTop = (isAtBottom ? anchor : element).scrollTop + getTop(anchor.index) - anchor.top;
    }
    noteView(element);
  }, [page]);

  const onScroll = (): void => {
    const element = box.current;
    // The effect above has already noted a position that it set itself.
    if (!element || element.scrollTop === state.anchor?.scrollTop) return;
    const wasFollowing = state.isFollowing;
    state.isFollowing = element.scrollTop + element.clientHeight >= element.scrollHeight - LINE_HEIGHT;
    if (state.isFollowing && !wasFollowing) load({ at: 'end' });
    // The reader has left the end, so the loaded rows must stop moving with it.
    if (wasFollowing && !state.isFollowing) requestRow(findRowAt(element.scrollTop + element.clientHeight / 2));
    noteView(element);
  };

  return { box, list, paddingTop: first * unloadedHeight, paddingBottom: (total - end) * unloadedHeight, onScroll };
}

function isAt(position: LogPlace, landmark: string): boolean {
  return 'at' in position && position.at === landmark;
}
