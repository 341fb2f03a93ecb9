import type { UseQueryResult } from '@tanstack/react-query';
import { useApi } from '../api.ts';
import { buildApiPath } from '../urls.ts';
import type { BuildDetail, BuildTiming } from '../views.ts';

/** A running build with fewer cache requests than this is cheap to summarize, so it is summarized more often. */
const SMALL_BUILD_REQUESTS = 5000;

/** Fetches where a build's time went. It polls until Bazel has named its profile, which it does after the build ends. */
export function useTiming({ id, state, revision, facts, counts }: BuildDetail): UseQueryResult<BuildTiming> {
  const isRunning = state === 'running';
  const intervalMs = counts.requests < SMALL_BUILD_REQUESTS ? 2000 : 10_000;
  return useApi<BuildTiming>(
    buildApiPath(id, '/timing'),
    {},
    {
      pollInterval: (last) => (isRunning || last?.profileStatus === 'pending') && intervalMs,
      version: isRunning || [state, revision, facts.logs?.length],
    },
  );
}
