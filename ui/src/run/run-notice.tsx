import type { ReactNode } from 'react';
import { Callout } from '../components/layout.tsx';
import { WithFlags } from '../components/with-flags.tsx';
import type { RunCancellation, RunView } from '../views.ts';
import { RunLink } from './run-link.tsx';

/** Says why a CI run is waiting, or why it was cancelled. */
export function RunNotice({ run: { state, waitsFor, cancellation, attempt } }: { run: RunView }): ReactNode {
  if (cancellation) return <Callout tone="info">{describeCancellation(cancellation)}</Callout>;
  if (state !== 'queued') return null;
  return (
    <Callout tone={waitsFor ? 'warn' : 'info'}>
      {attempt > 0 && 'Its runner failed or stopped, so this run is back in the queue. '}
      {waitsFor ? <WithFlags text={`Waiting, because ${waitsFor}.`} /> : 'Waiting for a runner to pick it up.'}
    </Callout>
  );
}

function describeCancellation(cancellation: RunCancellation): ReactNode {
  switch (cancellation.reason) {
    case 'superseded':
      return (
        <>
          Cancelled, because the newer run <RunLink id={cancellation.run} /> of the commit{' '}
          <code>{cancellation.commit.slice(0, 8)}</code> superseded it.
        </>
      );
    case 'requested':
      return `Cancelled by ${cancellation.caller}.`;
    case 'repo-removed':
      return 'Cancelled, because its repository was removed.';
  }
}
