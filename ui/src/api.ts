import {
  hashKey,
  keepPreviousData,
  QueryCache,
  QueryClient,
  type UseQueryResult,
  useMutation,
  useQuery,
} from '@tanstack/react-query';
import { useEffect, useEffectEvent, useRef } from 'react';
import { getHeldKey } from './held-key.ts';
import { type LoadedPage, MAX_PAGES, type Page, refreshPages, removeRepeatedRows } from './loaded-pages.ts';
import { type QueryParams, withParams } from './urls.ts';
import { recallViewValue, rememberViewValue } from './view-state.ts';

/** This exceeds the server's 5-minute deadline for explaining cache misses, which is its slowest route. */
const REQUEST_TIMEOUT_MS = 6 * 60_000;
/** A longer list is refreshed less often, so that it asks for at most this many pages in each interval. */
const PAGES_PER_INTERVAL = 4;

/** A failed API request. Its message is the server's, and is fit to show to the user. */
export class ApiError extends Error {
  /** The HTTP status, or 0 if there was no response. */
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof ApiError && statuses.includes(error.status);
}

export const queryClient: QueryClient = new QueryClient({
  defaultOptions: {
    // TanStack Query pauses while the browser is offline by default, but a server on loopback is still reachable then.
    // A query is retried twice if there was no response (status 0), or the server was overloaded or unavailable.
    queries: { networkMode: 'always', retry: (count, error) => count < 2 && hasStatus(error, 0, 429, 503) },
    mutations: { networkMode: 'always' },
  },
  queryCache: new QueryCache({
    onError(error, { queryKey: [name] }) {
      // A 401 means that the credential was revoked or has expired. Reloading the session brings up the sign-in page.
      if (hasStatus(error, 401) && name !== 'session') void queryClient.invalidateQueries({ queryKey: ['session'] });
    },
  }),
});

/** Requests `path` under /api. Throws an ApiError if the request fails or its status is not 2xx. */
export async function fetchApi(path: string, params: QueryParams = {}, init: RequestInit = {}): Promise<Response> {
  const signal = AbortSignal.any([AbortSignal.timeout(REQUEST_TIMEOUT_MS), ...(init.signal ? [init.signal] : [])]);
  const headers = new Headers(init.headers);
  const held = getHeldKey();
  if (held && !headers.has('authorization')) headers.set('authorization', `Bearer ${held.key}`);
  const response = await fetch(withParams(`/api${path}`, params), { ...init, headers, signal }).catch(() => {
    throw new ApiError(0, 'the server cannot be reached');
  });
  if (!response.ok) throw new ApiError(response.status, (await response.text()).trim() || response.statusText);
  return response;
}

export async function fetchApiJson<T>(path: string, params?: QueryParams, init?: RequestInit): Promise<T> {
  return (await fetchApi(path, params, init)).json();
}

interface RefreshOptions<T> {
  /** Given the last response, if any, returns the milliseconds until the next request, or false to stop polling. */
  readonly pollInterval?: (last: T | undefined) => number | false;
  /** The query is refetched whenever this value changes. */
  readonly version?: unknown;
}

/** Fetches JSON from the API. When the parameters change, the old data stays visible until the new data arrives. */
export function useApi<T>(
  path: string,
  params: QueryParams = {},
  { pollInterval, version }: RefreshOptions<T> = {},
): UseQueryResult<T> {
  return useQuery<T>({
    queryKey: [path, params, version],
    queryFn: ({ signal }) => fetchApiJson<T>(path, params, { signal }),
    refetchInterval: ({ state }) => pollInterval?.(state.data) ?? false,
    placeholderData: keepPreviousData,
  });
}

export interface PagedQuery<P> {
  /** The pages that are loaded, in order. */
  readonly data: P[] | undefined;
  readonly error: Error | null;
  readonly errorUpdateCount: number;
  readonly dataUpdatedAt: number;
  /** True while `data` still belongs to the previous parameters. */
  readonly isPlaceholderData: boolean;
  readonly hasNextPage: boolean;
  readonly isFetchingNextPage: boolean;
  fetchNextPage(): void;
  refetch(): unknown;
}

