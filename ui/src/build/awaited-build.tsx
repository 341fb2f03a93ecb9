import { Hourglass } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { PageTitle } from '../components/layout.tsx';
import { EmptyState } from '../components/states.tsx';
import { capitalize } from '../format.ts';

/** Stands in for a build that the server does not have. Bazel prints a build's link before it sends the first event. */
export function AwaitedBuild({ reason }: { reason: string }): ReactNode {
  return (
    <div className="card" role="status">
      <PageTitle>Waiting for a build</PageTitle>
      <EmptyState icon={Hourglass} title="Waiting for this build">
        <p>{capitalize(reason)}.</p>
        <p>This page will show it as soon as it starts.</p>
        <Link href="/">Go to builds</Link>
      </EmptyState>
    </div>
  );
}
