import { useMutation } from '@tanstack/react-query';
import { ChevronDown, CircleUserRound, LogOut } from 'lucide-react';
import type { ReactNode } from 'react';
import { Callout, DefinitionList } from './components/layout.tsx';
import { capitalize, formatDateTime } from './format.ts';
import { signOut } from './session.ts';
import type { SessionView } from './views.ts';

const METHODS = { sso: 'single sign-on', key: 'an API key', token: 'a token' };

/** Shows who is signed in, with their session's details in a popover, and the button that signs out. */
export function UserMenu({ session }: { session: SessionView }): ReactNode {
  const { caller, role, scope, method, expiresAt } = session;
  const { mutate, reset, error, isPending } = useMutation({ mutationFn: signOut });
  return (
    <>
      <button type="button" className="user" popoverTarget="account" aria-label={`Account: ${caller}`}>
        <CircleUserRound />
        <span className="clip wide-only">{caller.replace(/^sso:/, '')}</span>
        <span className="badge plain">{role}</span>
        <ChevronDown className="wide-only" />
      </button>
      <section id="account" popover="auto" className="card dropdown" aria-label="Account">
        <header>
          <strong>{caller}</strong>
          {method && <span className="muted">Signed in with {METHODS[method]}</span>}
        </header>
        <DefinitionList
          of={[
            ['Role', role],
            ['Scope', scope],
            ['Expires', expiresAt && formatDateTime(expiresAt)],
          ]}
        />
      </section>
      <button
        type="button"
        className="icon"
        aria-label="Sign out"
        title="Sign out"
        disabled={isPending}
        onClick={() => mutate()}
      >
        <LogOut />
      </button>
      {error && (
        <div className="card dropdown">
          <Callout tone="bad">
            <strong>Sign-out failed</strong>
            <p>{capitalize(error.message)}. You may still be signed in.</p>
          </Callout>
          <footer>
            <button type="button" onClick={reset}>
              Dismiss
            </button>
            <button type="button" className="primary" onClick={() => mutate()}>
              Try again
            </button>
          </footer>
        </div>
      )}
    </>
  );
}
