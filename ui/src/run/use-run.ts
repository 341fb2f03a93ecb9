import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { fetchApiJson, useApi } from '../api.ts';
import { runApiPath } from '../urls.ts';
import type { BuildDetail, RunView, WorkflowRunDetail } from '../views.ts';

/** Fetches a run. Polling continues after the run ends, because its snapshot is saved later. */
export function useRun({ id, state }: BuildDetail): UseQueryResult<RunView> {
  return useApi<RunView>(
    runApiPath(id),
    {},
    { pollInterval: () => (state === 'running' ? 1000 : 5000), version: state },
  );
}

/** Fetches the workflow details of a run. Returns undefined for a run that `kiln remote` started. */
export function useWorkflowRun({ id, facts }: BuildDetail): WorkflowRunDetail | undefined {
  const path = runApiPath(id, '/workflow');
  const queryFn = (): Promise<WorkflowRunDetail> => fetchApiJson(path);
  return useQuery({ queryKey: [path], queryFn, enabled: facts.command === 'workflow' }).data;
}
