import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { usePagedApi } from '../api.ts';
import { TargetItem } from '../build/targets.tsx';
import { refreshWhileRunning } from '../build/use-build.ts';
import { Callout, Card, type Tone } from '../components/layout.tsx';
import { formatCount, pluralize } from '../format.ts';
import { buildApiPath, buildPageUrl } from '../urls.ts';
import type { BuildDetail, ResultPage, TargetView } from '../views.ts';

const MAX_TESTS_SHOWN = 6;

/** The Overview's cards of the tests that failed, and of those that passed only on retry. */
export function FailedTests({ build }: { build: BuildDetail }): ReactNode {
  return Boolean(build.failedTests || build.targets.flaky) && <TestCards build={build} />;
}

function TestCards({ build }: { build: BuildDetail }): ReactNode {
  const { data, error } = usePagedApi<ResultPage<TargetView>>(
    buildApiPath(build.id, '/targets'),
    { tests: 'ran' },
    refreshWhileRunning(build, 3000),
  );
  if (!data)
    return error && <Callout tone="warn">The failed and flaky tests could not be read: {error.message}</Callout>;
  // `data` lists the pages. Failures are sorted first and flaky tests next, so the first page may have no flaky test.
  const rows = data[0]?.rows ?? [];
  const failed = rows.filter(({ status }) => status === 'failed' || status === 'timeout');
  const flaky = rows.filter(({ status }) => status === 'flaky');
  return (
    <>
      <TestCard title="Failed tests" tone="bad" build={build} targets={failed} total={build.failedTests} />
      <TestCard title="Flaky tests" tone="warn" build={build} targets={flaky} total={build.targets.flaky ?? 0} />
    </>
  );
}

interface TestCardProps {
  title: string;
  tone: Tone;
  build: BuildDetail;
  /** The first of the `total` tests. */
  targets: readonly TargetView[];
  total: number;
}

function TestCard({ title, tone, build, targets, total }: TestCardProps): ReactNode {
  if (targets.length === 0 && total === 0) return null;
  const shown = targets.slice(0, MAX_TESTS_SHOWN);
  const allTests = buildPageUrl(build.id, { tab: 'targets', tests: true });
  return (
    <Card title={title} tone={tone} tools={<Link href={allTests}>All tests</Link>}>
      {shown.map((target, index) => (
        <TargetItem key={target.label} build={build} target={target} startsOpen={index === 0 && tone === 'bad'} />
      ))}
      {total > shown.length && (
        <footer>
          <span className="muted">
            {shown.length > 0
              ? `These are ${shown.length} of ${formatCount(total)} ${title.toLowerCase()}.`
              : 'The Targets tab lists them.'}
          </span>
          <Link href={allTests}>
            See {shown.length > 0 ? `the other ${formatCount(total - shown.length)}` : pluralize(total, 'test')}
          </Link>
        </footer>
      )}
    </Card>
  );
}
