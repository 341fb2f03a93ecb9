import type { UseQueryResult } from '@tanstack/react-query';
import { useApi } from '../api.ts';
import { buildApiPath } from '../urls.ts';
import type { BuildDetail, Explanation } from '../views.ts';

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
  return useApi<Explanation>(buildApiPath(build.id, '/explain'), { against }, refreshWhileRunning(build, 10_000));
}