/**
 * Fetches a paginated list from the API, and keeps all of its loaded pages up to date. Inside a `QueryBoundary`, the
 * rows in view stay in place meanwhile. When the user comes back to the page, as many pages are loaded as there were.
 */
export function usePagedApi<P extends Page>(
  path: string,
  params: QueryParams,
  { pollInterval, version }: RefreshOptions<never> = {},
): PagedQuery<P> {
  const queryKey = [path, params, 'pages'];
  const viewKey = `pages ${withParams(path, params)}`;
  const getLoaded = (): LoadedPage<P>[] => queryClient.getQueryData(queryKey) ?? [];
  const fetchPage = async (after: string, signal?: AbortSignal): Promise<LoadedPage<P>> => ({
    after,
    page: await fetchApiJson<P>(path, { ...params, after }, { signal }),
  });

  const more = useMutation({
    // The argument binds these closures to the list that was shown when the user asked.
    mutationFn: ({ run }: { viewKey: string; run: () => Promise<void> }) => run(),
  });
  const appendPage = async (): Promise<void> => {
    const after = getLoaded().at(-1)?.page?.next;
    if (after === undefined) return;
    const added = await fetchPage(after);
    // A refresh that is in progress does not know of the new page, and would drop it.
    const wasRefreshing = queryClient.isFetching({ queryKey, exact: true }) > 0;
    await queryClient.cancelQueries({ queryKey, exact: true });
    queryClient.setQueryData(queryKey, removeRepeatedRows([...getLoaded(), added]).slice(-MAX_PAGES));
    if (wasRefreshing) void queryClient.invalidateQueries({ queryKey, exact: true });
  };
  const ownMore = more.variables?.viewKey === viewKey ? more : undefined;

  const query = useQuery<LoadedPage<P>[], Error, P[]>({
    queryKey,
    queryFn: ({ signal }) => refreshPages(getLoaded(), (after) => fetchPage(after, signal)),
    select: selectPages,
    refetchInterval: ({ state }) => {
      const interval = pollInterval?.(undefined) ?? false;
      return interval && interval * Math.ceil((state.data?.length ?? 1) / PAGES_PER_INTERVAL);
    },
    refetchOnWindowFocus: false,
    placeholderData: keepPreviousData,
  });
  const { data, isPlaceholderData, errorUpdateCount, dataUpdatedAt, refetch } = query;
  const hasNextPage = !isPlaceholderData && data?.at(-1)?.next !== undefined;
  const isFetchingNextPage = ownMore?.isPending ?? false;
  const error = query.error ?? ownMore?.error ?? null;
  const fetchNextPage = (): void => {
    if (hasNextPage && !isFetchingNextPage) more.mutate({ viewKey, run: appendPage });
  };

  // `version` is not part of the key, because a new key would start again with one page.
  const versionKey = hashKey([version]);
  const shownVersion = useRef(versionKey);
  useEffect(() => {
    if (shownVersion.current === versionKey || (!data && !error)) return;
    shownVersion.current = versionKey;
    void refetch();
  }, [versionKey, data, error, refetch]);

  const loaded = isPlaceholderData ? 0 : (data?.length ?? 0);
  const canLoadMore = hasNextPage && !isFetchingNextPage && !error;
  const loadRemembered = useEffectEvent(fetchNextPage);
  const restoredKey = useRef('');
  useEffect(() => {
    if (loaded === 0) return;
    const isRestored = restoredKey.current === viewKey || !hasNextPage;
    if (isRestored || loaded >= Number(recallViewValue(viewKey) ?? 1)) {
      restoredKey.current = viewKey;
      if (loaded > 1) rememberViewValue(viewKey, loaded);
    } else if (canLoadMore) loadRemembered();
  }, [viewKey, loaded, hasNextPage, canLoadMore]);

  return {
    data,
    error,
    errorUpdateCount,
    dataUpdatedAt,
    isPlaceholderData,
    hasNextPage,
    isFetchingNextPage,
    fetchNextPage,
    refetch,
  };
}

function selectPages<P>(loaded: LoadedPage<P>[]): P[] {
  return loaded.map(({ page }) => page);
}
