import { useMutation } from '@tanstack/react-query';
import { type ReactNode, useRef, useState } from 'react';
import { fetchApiJson, queryClient } from '../api.ts';
import { Callout } from '../components/layout.tsx';
import { capitalize } from '../format.ts';
import type { QueryParams } from '../urls.ts';

interface ConfirmButtonProps {
  label: string;
  /** Says what the button acts on, for a screen reader that meets one in every row. */
  subject: string;
  title: string;
  /** The API route to post to once the user confirms. */
  path: string;
  /** Each way to confirm, with the route's parameters for it. The last is the main one. */
  choices: readonly (readonly [label: string, params: QueryParams])[];
  /** Says what will happen. It is mounted only while the dialog is open. */
  children: ReactNode;
}

export function ConfirmButton({ label, subject, title, path, choices, children }: ConfirmButtonProps): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const [isOpen, setOpen] = useState(false);
  const { mutate, reset, error, isPending } = useMutation({
    mutationFn: (params: QueryParams) => fetchApiJson(path, params, { method: 'POST' }),
    onSuccess() {
      dialog.current?.close();
      void queryClient.invalidateQueries();
    },
  });
  const open = (): void => {
    reset();
    setOpen(true);
    dialog.current?.showModal();
  };
  return (
    <>
      <button type="button" aria-label={`${label} ${subject}`} onClick={open}>
        {label}
      </button>
      <dialog ref={dialog} aria-label={title} className="card padded" onClose={() => setOpen(false)}>
        <form method="dialog" className="stack">
          <h2>{title}</h2>
          {isOpen && children}
          {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
          <div className="row end">
            <button type="submit">Cancel</button>
            {choices.map(([text, params], index) => (
              <button
                key={text}
                type="button"
                className={index === choices.length - 1 ? 'danger' : undefined}
                disabled={isPending}
                onClick={() => mutate(params)}
              >
                {text}
              </button>
            ))}
          </div>
        </form>
      </dialog>
    </>
  );
}
