import { useMutation } from '@tanstack/react-query';
import { Trash2 } from 'lucide-react';
import { type ReactNode, type RefObject, useRef, useState } from 'react';
import { fetchApiJson, queryClient } from '../api.ts';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { Callout } from '../components/layout.tsx';
import { capitalize } from '../format.ts';
import { useSession } from '../session.ts';
import type { Purge, PurgeKind } from '../views.ts';

/** Only `kiln purge all` and a restore purge every result. */
type ButtonKind = Exclude<PurgeKind, 'all'>;
type PurgeRequest = { kind: ButtonKind; value: string; instance?: string };

const LABELS: Record<ButtonKind, { button: string; what: string; field: string }> = {
  entry: {
    button: 'Purge this result',
    what: 'the cached result of the action',
    field: 'Action digest, as HASH/SIZE',
  },
  invocation: {
    button: "Purge this build's results",
    what: 'every result written by the build',
    field: 'Build id or link',
  },
  caller: {
    button: "Purge this caller's results",
    what: 'every result written so far by',
    field: 'Caller, such as key:old-ci',
  },
  scope: {
    button: "Purge this scope's results",
    what: 'every result written so far to the cache scope',
    field: 'Cache scope, such as user/ana',
  },
};

const KINDS: SelectOptions = [
  ['invocation', "A build's results"],
  ['caller', "A caller's results"],
  ['scope', "A cache scope's results"],
  ['entry', "One action's result"],
];

/** A button that purges (stops serving) cached results after a confirmation. It renders nothing except for an admin. */
export function PurgeButton(request: PurgeRequest): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  if (useSession().data?.role !== 'admin') return null;
  const { button } = LABELS[request.kind];
  return (
    <>
      <button type="button" onClick={() => dialog.current?.showModal()}>
        <Trash2 /> {button}
      </button>
      <PurgeDialog dialog={dialog} title={button} request={request} />
    </>
  );
}

/** A button that asks what to purge. */
export function NewPurgeButton(): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const [kind, setKind] = useState<ButtonKind>('invocation');
  const [value, setValue] = useState('');
  const open = (): void => {
    setValue('');
    dialog.current?.showModal();
  };
  return (
    <>
      <button type="button" onClick={open}>
        <Trash2 /> New purge
      </button>
      <PurgeDialog dialog={dialog} title="Purge results" request={{ kind, value: value.trim() }}>
        <Select label="Purge" value={kind} onChange={(chosen) => setKind(chosen as ButtonKind)} options={KINDS} />
        <input
          aria-label={LABELS[kind].field}
          placeholder={LABELS[kind].field}
          maxLength={512}
          value={value}
          onChange={(event) => setValue(event.target.value)}
        />
      </PurgeDialog>
    </>
  );
}

interface PurgeDialogProps {
  dialog: RefObject<HTMLDialogElement | null>;
  title: string;
  request: PurgeRequest;
  children?: ReactNode;
}

function PurgeDialog({ dialog, title, request, children }: PurgeDialogProps): ReactNode {
  const { mutate, reset, error, isPending } = useMutation({
    mutationFn: () => fetchApiJson<Purge>('/purges', request, { method: 'POST' }),
    onSuccess() {
      dialog.current?.close();
      void queryClient.invalidateQueries();
    },
  });
  return (
    <dialog ref={dialog} aria-label={title} className="card padded" onClose={reset}>
      <form
        className="stack"
        onSubmit={(event) => {
          event.preventDefault();
          mutate();
        }}
      >
        <h2>{title}?</h2>
        {children}
        {request.value && (
          <p>
            The cache will stop serving {LABELS[request.kind].what} <code>{request.value}</code>. Builds will run those
            actions again. An admin can undo this.
          </p>
        )}
        {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
        <div className="row end">
          <button type="button" onClick={() => dialog.current?.close()}>
            Cancel
          </button>
          <button type="submit" className="danger" disabled={isPending || !request.value}>
            Purge
          </button>
        </div>
      </form>
    </dialog>
  );
}
