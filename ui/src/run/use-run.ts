import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { runApi } from '../addresses.ts';
import { requestJson, useApi } from '../api.ts';
import type { BuildDetail, RunView, WorkflowRunDetail } from '../views.ts';

/** A snapshot is saved some time after the run has ended. */
export function useRun({ id, state }: BuildDetail): UseQueryResult<RunView> {
  return useApi<RunView>(runApi(id), {}, { every: () => (state === 'running' ? 1000 : 5000), version: state });
}

/** Nothing for a run of `kiln remote`. */
export function useWorkflowRun({ id, facts }: BuildDetail): WorkflowRunDetail | undefined {
  const path = runApi(id, '/workflow');
  const queryFn = (): Promise<WorkflowRunDetail> => requestJson(path);
  return useQuery({ queryKey: [path], queryFn, enabled: facts.command === 'workflow' }).data;
}
