/* Keeps the loaded pages of a list up to date, for `usePagedApi`. */

/** The most pages of one list that are kept in memory. */
export const MAX_PAGES = 50;

export type Page = { readonly next?: string; readonly rows?: readonly unknown[] } | null;

export interface LoadedPage<P> {
  /** The cursor that the page was fetched with. */
  readonly after: string;
  readonly page: P;
}

/**
 * Fetches the loaded pages again. The last one keeps its cursor, so rows that were added above it do not push its rows
 * off the end. The others are read from the start until they reach it.
 */
export async function refreshPages<P extends Page>(
  old: readonly LoadedPage<P>[],
  fetchPage: (after: string) => Promise<LoadedPage<P>>,
): Promise<LoadedPage<P>[]> {
  const [first, ...later] = old;
  const lastCursor = later.at(-1)?.after;
  if (lastCursor === undefined) return [await fetchPage('')];
  const last = await fetchPage(lastCursor);
  const lastKeys = new Set(last.page?.rows?.map(getRowKey));
  const pages: LoadedPage<P>[] = [];
  for (let after = first?.after; after !== undefined && pages.length < MAX_PAGES; ) {
    const { page } = await fetchPage(after);
    const overlap = page?.rows?.findIndex((row) => lastKeys.has(getRowKey(row))) ?? -1;
    pages.push({ after, page: overlap < 0 ? page : { ...page, rows: page?.rows?.slice(0, overlap) } });
    if (overlap >= 0 || page?.next === lastCursor) return removeRepeatedRows([...pages, last]).slice(-MAX_PAGES);
    after = page?.next;
  }
  return removeRepeatedRows(pages);
}

/** A row that moves while the pages are being read may be on two of them. It keeps its first place. */
export function removeRepeatedRows<P extends Page>(pages: readonly LoadedPage<P>[]): LoadedPage<P>[] {
  const earlier = new Set<unknown>();
  return pages.map(({ after, page }) => {
    const rows = page?.rows?.filter((row) => !earlier.has(getRowKey(row)));
    for (const row of rows ?? []) earlier.add(getRowKey(row));
    return { after, page: rows ? { ...page, rows } : page };
  });
}

/** A row is identified by its `id`, or a target by its label. Any other is identified by all of its contents. */
function getRowKey(row: unknown): unknown {
  const { id, label, kind } = row as Record<string, unknown>;
  return id ?? (label !== undefined && kind !== undefined ? label : JSON.stringify(row));
}
