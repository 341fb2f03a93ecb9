import { useMutation } from '@tanstack/react-query';
import { CircleSlash, RotateCw } from 'lucide-react';
import type { ReactNode } from 'react';
import { useLocation } from 'wouter';
import { buildPage, runApi } from '../addresses.ts';
import { queries, requestJson } from '../api.ts';
import { sentence } from '../format.ts';
import { Notice } from '../parts/layout.tsx';
import { Status } from '../parts/status.tsx';
import type { BuildDetail } from '../views.ts';
import { useRun, useWorkflowRun } from './use-run.ts';

/** A run's state, and the buttons that its viewer may press. */
export function RunControls({ build }: { build: BuildDetail }): ReactNode {
  const [{ data: run }, workflow, [, navigate]] = [useRun(build), useWorkflowRun(build), useLocation()];
  const { mutate, error, isPending } = useMutation({
    mutationFn: (path: '/cancel' | '/again') =>
      requestJson<{ id?: string }>(runApi(build.id, path), {}, { method: 'POST' }),
    onSuccess: ({ id }) => (id ? navigate(buildPage(id)) : queries.invalidateQueries()),
  });
  return (
    <>
      <Status of={run?.state ?? build.state} />
      <span className="grow" />
      {run?.mayCancel && (
        <button type="button" disabled={isPending} onClick={() => mutate('/cancel')}>
          <CircleSlash /> Cancel
        </button>
      )}
      {workflow?.mayRunAgain && build.state !== 'running' && (
        <button type="button" disabled={isPending} onClick={() => mutate('/again')}>
          <RotateCw /> Run again
        </button>
      )}
      {error && <Notice tone="bad">{sentence(error.message)}</Notice>}
    </>
  );
}
