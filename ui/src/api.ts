import {
  keepPreviousData,
  QueryCache,
  QueryClient,
  type UseInfiniteQueryResult,
  type UseQueryResult,
  useInfiniteQuery,
  useQuery,
} from '@tanstack/react-query';
import { useEffect } from 'react';
import { type QueryParams, withParams } from './urls.ts';
import { recallViewValue, rememberViewValue } from './view-state.ts';

/** This exceeds the server's 5-minute deadline for explaining cache misses, which is its slowest route. */
const REQUEST_TIMEOUT_MS = 6 * 60_000;
/** The most pages of one list that are kept in memory. */
const MAX_PAGES = 50;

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
  const response = await fetch(withParams(`/api${path}`, params), { ...init, signal }).catch(() => {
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

export type PagedQuery<P> = UseInfiniteQueryResult<P[]>;

/**
 * Fetches a paginated list from the API. Polling stops once a second page is loaded, so that rows do not shift while
 * the user reads further down. When the user comes back to the page, as many pages are loaded as there were.
 */
export function usePagedApi<P extends { readonly next?: string } | null>(
  path: string,
  params: QueryParams,
  { pollInterval, version }: RefreshOptions<never> = {},
): PagedQuery<P> {
  const query = useInfiniteQuery({
    queryKey: [path, params, version, 'pages'],
    queryFn: ({ pageParam: after, signal }) => fetchApiJson<P>(path, { ...params, after }, { signal }),
    initialPageParam: '',
    getNextPageParam: (page: P) => page?.next,
    maxPages: MAX_PAGES,
    select: ({ pages }) => pages,
    refetchInterval: ({ state }) =>
      (state.data?.pages.length ?? 0) > 1 ? false : (pollInterval?.(undefined) ?? false),
    refetchOnWindowFocus: false,
    placeholderData: keepPreviousData,
  });
  const viewKey = `pages ${withParams(path, params)}`;
  const loaded = query.isPlaceholderData ? 0 : (query.data?.length ?? 0);
  const canLoadMore = query.hasNextPage && !query.isFetching && !query.isError;
  const { fetchNextPage } = query;
  useEffect(() => {
    const wanted = Number(recallViewValue(viewKey) ?? 1);
    if (loaded > wanted) rememberViewValue(viewKey, loaded);
    else if (loaded < wanted && canLoadMore) void fetchNextPage();
  }, [viewKey, loaded, canLoadMore, fetchNextPage]);
  return query;
}
