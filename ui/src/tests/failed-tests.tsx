import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { usePagedApi } from '../api.ts';
import { TargetItem } from '../build/targets.tsx';
import { refreshWhileRunning } from '../build/use-build.ts';
import { Card } from '../components/layout.tsx';
import { buildApiPath, buildPageUrl } from '../urls.ts';
import type { BuildDetail, ResultPage, TargetView } from '../views.ts';

const MAX_FAILED_TESTS_SHOWN = 6;

/** The Overview's card of failed tests. */
export function FailedTests({ build }: { build: BuildDetail }): ReactNode {
  const { data } = usePagedApi<ResultPage<TargetView>>(
    buildApiPath(build.id, '/targets'),
    { tests: true },
    refreshWhileRunning(build, 3000),
  );
  // `data` lists the pages. Failures are sorted first, so the first page is enough.
  const failed = data?.[0]?.rows.filter(({ status }) => status === 'failed' || status === 'timeout') ?? [];
  if (failed.length === 0) return null;
  return (
    <Card
      title="Failed tests"
      tone="bad"
      tools={<Link href={buildPageUrl(build.id, { tab: 'targets', tests: true })}>All tests</Link>}
    >
      {failed.slice(0, MAX_FAILED_TESTS_SHOWN).map((target, index) => (
        <TargetItem key={target.label} build={build} target={target} startsOpen={index === 0} />
      ))}
    </Card>
  );
}
