import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Callout } from '../components/layout.tsx';
import { StatusLabel } from '../components/status.tsx';
import { formatElapsed } from '../format.ts';
import { buildPageUrl } from '../urls.ts';
import type { LaneView, RepoView } from '../views.ts';

/** Shows the latest CI run of each action, which here means a job in the workflow file, at a branch's tip. */
export function LatestRuns({ lane: { latest: runs, commit } }: { lane: Omit<LaneView, 'name'> }): ReactNode {
  if (runs.length === 0)
    return <span className="muted">{commit ? `No runs at ${commit.slice(0, 8)}` : 'No runs yet'}</span>;
  return (
    <div className="row loose latest">
      {runs.map(({ id, state, action }) => (
        <Link key={id} href={buildPageUrl(id)}>
          <StatusLabel of={state} label={action} />
        </Link>
      ))}
    </div>
  );
}

/**
 * Shows the errors of a repository's background tasks, and its `coldActions`: the actions that have no snapshot (saved
 * workspace) of the default branch for a new branch to start from.
 */
export function RepoWarnings({ repo: { problems, coldActions, defaultBranch } }: { repo: RepoView }): ReactNode {
  return (
    <>
      {problems.map((problem) => (
        <Callout key={problem} tone="bad">
          {problem}
        </Callout>
      ))}
      {coldActions.length > 0 && (
        <Callout tone="warn">
          There is no snapshot of <code>{defaultBranch}</code> for {coldActions.join(', ')}, so a new branch cannot
          resume from it. To get one, give the action a <code>push</code> trigger for <code>{defaultBranch}</code>, or
          run it there by hand.
        </Callout>
      )}
    </>
  );
}

export function describeEventSource({ pollMs }: RepoView): string {
  return pollMs > 0 ? `Polled every ${formatElapsed(pollMs)}` : 'Webhooks from GitHub';
}
