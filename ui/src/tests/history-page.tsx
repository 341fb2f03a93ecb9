import { History } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link, useLocation } from 'wouter';
import { type PagedQuery, usePagedApi } from '../api.ts';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { Card, PageTitle, StatTile } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { formatCount, formatPercent, pluralize } from '../format.ts';
import { testHistoryUrl, useParam } from '../urls.ts';
import type { TestCaseName, TestHistory, TestSeries } from '../views.ts';
import { HistoryRows, HistoryStrip } from './history-rows.tsx';
import { formatCaseName, PendingBuilds, TestFilter, useRefetchWhilePending } from './test-parts.tsx';

const KINDS: SelectOptions = [
  ['', 'All results'],
  ['flakes', 'Flakes'],
];

/** Shows the results of a test target, or of one of its cases, across builds. */
export function TestHistoryPage(): ReactNode {
  const [label] = useParam('label');
  const [repo] = useParam('repo');
  const [configuration] = useParam('configuration');
  const [suite] = useParam('suite');
  const [name] = useParam('name');
  const [branch, setBranch] = useParam('branch');
  const [only, setOnly] = useParam('only');
  const pages = usePagedApi<TestHistory>('/tests/history', { label, repo, configuration, suite, name, branch, only });
  useRefetchWhilePending(pages);
  const first = pages.data?.[0];
  const testCase = name === '' ? undefined : { suite, name };
  const title = testCase ? formatCaseName(testCase) : label || 'Test history';
  const branches: SelectOptions = [['', 'All'], ...(first?.branches ?? []).map((each) => [each, each] as const)];
  return (
    <>
      <PageTitle>{title}</PageTitle>
      <div>
        <p className="muted">
          <Link href="/tests">Tests</Link> /{' '}
          {testCase && first?.series ? <Link href={testHistoryUrl(first.series)}>{label}</Link> : 'History'}
        </p>
        <h1>{title}</h1>
      </div>
      <QueryBoundary query={pages}>
        {() =>
          first && (
            <>
              <div className="row loose">
                <SeriesMenu history={first} testCase={testCase} />
                {first.series && <TestFilter label="Branch" value={branch} onChange={setBranch} options={branches} />}
                {first.series && <TestFilter label="Show" value={only} onChange={setOnly} options={KINDS} />}
                <PendingBuilds count={first.pendingBuilds} />
              </div>
              <div className="stack" aria-busy={pages.isPlaceholderData}>
                {first.series && !testCase && <RecentRuns history={first} />}
                <Results pages={pages} series={first.series} />
              </div>
            </>
          )
        }
      </QueryBoundary>
    </>
  );
}

/** Chooses among the repositories and configurations in which the test has results. */
function SeriesMenu({ history, testCase }: { history: TestHistory; testCase?: TestCaseName }): ReactNode {
  const [, navigate] = useLocation();
  const { series, choices, hasMoreChoices } = history;
  const getValue = ({ repo, configuration }: TestSeries): string => `${configuration.key} ${repo}`;
  const byValue = new Map([...choices, ...(series ? [series] : [])].map((each) => [getValue(each), each]));
  if (byValue.size === 0) return null;
  const options: SelectOptions = [...byValue].map(([value, { repo, configuration }]) => [
    value,
    `${repo || 'No repository'} · ${configuration.name}`,
  ]);
  const choose = (value: string): void => {
    const chosen = byValue.get(value);
    if (chosen) navigate(testHistoryUrl(chosen, { ...testCase }), { replace: true });
  };
  return (
    <span className="series-menu">
      <Select
        label="Configuration"
        value={series ? getValue(series) : ''}
        onChange={choose}
        options={series ? options : [['', 'Choose another'], ...options]}
      />
      {hasMoreChoices && <small className="muted"> There are more. Open one from a build's page.</small>}
    </span>
  );
}

function RecentRuns({ history: { recent } }: { history: TestHistory }): ReactNode {
  const { runs, failed, flakes } = recent;
  const passed = runs - failed - flakes;
  return (
    <div className="card stats">
      <StatTile label="Latest runs" value={formatCount(runs)} detail="on all branches" />
      <StatTile label="Passed" value={formatCount(passed)} detail={formatPercent(passed, runs)} />
      <StatTile label="Failed" value={formatCount(failed)} detail={formatPercent(failed, runs)} />
      <StatTile label="Flaked" value={formatCount(flakes)} detail={formatPercent(flakes, runs)} />
    </div>
  );
}

function Results({ pages, series }: { pages: PagedQuery<TestHistory>; series: TestSeries | undefined }): ReactNode {
  const rows = pages.data?.flatMap((page) => page.rows) ?? [];
  return (
    <Card
      title="Results"
      tools={rows.length > 0 && <span className="muted">{pluralize(rows.length, 'build')}, newest first</span>}
    >
      {series && rows.length > 0 ? (
        <>
          <HistoryStrip rows={rows} label={series.label} />
          <HistoryRows rows={rows} series={series} />
        </>
      ) : (
        <EmptyState icon={History} title={series ? 'No matching results' : 'No runs of this test are recorded here'}>
          {!series && <p>A run is recorded a few seconds after its build ends, and is kept as long as the build.</p>}
        </EmptyState>
      )}
      <LoadMore pages={pages}>
        <small>A cached result is not a run. It is listed only where it changes what is known of its branch.</small>
      </LoadMore>
    </Card>
  );
}
