import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { fetchApiJson } from '../api.ts';
import { buildApiPath } from '../urls.ts';
import type { BuildDetail, Explanation } from '../views.ts';

/** A running build with fewer cache requests than this is cheap to explain, so it is explained more often. */
const SMALL_BUILD_REQUESTS = 5000;

/**
 * Returns the refresh options for a query about part of a build. The query polls while the build runs. After that, it
 * is refetched only if the build's state, request count or log size changes.
 */
export function refreshWhileRunning(
  { state, counts, consoleBytes }: BuildDetail,
  intervalMs: number,
): { pollInterval: () => number | false; version: unknown } {
  const isRunning = state === 'running';
  // A query is refetched when `version` changes. While the build runs it stays `true`, because the query polls anyway.
  return { pollInterval: () => isRunning && intervalMs, version: isRunning || [state, counts.requests, consoleBytes] };
}

/**
 * Fetches the causes of a build's cache misses or, if `against` is another build's id, of its differences from that.
 */
export function useExplanation(build: BuildDetail, against = ''): UseQueryResult<Explanation> {
  const { id, state, counts, revision } = build;
  const isRunning = state === 'running';
  // Bazel names its execution log after it reports that the build has finished. That makes a new revision.
  const version = isRunning || [state, revision];
  return useQuery<Explanation>({
    queryKey: ['explanation', id, against, version],
    queryFn: ({ signal }) => fetchApiJson(buildApiPath(id, '/explain'), { against }, { signal }),
    refetchInterval: isRunning && (counts.requests < SMALL_BUILD_REQUESTS ? 2000 : 10_000),
    // An older version stays on the page while the new one loads, but the answer for another `against` does not.
    placeholderData: (previous, query) => (query?.queryKey[2] === against ? previous : undefined),
  });
}
