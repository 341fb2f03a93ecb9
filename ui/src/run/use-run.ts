import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { fetchApiJson, useApi } from '../api.ts';
import { isQueuedOrRunning } from '../components/status.tsx';
import { runApiPath } from '../urls.ts';
import type { BuildDetail, RunOptions, RunView, WorkflowRunDetail } from '../views.ts';

/** Fetches a CI run. Polling continues after the run ends, because its workspace is saved as a snapshot later. */
export function useRun({ id, state }: BuildDetail): UseQueryResult<RunView> {
  return useApi<RunView>(
    runApiPath(id),
    {},
    { pollInterval: () => (isQueuedOrRunning(state) ? 1000 : 5000), version: state },
  );
}

/** Fetches the details of a run that a workflow started. Returns undefined for others, such as `kiln remote`'s runs. */
export function useWorkflowRun({ id, facts }: BuildDetail): WorkflowRunDetail | undefined {
  const path = runApiPath(id, '/workflow');
  const queryFn = (): Promise<WorkflowRunDetail> => fetchApiJson(path);
  return useQuery({ queryKey: [path], queryFn, enabled: facts.command === 'workflow' }).data;
}

/** Fetches what the user may do with a run, which does not change as it goes on. */
export function useRunOptions({ id }: BuildDetail): RunOptions | undefined {
  return useApi<RunOptions>(runApiPath(id, '/options')).data;
}
