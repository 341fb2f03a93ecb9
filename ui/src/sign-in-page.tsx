import { useMutation } from '@tanstack/react-query';
import { LogIn } from 'lucide-react';
import { type FormEvent, type ReactNode, useState } from 'react';
import { Link, useLocation } from 'wouter';
import { Callout, PageTitle, type Tone } from './components/layout.tsx';
import { QueryBoundary } from './components/states.tsx';
import { capitalize } from './format.ts';
import { getHeldKey } from './held-key.ts';
import logo from './logo.svg';
import { getReturnPath, signInWithKey, signInWithProvider, useSignInView } from './session.ts';
import { withParams } from './urls.ts';
import type { SignInNotice, SignInView } from './views.ts';

const NOTICE_STYLES: Record<SignInNotice['kind'], { tone: Tone; title?: string }> = {
  'signed-out': { tone: 'info' },
  ended: { tone: 'warn', title: 'You were signed out' },
  failed: { tone: 'bad', title: 'Sign-in failed' },
  unchecked: { tone: 'warn', title: 'The sign-in provider is unavailable' },
};

/** Takes the place of any page that needs a sign-in, so the address stays as it is. */
export function SignInPage(): ReactNode {
  return (
    <>
      <PageTitle>Sign in</PageTitle>
      <QueryBoundary query={useSignInView()}>{(view) => <SignInCard view={view} />}</QueryBoundary>
    </>
  );
}

function SignInCard({ view: { provider, takesKeys, notice } }: { view: SignInView }): ReactNode {
  const { mutate, error, isPending, isIdle } = useMutation({ mutationFn: (signIn: () => Promise<void>) => signIn() });
  // React clears a form some time after its `action` has run, which could erase a key that was typed meanwhile.
  const submit = (event: FormEvent<HTMLFormElement>): void => {
    event.preventDefault();
    const key = String(new FormData(event.currentTarget).get('key')).trim();
    mutate(() => signInWithKey(key));
  };
  return (
    <div className="card stack sign-in">
      <div className="heading">
        <img src={logo} alt="" width={36} height={36} />
        <h1>Sign in</h1>
      </div>
      {notice && isIdle && <NoticeCallout notice={notice} />}
      {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
      {provider && (
        <button type="button" className="primary" disabled={isPending} onClick={() => mutate(signInWithProvider)}>
          <LogIn /> <span className="clip">Continue with {provider}</span>
        </button>
      )}
      {provider && (notice?.kind === 'failed' || notice?.kind === 'signed-out') && (
        <button
          type="button"
          className="other-account"
          disabled={isPending}
          onClick={() => mutate(() => signInWithProvider({ asksAccount: true }))}
        >
          Use another account
        </button>
      )}
      {provider && takesKeys && <p className="divider">or</p>}
      {takesKeys && (
        <form className="stack" onSubmit={submit}>
          <label className="stack tight">
            API key or token
            <input name="key" type="password" autoComplete="current-password" required />
          </label>
          <button type="submit" className={provider ? undefined : 'primary'} disabled={isPending}>
            Sign in
          </button>
          {!provider && (
            <p className="muted">
              An admin can create a key with <code>kiln key create</code>.
            </p>
          )}
        </form>
      )}
      {!provider && !takesKeys && <p className="muted">This server has no sign-in for browsers.</p>}
    </div>
  );
}

function NoticeCallout({
  notice: { kind, text },
  children,
}: {
  notice: SignInNotice;
  children?: ReactNode;
}): ReactNode {
  const { tone, title } = NOTICE_STYLES[kind];
  return (
    <Callout tone={tone}>
      {title && <strong>{title}</strong>}
      <p>
        {capitalize(text)}
        {/[.!?…]$/.test(text) ? '' : '.'} {children}
      </p>
    </Callout>
  );
}

/** Tells a user whose session has ended why, on a server that goes on showing them its pages as an anonymous caller. */
export function SignedOutNotice(): ReactNode {
  const notice = useSignInView().data?.notice;
  const [path] = useLocation();
  // The notice stays until the user moves on to another page.
  const [firstPath] = useState(path);
  if (notice?.kind !== 'ended' || path !== firstPath || path === '/sign-in') return null;
  return (
    <NoticeCallout notice={notice}>
      <SignInLink>Sign in again</SignInLink>
    </NoticeCallout>
  );
}

/** Tells a user that the server stored no session for them, if that is so. */
export function HeldKeyNotice(): ReactNode {
  const held = getHeldKey();
  if (!held) return null;
  return (
    <Callout tone="warn">
      <strong>Signed in for this tab only</strong>
      <p>
        {capitalize(held.problem).replace(/\.$/, '')}. The server stored no session, so reloading signs you out, and you
        can neither download files nor approve a login.
      </p>
    </Callout>
  );
}

/** Links to the sign-in page, which leads back to this one. */
export function SignInLink({ children }: { children: ReactNode }): ReactNode {
  const [, navigate] = useLocation();
  const getUrl = (): string => withParams('/sign-in', { next: getReturnPath() === '/' ? '' : getReturnPath() });
  return (
    <Link
      href={getUrl()}
      onClick={(event) => {
        // The query or the fragment may have changed since the link was rendered.
        event.preventDefault();
        navigate(getUrl());
      }}
    >
      {children}
    </Link>
  );
}
