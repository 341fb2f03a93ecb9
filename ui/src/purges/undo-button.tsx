import { useMutation } from '@tanstack/react-query';
import { Undo2 } from 'lucide-react';
import { type ReactNode, useRef } from 'react';
import { fetchApiJson, queryClient } from '../api.ts';
import { Callout } from '../components/layout.tsx';
import { capitalize, formatDateTime, pluralize } from '../format.ts';
import { useSession } from '../session.ts';
import type { CoveringPurge, UndoOutcome } from '../views.ts';

/** A button that undoes a purge after a confirmation. It renders nothing except for an admin. */
export function UndoPurgeButton({ purge: { id, kind, value, at, repeats } }: { purge: CoveringPurge }): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const { mutate, reset, error, isPending } = useMutation({
    mutationFn: (all: boolean) => fetchApiJson<UndoOutcome>('/purges/undo', { id, all }, { method: 'POST' }),
    onSuccess() {
      dialog.current?.close();
      void queryClient.invalidateQueries();
    },
  });
  if (useSession().data?.role !== 'admin') return null;
  // The purges of one build all cover the same results, so the server always undoes them together.
  const hasRepeats = repeats > 0 && kind !== 'invocation';
  return (
    <>
      <button type="button" onClick={() => dialog.current?.showModal()}>
        <Undo2 /> Undo
      </button>
      <dialog ref={dialog} aria-label="Undo this purge" className="card padded" onClose={reset}>
        <form method="dialog" className="stack">
          <h2>Undo this purge?</h2>
          <p>
            The cache will again serve the results{' '}
            {kind !== 'all' && (
              <>
                of <code>{value}</code>{' '}
              </>
            )}
            that were purged on {formatDateTime(at)}, if it still has them and no other purge covers them.
          </p>
          {hasRepeats && (
            <Callout tone="warn">
              It has {pluralize(repeats, 'other purge')}. Each hides the results that were written before it.
            </Callout>
          )}
          {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
          <div className="row end">
            <button type="submit">Cancel</button>
            {hasRepeats && (
              <button type="button" className="danger" disabled={isPending} onClick={() => mutate(true)}>
                Undo all {repeats + 1}
              </button>
            )}
            <button type="button" className="danger" disabled={isPending} onClick={() => mutate(false)}>
              Undo this purge
            </button>
          </div>
        </form>
      </dialog>
    </>
  );
}
