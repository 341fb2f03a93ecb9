import { useMutation } from '@tanstack/react-query';
import { CircleCheck, CircleSlash, Clock, SquareTerminal } from 'lucide-react';
import type { ReactNode } from 'react';
import { fetchApiJson, queryClient, useApi } from './api.ts';
import { Badge, Callout, DefinitionList, PageTitle } from './components/layout.tsx';
import { EmptyState, QueryBoundary } from './components/states.tsx';
import { capitalize } from './format.ts';
import { describeAbilities } from './role-abilities.ts';
import { useParam } from './urls.ts';
import type { LoginRequestView, SessionView } from './views.ts';

const ENDINGS = {
  approved: [CircleCheck, 'The login is approved', 'You can close this page, and go back to your terminal.'],
  denied: [CircleSlash, 'The login is denied', 'That machine was given no access.'],
  expired: [Clock, 'This request has expired', 'Run kiln login again for a new one.'],
} as const;

/** The page on which a signed-in user approves the request of a `kiln login`. */
export function LoginPage({ session }: { session: SessionView }): ReactNode {
  const [request] = useParam('request');
  return (
    <div className="card stack login">
      <PageTitle>Approve a login</PageTitle>
      <h1>Approve a login</h1>
      {request ? (
        <LoginRequest request={request} session={session} />
      ) : (
        <EmptyState icon={SquareTerminal} title="Start in a terminal">
          <p>
            Run <code>kiln login {location.origin}</code>, and open the address that it shows.
          </p>
        </EmptyState>
      )}
    </div>
  );
}

function LoginRequest({ request, session }: { request: string; session: SessionView }): ReactNode {
  const query = useApi<LoginRequestView>('/login/request', { request });
  return (
    <QueryBoundary query={query}>
      {(view) => {
        if (view.state === 'pending') return <Decision request={request} view={view} session={session} />;
        const [icon, title, text] = ENDINGS[view.state];
        return (
          <div role="status">
            <EmptyState icon={icon} title={title}>
              {text}
            </EmptyState>
          </div>
        );
      }}
    </QueryBoundary>
  );
}

interface DecisionProps {
  request: string;
  view: LoginRequestView;
  session: SessionView;
}

function Decision({ request, view, session: { caller, role, scope } }: DecisionProps): ReactNode {
  const { mutate, error, isPending } = useMutation({
    mutationFn: (decision: 'approve' | 'deny') => fetchApiJson(`/login/${decision}`, { request }, { method: 'POST' }),
    onSettled: () => queryClient.invalidateQueries({ queryKey: ['/login/request'] }),
  });
  const abilities = describeAbilities(role, scope);
  return (
    <>
      <p>
        Approve this only if you have just run <code>kiln login</code> yourself, and your terminal shows this code.
      </p>
      <div className="login-code">{view.code}</div>
      <DefinitionList
        of={[
          ['Machine', view.machine],
          ['Address', view.address],
          ['Acts as', caller],
          [
            'Role',
            <Badge key="role" tone={role === 'admin' ? 'warn' : 'plain'}>
              {role}
            </Badge>,
          ],
          ['Cache scope', scope || false],
        ]}
      />
      {abilities && <p className="muted">That machine will be able to {abilities}, in your name.</p>}
      {!view.isSameAddress && (
        <Callout tone="warn">
          The request came from another address than this browser's. That is expected over SSH. If someone sent you this
          link, deny it.
        </Callout>
      )}
      {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
      <div className="row end">
        <button type="button" disabled={isPending} onClick={() => mutate('deny')}>
          Deny
        </button>
        <button type="button" className="primary" disabled={isPending} onClick={() => mutate('approve')}>
          Approve
        </button>
      </div>
    </>
  );
}
