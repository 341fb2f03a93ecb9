import { useMutation } from '@tanstack/react-query';
import { CircleSlash, RotateCw } from 'lucide-react';
import type { ReactNode } from 'react';
import { useLocation } from 'wouter';
import { fetchApiJson, queryClient } from '../api.ts';
import { Callout } from '../components/layout.tsx';
import { isQueuedOrRunning, StatusLabel } from '../components/status.tsx';
import { capitalize } from '../format.ts';
import { buildPageUrl, runApiPath } from '../urls.ts';
import type { BuildDetail } from '../views.ts';
import { useRun, useRunOptions } from './use-run.ts';

/** Shows a CI run's state, and the buttons to cancel or rerun it if the user has permission. */
export function RunControls({ build }: { build: BuildDetail }): ReactNode {
  const { data: run } = useRun(build);
  const options = useRunOptions(build);
  const state = run?.state ?? build.state;
  const [, navigate] = useLocation();
  const { mutate, error, isPending } = useMutation({
    mutationFn: (path: '/cancel' | '/again') =>
      fetchApiJson<{ id?: string }>(runApiPath(build.id, path), {}, { method: 'POST' }),
    // Only '/again' returns an id, which is that of the new run.
    onSuccess: ({ id }) => (id ? navigate(buildPageUrl(id)) : queryClient.invalidateQueries()),
  });
  return (
    <>
      <StatusLabel of={state} />
      <span className="grow" />
      {run?.mayCancel && (
        <button type="button" disabled={isPending} onClick={() => mutate('/cancel')}>
          <CircleSlash /> Cancel
        </button>
      )}
      {options?.mayRunAgain && !isQueuedOrRunning(state) && (
        <button type="button" disabled={isPending} onClick={() => mutate('/again')}>
          <RotateCw /> Run again
        </button>
      )}
      {error && (
        <div className="own-line">
          <Callout tone="bad">{capitalize(error.message)}</Callout>
        </div>
      )}
    </>
  );
}
