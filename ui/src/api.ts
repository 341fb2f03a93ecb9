import {
  keepPreviousData,
  QueryCache,
  QueryClient,
  type UseInfiniteQueryResult,
  type UseQueryResult,
  useInfiniteQuery,
  useQuery,
} from '@tanstack/react-query';
import { type QueryParams, withParams } from './urls.ts';
import type { ResultPage } from './views.ts';

/** Longer than the server gives an explanation. */
const REQUEST_TIMEOUT_MS = 6 * 60_000;
const MAX_PAGES = 50;

export class ApiError extends Error {
  /** 0 if there was no answer. */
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
    // A server on loopback answers with no network.
    queries: { networkMode: 'always', retry: (count, error) => count < 2 && hasStatus(error, 0, 429, 503) },
    mutations: { networkMode: 'always' },
  },
  queryCache: new QueryCache({
    onError(error, { queryKey: [name] }) {
      if (hasStatus(error, 401) && name !== 'session') void queryClient.invalidateQueries({ queryKey: ['session'] });
    },
  }),
});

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
  /** Milliseconds until it is asked for again, or false. It is given the last answer, if there is one. */
  readonly pollInterval?: (last: T | undefined) => number | false;
  /** It is asked for again when this changes. */
  readonly version?: unknown;
}

/** The last answer for a path stays on show while the one for new parameters is on its way. */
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

/** Only a list of one page keeps itself fresh, so that rows do not move under a reader who has gone further. */
export function usePagedApi<P extends ResultPage<unknown>>(
  path: string,
  params: QueryParams,
  { pollInterval, version }: RefreshOptions<never> = {},
): PagedQuery<P> {
  return useInfiniteQuery({
    queryKey: [path, params, version],
    queryFn: ({ pageParam: after, signal }) => fetchApiJson<P>(path, { ...params, after }, { signal }),
    initialPageParam: '',
    getNextPageParam: ({ next }: P) => next,
    maxPages: MAX_PAGES,
    select: ({ pages }) => pages,
    refetchInterval: ({ state }) => ((state.data?.pages.length ?? 0) <= 1 && pollInterval?.(undefined)) || false,
    refetchOnWindowFocus: false,
    placeholderData: keepPreviousData,
  });
}
