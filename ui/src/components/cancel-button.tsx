import { useMutation } from '@tanstack/react-query';
import { CircleSlash } from 'lucide-react';
import { type ReactNode, useRef } from 'react';
import { fetchApiJson, queryClient, useApi } from '../api.ts';
import { capitalize, formatCount, pluralize } from '../format.ts';
import { buildApiPath, type QueryParams, runApiPath } from '../urls.ts';
import type { WaitingView } from '../views.ts';
import { Callout } from './layout.tsx';

interface CancelActionProps extends WaitingView {
  instance: string;
  /** One of the operations that wait for the action's job. */
  operation: string;
  /** The action's target or digest. */
  name: string;
}

/** Cancels the requests for a queued or running action. It renders nothing if the user may cancel none of them. */
export function CancelActionButton({ instance, operation, name, requests, cancellable }: CancelActionProps): ReactNode {
  if (cancellable === 0) return null;
  const shared = `${formatCount(requests)} requests share this action.`;
  return (
    <CancelButton label="Cancel" title="Cancel this action?" path="/jobs/cancel" params={{ instance, operation }}>
      <code>{name}</code>
      <p>
        {requests === 1 && 'The action will stop, and its request will fail.'}
        {requests > 1 && cancellable === requests && `${shared} It will stop, and all of them will fail.`}
        {cancellable < requests && `${shared} Only yours will be cancelled, and it will go on for the others.`}
      </p>
    </CancelButton>
  );
}

export function CancelRunButton({ id, name }: { id: string; name: string }): ReactNode {
  return (
    <CancelButton label="Cancel" title="Cancel this run?" path={runApiPath(id, '/cancel')}>
      <code>{name}</code>
      <p>The run will end as cancelled. It can be run again from its page.</p>
    </CancelButton>
  );
}

/** Cancels a running build's unfinished actions. It renders nothing if the user may cancel none of them. */
export function CancelBuildActionsButton({ id }: { id: string }): ReactNode {
  const { data } = useApi<WaitingView>(buildApiPath(id, '/waiting'), {}, { pollInterval: () => 3000 });
  if (!data?.cancellable) return null;
  return (
    <CancelButton label="Cancel actions" title="Cancel this build's actions?" path={buildApiPath(id, '/cancel')}>
      <p>
        This cancels {pluralize(data.cancellable, 'queued or running action')}. Any that another build shares goes on
        for that build. The build tool itself is not stopped, and may request more.
      </p>
    </CancelButton>
  );
}

interface CancelButtonProps {
  label: string;
  title: string;
  /** The API route to post to once the user confirms. */
  path: string;
  params?: QueryParams;
  /** Says what will happen. */
  children: ReactNode;
}

function CancelButton({ label, title, path, params, children }: CancelButtonProps): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const { mutate, error, isPending } = useMutation({
    mutationFn: () => fetchApiJson(path, params, { method: 'POST' }),
    onSuccess() {
      dialog.current?.close();
      void queryClient.invalidateQueries();
    },
  });
  return (
    <>
      <button type="button" onClick={() => dialog.current?.showModal()}>
        <CircleSlash /> {label}
      </button>
      <dialog ref={dialog} aria-label={title} className="card padded">
        <form method="dialog" className="stack">
          <h2>{title}</h2>
          {children}
          {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
          <div className="row end">
            <button type="submit">Go back</button>
            <button type="button" className="danger" disabled={isPending} onClick={() => mutate()}>
              Yes, cancel
            </button>
          </div>
        </form>
      </dialog>
    </>
  );
}
