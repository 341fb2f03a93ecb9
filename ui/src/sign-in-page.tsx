import { useMutation } from '@tanstack/react-query';
import type { FormEvent, ReactNode } from 'react';
import { Callout, PageTitle } from './components/layout.tsx';
import { capitalize } from './format.ts';
import { signIn } from './session.ts';

export function SignInPage(): ReactNode {
  const { mutate, error, isPending } = useMutation({ mutationFn: signIn });
  // React clears a form some time after its `action` has run, which could erase a key that was typed meanwhile.
  const submit = (event: FormEvent<HTMLFormElement>): void => {
    event.preventDefault();
    mutate(String(new FormData(event.currentTarget).get('key')).trim());
  };
  return (
    <form className="card padded stack sign-in" onSubmit={submit}>
      <PageTitle>Sign in</PageTitle>
      <h1>Sign in</h1>
      <label className="stack tight">
        API key or token
        <input name="key" type="password" autoComplete="current-password" required />
      </label>
      {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
      <button type="submit" className="primary" disabled={isPending}>
        Sign in
      </button>
      <p className="muted">
        An admin can create a key with <code>kiln key create</code>.
      </p>
    </form>
  );
}
