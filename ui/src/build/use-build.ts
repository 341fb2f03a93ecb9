import type { UseQueryResult } from '@tanstack/react-query';
import { useApi } from '../api.ts';
import { buildApiPath } from '../urls.ts';
import type { BuildDetail, Explanation } from '../views.ts';

/** A part of a build is read again at intervals while the build runs, and after that only if it says more. */
export function refreshWhileRunning(
  { state, counts, consoleBytes }: BuildDetail,
  intervalMs: number,
): { pollInterval: () => number | false; version: unknown } {
  const isRunning = state === 'running';
  return { pollInterval: () => isRunning && intervalMs, version: isRunning || [state, counts.requests, consoleBytes] };
}

export function useExplanation(build: BuildDetail, against = ''): UseQueryResult<Explanation> {
  return useApi<Explanation>(buildApiPath(build.id, '/explain'), { against }, refreshWhileRunning(build, 10_000));
}
