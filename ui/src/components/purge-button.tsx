import { useMutation } from '@tanstack/react-query';
import { Trash2 } from 'lucide-react';
import { type ReactNode, useRef } from 'react';
import { fetchApiJson, queryClient } from '../api.ts';
import { capitalize } from '../format.ts';
import { useSession } from '../session.ts';
import type { Purge, PurgeKind } from '../views.ts';
import { Callout } from './layout.tsx';

const LABELS: Record<PurgeKind, [button: string, what: string]> = {
  entry: ['Purge this result', 'the cached result of the action'],
  invocation: ["Purge this build's results", 'every result written by the build'],
  caller: ["Purge this caller's results", 'every result written so far by'],
};

/** A button that purges (stops serving) cached results after a confirmation. It renders nothing except for an admin. */
export function PurgeButton({ kind, value }: Pick<Purge, 'kind' | 'value'>): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const { mutate, error, isPending, isSuccess } = useMutation({
    mutationFn: () => fetchApiJson<Purge>('/purges', { kind, value }, { method: 'POST' }),
    onSuccess() {
      dialog.current?.close();
      void queryClient.invalidateQueries();
    },
  });
  if (useSession().data?.role !== 'admin') return null;
  const [label, what] = LABELS[kind];
  return (
    <>
      <button type="button" disabled={isSuccess} onClick={() => dialog.current?.showModal()}>
        <Trash2 /> {isSuccess ? 'Purged' : label}
      </button>
      <dialog ref={dialog} aria-label={label} className="card padded">
        <form method="dialog" className="stack">
          <h2>{label}?</h2>
          <p>
            The cache will stop serving {what} <code>{value}</code>. Builds will run those actions again. This cannot be
            undone.
          </p>
          {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
          <div className="row end">
            <button type="submit">Cancel</button>
            <button type="button" className="danger" disabled={isPending} onClick={() => mutate()}>
              Purge
            </button>
          </div>
        </form>
      </dialog>
    </>
  );
}
