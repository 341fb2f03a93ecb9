import { CircleCheck } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { usePagedApi } from '../api.ts';
import type { SelectOptions } from '../components/controls.tsx';
import { Badge, Bar, Callout, Card, Collapsible, DataTable, PageTitle, StatTile } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { formatCount, formatDateTime, formatElapsed, formatTimeAgo, pluralize } from '../format.ts';
import { testHistoryUrl, useParam } from '../urls.ts';
import type { FlakeKind, FlakyTest, FlakyTests } from '../views.ts';
import {
  FLAKE_LABELS,
  FlakeEvidence,
  formatCaseName,
  PendingBuilds,
  TestFilter,
  testInBuildUrl,
  useRefetchWhilePending,
} from './test-parts.tsx';

const PERIODS: SelectOptions = [
  ['1d', 'Last day'],
  ['7d', 'Last week'],
  ['30d', 'Last 30 days'],
];

/** Ranks the flaky tests by the time that they cost. */
export function FlakyTestsPage(): ReactNode {
  const [since, setSince] = useParam('since', '7d');
  const [repo, setRepo] = useParam('repo');
  const pages = usePagedApi<FlakyTests>('/tests/flaky', { since, repo });
  useRefetchWhilePending(pages);
  const first = pages.data?.[0];
  const rows = pages.data?.flatMap((page) => page.rows) ?? [];
  const repos: SelectOptions = [['', 'All'], ...(first?.repos ?? []).map((name) => [name, name] as const)];
  return (
    <>
      <PageTitle>Flaky tests</PageTitle>
      <h1>Flaky tests</h1>
      <div className="row loose">
        <TestFilter label="Period" value={since} onChange={setSince} options={PERIODS} />
        <TestFilter label="Repository" value={repo} onChange={setRepo} options={repos} />
        <PendingBuilds count={first?.pendingBuilds} />
      </div>
      <div className="stack" aria-busy={pages.isPlaceholderData}>
        <QueryBoundary query={pages}>
          {() =>
            first && (
              <>
                {first.isCut && (
                  <Callout tone="warn">
                    There are too many flaky tests to count, so the cheapest are left out. Choose a shorter period.
                  </Callout>
                )}
                {rows.length > 0 && (
                  <div className="card stats">
                    <StatTile
                      label="Flaky tests"
                      value={formatCount(first.tests)}
                      detail="counted once per configuration"
                    />
                    <StatTile
                      label="Flakes"
                      value={formatCount(first.flakes)}
                      detail="counted once per test and build"
                    />
                    <StatTile label="Time lost" value={formatElapsed(first.costMs)} detail="in failed attempts" />
                  </div>
                )}
                <Card
                  title="Costliest flaky tests"
                  tools={<span className="muted">Since {formatDateTime(first.from)}</span>}
                >
                  {rows.length === 0 && <NoFlakes />}
                  {rows.map((test, index) => (
                    <FlakyRow
                      key={`${test.label} ${test.repo} ${test.configuration.key}`}
                      test={test}
                      maxMs={rows[0]?.costMs ?? 0}
                      startsOpen={index === 0}
                    />
                  ))}
                  <LoadMore pages={pages}>
                    {pages.hasNextPage && `${formatCount(rows.length)} of ${pluralize(first.tests, 'test')}`}
                  </LoadMore>
                </Card>
              </>
            )
          }
        </QueryBoundary>
      </div>
    </>
  );
}

function NoFlakes(): ReactNode {
  return (
    <EmptyState icon={CircleCheck} title="No flakes found in this period">
      <p>
        A test is listed when it both passes and fails with the same inputs: on a retry with{' '}
        <code>--flaky_test_attempts</code>, with <code>--runs_per_test</code>, or in two builds.
      </p>
    </EmptyState>
  );
}

function FlakyRow({ test, maxMs, startsOpen }: { test: FlakyTest; maxMs: number; startsOpen: boolean }): ReactNode {
  const { label, repo, configuration, costMs, flakes, recent, evidence } = test;
  const kinds = (Object.keys(FLAKE_LABELS) as FlakeKind[]).filter((kind) => flakes[kind] > 0);
  const total = kinds.reduce((sum, kind) => sum + flakes[kind], 0);
  const facts = [
    repo,
    configuration.name,
    recent.runs > 0 && `flaked in ${formatCount(recent.flakes)} of its last ${pluralize(recent.runs, 'run')}`,
    evidence[0] && `last ${formatTimeAgo(evidence[0].at)}`,
  ];
  const summary = (
    <>
      <span className="grow">
        <span className="row">
          <strong className="mono">{label}</strong>
          {kinds.map((kind) => (
            <Badge key={kind} tone="warn">
              {FLAKE_LABELS[kind]} × {formatCount(flakes[kind])}
            </Badge>
          ))}
        </span>
        <small className="muted">{facts.filter(Boolean).join(' · ')}</small>
      </span>
      <span className="cost">
        <strong className="number">{formatElapsed(costMs)}</strong>
        <Bar length={costMs / maxMs} tone="warn" />
      </span>
    </>
  );
  return (
    <Collapsible
      id={`${label} ${repo} ${configuration.key}`}
      className="item team-cause flaky-test"
      summary={summary}
      startsOpen={startsOpen}
    >
      <div className="columns">
        <DataTable
          headings={[
            total > evidence.length ? `Latest ${evidence.length} of ${formatCount(total)} flakes` : 'Evidence',
            '>Time lost',
          ]}
        >
          {evidence.map((result) => (
            <tr key={result.build}>
              <td className="prose">
                <Link href={testInBuildUrl(result.build, label)} title={formatDateTime(result.at)}>
                  {result.isCi ? 'CI' : result.user || 'A build'}
                  {result.branch && ` on ${result.branch}`}, {formatTimeAgo(result.at)}
                </Link>
                <br />
                <small className="muted">
                  <FlakeEvidence result={result} label={label} />
                </small>
              </td>
              <td className="number">{formatElapsed(result.flake?.costMs ?? 0)}</td>
            </tr>
          ))}
        </DataTable>
        <FlakyCases test={test} total={total} />
      </div>
      <Link href={testHistoryUrl(test)}>History of this test</Link>
    </Collapsible>
  );
}

function FlakyCases({ test, total }: { test: FlakyTest; total: number }): ReactNode {
  const { cases, casesFrom } = test;
  if (cases.length === 0) return <p className="muted no-cases">No report names the cases that flaked.</p>;
  return (
    <DataTable
      headings={['Cases that flake most', casesFrom < total ? `>Of the latest ${casesFrom} flakes` : '>Flakes']}
    >
      {cases.map(({ suite, name, flakes }) => (
        <tr key={`${suite}\n${name}`}>
          <td className="prose">
            <Link href={testHistoryUrl(test, { suite, name })} className="mono">
              {formatCaseName({ suite, name })}
            </Link>
          </td>
          <td className="number">{formatCount(flakes)}</td>
        </tr>
      ))}
    </DataTable>
  );
}
