import { useMutation } from '@tanstack/react-query';
import { Plus } from 'lucide-react';
import { type FormEvent, type ReactNode, useEffect, useRef, useState } from 'react';
import { fetchApiJson, queryClient } from '../api.ts';
import { BazelLines } from '../bazel-lines.tsx';
import { Snippet } from '../components/controls.tsx';
import { Callout } from '../components/layout.tsx';
import { capitalize } from '../format.ts';
import { describeAbilities, type ROLE_ABILITIES } from '../role-abilities.ts';
import type { CreatedKeyView } from '../views.ts';

type KeyRole = keyof typeof ROLE_ABILITIES;

const ROLES: readonly KeyRole[] = ['read', 'execute', 'write', 'worker', 'admin'];
const LIFETIMES = [
  ['1d', 'In a day'],
  ['7d', 'In 7 days'],
  ['30d', 'In 30 days'],
  ['90d', 'In 90 days'],
  ['365d', 'In a year'],
  ['', 'Never'],
];

export function NewKeyButton(): ReactNode {
  const [isOpen, setOpen] = useState(false);
  return (
    <>
      <button type="button" className="primary" onClick={() => setOpen(true)}>
        <Plus /> New key
      </button>
      {isOpen && <NewKeyDialog onClose={() => setOpen(false)} />}
    </>
  );
}

/** The secret is held only by this component, so closing the dialog forgets it. */
function NewKeyDialog({ onClose }: { onClose: () => void }): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const [created, setCreated] = useState<CreatedKeyView>();
  useEffect(() => dialog.current?.showModal(), []);
  const close = (): void => dialog.current?.close();
  return (
    <dialog
      ref={dialog}
      aria-label="New key"
      className={created ? 'card padded wide' : 'card padded'}
      onClose={onClose}
    >
      {created ? <CreatedKey of={created} onDone={close} /> : <KeyForm onCreated={setCreated} onCancel={close} />}
    </dialog>
  );
}

function KeyForm({
  onCreated,
  onCancel,
}: {
  onCreated: (created: CreatedKeyView) => void;
  onCancel: () => void;
}): ReactNode {
  const [role, setRole] = useState<KeyRole>('read');
  const [scope, setScope] = useState('');
  const { mutate, error, isPending } = useMutation({
    async mutationFn(params: Record<string, string>) {
      onCreated(await fetchApiJson<CreatedKeyView>('/keys', params, { method: 'POST' }));
      void queryClient.invalidateQueries({ queryKey: ['/keys'] });
    },
  });
  const submit = (event: FormEvent<HTMLFormElement>): void => {
    event.preventDefault();
    const fields = [...new FormData(event.currentTarget)];
    mutate(Object.fromEntries(fields.map(([name, value]) => [name, String(value).trim()])));
  };
  return (
    <form className="stack" onSubmit={submit}>
      <h2>New key</h2>
      <label className="stack tight">
        Name
        <input name="name" required maxLength={100} autoComplete="off" placeholder="Who or what will use it" />
      </label>
      <div className="stack tight">
        <label htmlFor="key-role">Role</label>
        <select id="key-role" name="role" value={role} onChange={({ target }) => setRole(target.value as KeyRole)}>
          {ROLES.map((name) => (
            <option key={name}>{name}</option>
          ))}
        </select>
        <small className="muted">It may {describeAbilities(role, scope.trim())}.</small>
      </div>
      <div className="stack tight">
        <label htmlFor="key-lifetime">Expires</label>
        <select id="key-lifetime" name="lifetime" defaultValue="90d">
          {LIFETIMES.map(([value, text]) => (
            <option key={value} value={value}>
              {text}
            </option>
          ))}
        </select>
      </div>
      {role !== 'admin' && role !== 'worker' && (
        <div className="stack tight">
          <label htmlFor="key-scope">Cache scope (optional)</label>
          <input
            id="key-scope"
            name="scope"
            value={scope}
            onChange={({ target }) => setScope(target.value)}
            autoComplete="off"
            placeholder="Such as user/alice"
          />
          <small className="muted">A key with a scope reads the shared results, and writes only to its scope.</small>
        </div>
      )}
      {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
      <div className="row end">
        <button type="button" onClick={onCancel}>
          Cancel
        </button>
        <button type="submit" className="primary" disabled={isPending}>
          Create key
        </button>
      </div>
    </form>
  );
}

function CreatedKey({ of: { key, secret }, onDone }: { of: CreatedKeyView; onDone: () => void }): ReactNode {
  const heading = useRef<HTMLHeadingElement>(null);
  // The button that had the focus is gone, and a screen reader should read on from the top.
  useEffect(() => heading.current?.focus(), []);
  return (
    <div className="stack">
      <h2 ref={heading} tabIndex={-1}>
        The key {key.name} is ready
      </h2>
      <Callout tone="warn">Copy it now. Kiln stores only its hash, and cannot show it again.</Callout>
      <Snippet>{secret}</Snippet>
      {key.role === 'worker' ? (
        <p>
          Give it to <code>kiln worker</code> or <code>kiln runner</code> in the variable <code>KILN_API_KEY</code>.
        </p>
      ) : (
        <BazelLines role={key.role as KeyRole} credential={{ kind: 'key', secret }} />
      )}
      <div className="row end">
        <button type="button" className="primary" onClick={onDone}>
          Done
        </button>
      </div>
    </div>
  );
}
