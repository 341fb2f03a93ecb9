import { useMutation } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { sentence } from './format.ts';
import { Notice, Title } from './parts/layout.tsx';
import { signIn } from './session.ts';

export function SignInPage(): ReactNode {
  const { mutate, error, isPending } = useMutation({ mutationFn: signIn });
  return (
    <form className="card padded stack sign-in" action={(form) => mutate(String(form.get('key')).trim())}>
      <Title>Sign in</Title>
      <h1>Sign in</h1>
      <label className="stack tight">
        API key or token
        <input name="key" type="password" autoComplete="current-password" required />
      </label>
      {error && <Notice tone="bad">{sentence(error.message)}</Notice>}
      <button type="submit" className="primary" disabled={isPending}>
        Sign in
      </button>
      <p className="muted">
        An admin makes a key with <code>kiln key create</code>.
      </p>
    </form>
  );
}
