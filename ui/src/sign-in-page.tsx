import { useMutation } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { Callout, PageTitle } from './components/layout.tsx';
import { capitalize } from './format.ts';
import { signIn } from './session.ts';

export function SignInPage(): ReactNode {
  const { mutate, error, isPending } = useMutation({ mutationFn: signIn });
  return (
    <form className="card padded stack sign-in" action={(form) => mutate(String(form.get('key')).trim())}>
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
