import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Card } from '../components/layout.tsx';
import { QueryBoundary } from '../components/states.tsx';
import { ConsoleCard } from '../log/console-card.tsx';
import { FailedTests } from '../tests/failed-tests.tsx';
import { TopFindingCard } from '../timing/top-finding.tsx';
import { buildPageUrl } from '../urls.ts';
import type { BuildDetail } from '../views.ts';
import { CauseList } from './cause.tsx';
import { ErrorsCard } from './errors.tsx';
import { ExecutionLogAdvice } from './log-advice.tsx';
import { ActionCounts } from './misses.tsx';
import { NondeterminismCard } from './nondeterminism.tsx';
import { useExplanation } from './use-build.ts';

const MAX_CAUSES_SHOWN = 5;

/** Shows a build's errors, failed tests, main causes of cache misses, and log. */
export function OverviewTab({ build }: { build: BuildDetail }): ReactNode {
  const { tests } = build;
  return (
    <>
      <ErrorsCard build={build} />
      {tests > 0 && <FailedTests build={build} />}
      <TopFindingCard build={build} />
      <MainCauses build={build} />
      <ConsoleCard build={build} />
    </>
  );
}

function MainCauses({ build }: { build: BuildDetail }): ReactNode {
  const query = useExplanation(build);
  const { data } = query;
  // Until the explanation arrives, the build's requests tell whether it is likely to have anything to show.
  const hasMisses = data ? data.misses > 0 : build.counts.misses + build.counts.executions > 0;
  if (!hasMisses) return null;
  const total = data?.causes.length ?? 0;
  const link = (
    <Link href={buildPageUrl(build.id, { tab: 'misses' })}>
      {total > MAX_CAUSES_SHOWN ? 'More causes' : 'Compare builds'}
    </Link>
  );
  return (
    <>
      <NondeterminismCard explanation={data} />
      <Card title="Cache miss causes" tools={link}>
        <QueryBoundary query={query}>
          {(explanation) => (
            <>
              <div className="padded">
                <ActionCounts explanation={explanation} />
              </div>
              <ExecutionLogAdvice build={build} explanation={explanation} />
              <CauseList explanation={explanation} causes={explanation.causes.slice(0, MAX_CAUSES_SHOWN)} />
            </>
          )}
        </QueryBoundary>
      </Card>
    </>
  );
}
