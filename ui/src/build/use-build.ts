import type { UseQueryResult } from '@tanstack/react-query';
import { buildApi } from '../addresses.ts';
import { useApi } from '../api.ts';
import type { BuildDetail, Explanation } from '../views.ts';

/** A part of a build is read again at intervals while the build runs, and after that only if it says more. */
export function following(
  { state, counts, consoleBytes }: BuildDetail,
  intervalMs: number,
): { every: () => number | false; version: unknown } {
  const isRunning = state === 'running';
  return { every: () => isRunning && intervalMs, version: isRunning || [state, counts.requests, consoleBytes] };
}

export function useExplanation(build: BuildDetail, against = ''): UseQueryResult<Explanation> {
  return useApi<Explanation>(buildApi(build.id, '/explain'), { against }, following(build, 10_000));
}
