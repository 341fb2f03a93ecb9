/*
 * Remembers how the user left each entry of the browser's history, so that Back, Forward and a reload show the same
 * view: the open rows, the loaded pages of each list, and the scroll position. The browser cannot restore the position
 * itself, because a page is still short while its data loads.
 */

const STORAGE_KEY = 'kiln-view-state';
const MAX_ENTRIES = 50;
const MAX_VALUES = 500;
/** How long the scroll position is held while the page's content arrives. */
const RESTORE_TIMEOUT_MS = 15_000;
const USER_INPUT_EVENTS = ['wheel', 'touchstart', 'keydown', 'pointerdown'];

type ViewValue = boolean | number;

interface ViewState {
  /** The id of the history entry, which `history.state` holds too. */
  readonly id: number;
  readonly path: string;
  readonly values: Record<string, ViewValue>;
  scrollY: number;
}

/** The most recently visited entry is the last. */
let states: ViewState[] = [];
/** This is set while a scroll position is being restored. */
let restoring: AbortController | undefined;

export function recallViewValue(key: string): ViewValue | undefined {
  return states.at(-1)?.values[key];
}

export function rememberViewValue(key: string, value: ViewValue): void {
  const values = states.at(-1)?.values ?? {};
  values[key] = value;
  for (const oldest of Object.keys(values).slice(0, -MAX_VALUES)) delete values[oldest];
}

/** Starts to follow the history. It must be called before the first render, so that its listeners run first. */
export function trackViewState(): void {
  history.scrollRestoration = 'manual';
  states = loadStates();
  // The router dispatches `pushState` and `replaceState` when it calls the methods of those names.
  addEventListener('pushState', changeEntry);
  addEventListener('popstate', changeEntry);
  addEventListener('replaceState', labelEntry);
  addEventListener('pagehide', saveStates);
  enterEntry();
}

function changeEntry(): void {
  saveScrollPosition();
  restoring?.abort();
  enterEntry();
}

function enterEntry(): void {
  const known = states.find(({ id }) => id === history.state?.viewId);
  const previous = states.at(-1);
  // The tabs of a page share its path. Moving between them keeps the open rows and the scroll position.
  const isSamePage = previous?.path === location.pathname;
  const state = known ?? {
    id: Math.random(),
    path: location.pathname,
    values: isSamePage ? { ...previous.values } : {},
    scrollY: 0,
  };
  states = [...states.filter((other) => other !== state), state].slice(-MAX_ENTRIES);
  labelEntry();
  if (known) restoreScrollPosition(known.scrollY);
  else if (!isSamePage) scrollTo(0, 0);
}

/** Puts the current state's id into the history entry. The router clears it whenever it replaces the URL. */
function labelEntry(): void {
  const viewId = states.at(-1)?.id;
  if (history.state?.viewId !== viewId) history.replaceState({ viewId }, '');
}

function saveScrollPosition(): void {
  const state = states.at(-1);
  // A page that is still too short for its position has not been scrolled to where the user left it.
  const isTooShort = restoring && state && document.documentElement.scrollHeight - innerHeight < state.scrollY;
  if (state && !isTooShort) state.scrollY = scrollY;
}

/** Scrolls to `top` each time that the page's height changes, until the user takes over. */
function restoreScrollPosition(top: number): void {
  const controller = new AbortController();
  const stop = (): void => controller.abort();
  const observer = new ResizeObserver(() => scrollTo(0, top));
  const timer = setTimeout(stop, RESTORE_TIMEOUT_MS);
  observer.observe(document.body);
  for (const name of USER_INPUT_EVENTS) addEventListener(name, stop, { signal: controller.signal, passive: true });
  controller.signal.addEventListener('abort', () => {
    observer.disconnect();
    clearTimeout(timer);
    restoring = undefined;
  });
  restoring = controller;
}

function loadStates(): ViewState[] {
  try {
    return JSON.parse(sessionStorage.getItem(STORAGE_KEY) ?? '[]');
  } catch {
    // The browser may deny access to its storage.
    return [];
  }
}

function saveStates(): void {
  saveScrollPosition();
  try {
    sessionStorage.setItem(STORAGE_KEY, JSON.stringify(states));
  } catch {
    // If the storage is denied or full, the view is not restored after a reload.
  }
}
