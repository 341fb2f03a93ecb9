import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Badge, Collapsible, type Tone } from '../components/layout.tsx';
import { shortenBuildId } from '../explanation-text.ts';
import { formatDateTime, formatElapsed, formatTimeAgo, pluralize } from '../format.ts';
import type { TestHistoryRow, TestSeries } from '../views.ts';
import { CaseMessage } from './test-cases.tsx';
import { CaseLinks, CaseStatusLabel, FlakeEvidence, testInBuildUrl } from './test-parts.tsx';

const MAX_BARS = 120;
/** The shortest bar of the strip is this percentage of its height. */
const MIN_BAR_HEIGHT = 12;
const UNKNOWN_CASE_TEXTS = {
  absent: 'The report does not have this case',
  unknown: 'No report of this case could be read',
};

/** Returns the result of the row's case or, in a target's history, of the target. */
function getResult(row: TestHistoryRow) {
  const { status, durationMs } = row.case ?? row;
  const isFailure = status === 'failed' || status === 'timeout';
  const isFlake =
    status === 'flaky' || (isFailure && (row.flake?.kind === 'same-inputs' || (!row.case && row.onlyFlaked)));
  let tone: Tone = status === 'passed' && !row.cached ? 'good' : 'plain';
  if (isFailure || isFlake) tone = isFlake ? 'warn' : 'bad';
  return { status, durationMs, isFlake, tone };
}

/** Draws each result as a bar, oldest first, whose height is its duration. The list below it has the same links. */
export function HistoryStrip({ rows, label }: { rows: readonly TestHistoryRow[]; label: string }): ReactNode {
  const bars = rows.slice(0, MAX_BARS).map((row) => ({ row, ...getResult(row) }));
  const longest = Math.max(...bars.map(({ durationMs }) => durationMs));
  return (
    <div className="history-strip" aria-hidden>
      <div>
        {bars.toReversed().map(({ row, status, durationMs, tone }) => (
          <Link
            key={row.build}
            href={testInBuildUrl(row.build, label)}
            tabIndex={-1}
            className={tone}
            title={`${row.cached ? 'cached' : `${status} in ${formatElapsed(durationMs)}`}, ${formatDateTime(row.at)}`}
            style={{ height: `${Math.max(MIN_BAR_HEIGHT, (100 * durationMs) / (longest || 1))}%` }}
          />
        ))}
      </div>
      <small className="muted">Oldest to newest. Height is duration, up to {formatElapsed(longest)}.</small>
    </div>
  );
}

export function HistoryRows({ rows, series }: { rows: readonly TestHistoryRow[]; series: TestSeries }): ReactNode {
  return (
    <ul className="history">
      {rows.map((row) => {
        const { build, at, branch, commit, user, isCi, cached } = row;
        const { status, durationMs, isFlake } = getResult(row);
        return (
          <li key={build}>
            {status === 'absent' || status === 'unknown' ? (
              <span className="muted">No result</span>
            ) : (
              <CaseStatusLabel of={status} />
            )}
            <div className="stack tight">
              <span className="row">
                <Link href={testInBuildUrl(build, series.label)} className="mono">
                  {commit ? commit.slice(0, 8) : `build ${shortenBuildId(build)}`}
                </Link>
                {branch && <span>{branch}</span>}
                <span className="muted" title={formatDateTime(at)}>
                  {[isCi ? 'CI' : user, formatTimeAgo(at)].filter(Boolean).join(' · ')}
                </span>
                {cached && <Badge>Cached</Badge>}
                {isFlake && status !== 'flaky' && <Badge tone="warn">Flake</Badge>}
                {row.filter && <code className="muted">--test_filter={row.filter}</code>}
              </span>
              {row.flake && (isFlake || !row.case) && (
                <small className="muted">
                  <FlakeEvidence result={row} label={series.label} />
                </small>
              )}
              {row.case ? <CaseNote row={row} result={row.case} /> : <FailedCases row={row} series={series} />}
            </div>
            <span className="number">
              {!cached && status !== 'absent' && status !== 'unknown' && formatElapsed(durationMs)}
            </span>
          </li>
        );
      })}
    </ul>
  );
}

function FailedCases({
  row: { cases, failedCases, flakyCases },
  series,
}: {
  row: TestHistoryRow;
  series: TestSeries;
}): ReactNode {
  const total = (cases?.failed ?? 0) + (cases?.flaky ?? 0);
  if (!cases || total === 0) return null;
  return (
    <small className="muted">
      {total} of {pluralize(total + cases.passed + cases.skipped, 'case')} failed:{' '}
      <CaseLinks series={series} cases={[...failedCases, ...flakyCases]} total={total} />
    </small>
  );
}

function CaseNote({ row, result }: { row: TestHistoryRow; result: NonNullable<TestHistoryRow['case']> }): ReactNode {
  const { status, message } = result;
  if (row.cached) return <small className="muted">The target's cached result: {row.status}</small>;
  if (status === 'absent' || status === 'unknown')
    return (
      <small className="muted">
        {UNKNOWN_CASE_TEXTS[status]}. The target's result: {row.status}
      </small>
    );
  return (
    message && (
      <Collapsible id={row.build} summary={<small className="clip mono">{message.summary}</small>}>
        <CaseMessage text={message.detail} />
      </Collapsible>
    )
  );
}
