import { type ReactNode, useEffect } from 'react';
import { Link } from 'wouter';
import type { PagedQuery } from '../api.ts';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { StatusLabel } from '../components/status.tsx';
import { shortenBuildId } from '../explanation-text.ts';
import { formatCount, formatDateTime, formatTimeAgo, pluralize } from '../format.ts';
import { buildPageUrl, testHistoryUrl } from '../urls.ts';
import type { FlakeKind, TestAttemptId, TestCaseName, TestCaseStatus, TestResultView, TestSeries } from '../views.ts';

/* The words and small parts that the pages about tests share. */

export const FLAKE_LABELS: Record<FlakeKind, string> = {
  retry: 'Passed on retry',
  runs: 'Passed in other runs',
  'same-inputs': 'Passed with the same inputs',
};
const PENDING_POLL_MS = 3000;

/** Returns how soon to ask again about a history that lacks some finished builds. */
export function pollWhilePending(last: { pendingBuilds: number } | undefined): number | false {
  return last !== undefined && last.pendingBuilds > 0 && PENDING_POLL_MS;
}

/** Refetches a list while it lacks some finished builds, unless the user has read past its first page. */
export function useRefetchWhilePending({ data, dataUpdatedAt, refetch }: PagedQuery<{ pendingBuilds: number }>): void {
  const delay = data?.length === 1 && pollWhilePending(data[0]);
  useEffect(() => {
    if (delay === false) return undefined;
    const timer = setTimeout(refetch, dataUpdatedAt + delay - Date.now());
    return () => clearTimeout(timer);
  }, [delay, dataUpdatedAt, refetch]);
}

export function CaseStatusLabel({ of, label }: { of: TestCaseStatus | 'timeout'; label?: string }): ReactNode {
  return of === 'disabled' ? (
    <StatusLabel of="skipped" label={label ?? 'Disabled'} />
  ) : (
    <StatusLabel of={of} label={label} />
  );
}

export function PendingBuilds({ count = 0 }: { count: number | undefined }): ReactNode {
  return count > 0 && <small className="muted">Some finished builds are not counted yet.</small>;
}

export function formatCaseName({ suite, name }: TestCaseName): string {
  return suite === '' || suite === name ? name : `${suite}.${name}`;
}

/** Names an attempt by those of its numbers in which the test's attempts differ. */
export function formatAttempt(id: Partial<TestAttemptId>, all: readonly Partial<TestAttemptId>[]): string {
  const parts = (['run', 'shard', 'attempt'] as const).filter((part) =>
    all.some((other) => other[part] !== all[0]?.[part]),
  );
  return (parts.length > 0 ? parts : (['attempt'] as const)).map((part) => `${part} ${id[part]}`).join(', ');
}

export function testInBuildUrl(build: string, label: string): string {
  return buildPageUrl(build, { tab: 'targets', tests: true, target: label });
}

/** Links to a test's result in a build, by the build's commit if it has one. */
export function ResultLink({ result, label }: { result: TestResultView; label: string }): ReactNode {
  const { build, commit, at, isCi, user } = result;
  return (
    <>
      <Link href={testInBuildUrl(build, label)} title={formatDateTime(at)}>
        {commit ? 'at ' : 'in build '}
        <code>{commit ? commit.slice(0, 8) : shortenBuildId(build)}</code>
      </Link>{' '}
      ({isCi ? 'CI' : user || 'a developer'}, {formatTimeAgo(at)})
    </>
  );
}

/** Says what proves that a result was a flake. */
export function FlakeEvidence({ result, label }: { result: TestResultView; label: string }): ReactNode {
  const { flake, attempts, failedAttempts } = result;
  if (!flake) return null;
  const share = `${formatCount(failedAttempts)} of ${pluralize(attempts, 'attempt')} failed`;
  if (flake.kind !== 'same-inputs') return `${FLAKE_LABELS[flake.kind]}: ${share}`;
  return <SameInputs {...{ label, flake }} />;
}

interface SameInputsProps {
  label: string;
  flake: NonNullable<TestResultView['flake']>;
}

export function SameInputs({ label, flake: { passedIn = '', action = '' } }: SameInputsProps): ReactNode {
  return (
    <>
      Passed with the same inputs (action <code title={action}>{action.slice(0, 8)}</code>) in build{' '}
      <Link href={testInBuildUrl(passedIn, label)}>
        <code>{shortenBuildId(passedIn)}</code>
      </Link>
    </>
  );
}

interface CaseLinksProps {
  series: TestSeries;
  cases: readonly TestCaseName[];
  /** The number of cases, if `cases` has only the first of them. */
  total?: number;
}

const MAX_CASE_LINKS = 3;

/** Links to the histories of the first few cases. */
export function CaseLinks({ series, cases, total = cases.length }: CaseLinksProps): ReactNode {
  const shown = cases.slice(0, MAX_CASE_LINKS);
  return (
    <>
      {shown.map(({ suite, name }, index) => (
        <span key={`${suite}\n${name}`}>
          {index > 0 && ', '}
          <Link href={testHistoryUrl(series, { suite, name })} className="mono" title={formatCaseName({ suite, name })}>
            {name}
          </Link>
        </span>
      ))}
      {total > shown.length && ` and ${formatCount(total - shown.length)} more`}
    </>
  );
}

/** A menu that also offers its value if the URL gave another. */
export function TestFilter({ options, ...props }: Parameters<typeof Select>[0]): ReactNode {
  const { value } = props;
  const all: SelectOptions = options.some(([option]) => option === value) ? options : [...options, [value, value]];
  return all.length > 1 && <Select {...props} options={all} />;
}
