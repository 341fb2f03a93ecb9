import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildPage } from '../addresses.ts';
import { duration } from '../format.ts';
import { Notice } from '../parts/layout.tsx';
import { Status } from '../parts/status.tsx';
import type { RepoView, WorkflowRunView } from '../views.ts';

export function Latest({ runs }: { runs: readonly WorkflowRunView[] }): ReactNode {
  if (runs.length === 0) return <span className="muted">No runs yet</span>;
  return (
    <div className="row loose latest">
      {runs.map(({ id, state, action }) => (
        <Link key={id} href={buildPage(id)}>
          <Status of={state} label={action} />
        </Link>
      ))}
    </div>
  );
}

export function RepoWarnings({ repo: { problems, coldActions, defaultBranch } }: { repo: RepoView }): ReactNode {
  return (
    <>
      {problems.map((problem) => (
        <Notice key={problem} tone="bad">
          {problem}
        </Notice>
      ))}
      {coldActions.length > 0 && (
        <Notice tone="warn">
          There is no snapshot of <code>{defaultBranch}</code> for {coldActions.join(', ')}, so each new branch starts
          cold. One is saved when the action runs on <code>{defaultBranch}</code>, on a runner that takes snapshots:
          give it a <code>push</code> trigger for that branch.
        </Notice>
      )}
    </>
  );
}

export function sourceOf({ pollMs }: RepoView): string {
  return pollMs > 0 ? `Polled every ${duration(pollMs)}` : 'Webhooks from GitHub';
}
