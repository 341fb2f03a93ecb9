import { useQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { fetchApiJson } from '../api.ts';
import { Badge, Callout, type Tone } from '../components/layout.tsx';
import { pluralize } from '../format.ts';
import { buildApiPath, testHistoryUrl } from '../urls.ts';
import type { BuildDetail, TargetView, TestResultView, TestSeries, TestVerdict, TestVerdicts } from '../views.ts';
import { CaseLinks, pollWhilePending, ResultLink, SameInputs } from './test-parts.tsx';

interface VerdictProps {
  build: BuildDetail;
  target: TargetView;
}

/** The server counts no more flakes than this for a verdict. */
const MAX_COUNTED_FLAKES = 100;
/** A row with several failed configurations shows the verdict that comes first here. */
const TONES: Record<TestVerdict['kind'], Tone> = {
  new: 'bad',
  unknown: 'plain',
  failing: 'info',
  flaky: 'warn',
  flaked: 'warn',
  infrastructure: 'plain',
};

function useVerdicts(
  { build, target: { label, status, isTest, failedToBuild } }: VerdictProps,
  statuses: readonly string[],
) {
  const path = buildApiPath(build.id, '/test-verdicts');
  const enabled = isTest && !failedToBuild && statuses.includes(status);
  const { data, error } = useQuery<TestVerdicts>({
    queryKey: [path, label, status, build.state],
    queryFn: ({ signal }) => fetchApiJson(path, { label }, { signal }),
    // An upgrade leaves many builds pending for a long time, so a page of failures asks only a few times.
    refetchInterval: ({ state }) => state.dataUpdateCount < 6 && pollWhilePending(state.data),
    staleTime: 10_000,
    enabled,
  });
  return enabled ? { data, error } : {};
}

/** Says in a word or two whether a test's failure is new, flaky, or on the default branch too. */
export function VerdictBadge(props: VerdictProps): ReactNode {
  const { data } = useVerdicts(props, ['failed', 'timeout']);
  const order = Object.keys(TONES);
  const verdict = data?.verdicts.toSorted((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind))[0];
  return data && verdict && <Badge tone={TONES[verdict.kind]}>{getHeadline(verdict, data)}</Badge>;
}

function getHeadline({ kind, baseline, previous, newCases }: TestVerdict, { branch }: TestVerdicts): string {
  if (kind === 'failing') {
    const headline = `${baseline?.branch === branch ? 'Already' : 'Also'} failing on ${baseline?.branch}`;
    return newCases.length > 0 ? `${headline}, with new cases` : headline;
  }
  if (kind === 'unknown') return previous ? 'Failed before' : 'No history';
  return { new: 'New failure', flaky: 'Known flaky', flaked: 'Flaked', infrastructure: 'Infrastructure failure' }[kind];
}

/** Gives the verdict on each configuration in which a test failed, with its evidence. */
export function VerdictNotes(props: VerdictProps): ReactNode {
  const { data, error } = useVerdicts(props, ['failed', 'timeout', 'flaky']);
  if (!data) return error && <Callout tone="warn">The test's history could not be read: {error.message}</Callout>;
  return data.verdicts.map((verdict) => {
    const { kind, configuration, newCases } = verdict;
    const series = { label: props.target.label, repo: data.repo, configuration };
    return (
      <div key={configuration.key} className={`verdict ${TONES[kind]}`} role="note">
        <strong>
          {getHeadline(verdict, data)}
          {data.verdicts.length > 1 && ` in ${configuration.name}`}.
        </strong>{' '}
        <MainEvidence {...{ verdict, series, context: data }} />
        {newCases.length > 0 && (
          <>
            {' '}
            New here: <CaseLinks series={series} cases={newCases.slice(0, 3)} />
            {newCases.length > 3 && ' and more'}.
          </>
        )}{' '}
        {kind !== 'flaky' && <Flakes {...{ verdict, series }} />}
      </div>
    );
  });
}

interface EvidenceProps {
  verdict: TestVerdict;
  series: TestSeries;
}

function MainEvidence({ verdict, series, context }: EvidenceProps & { context: TestVerdicts }): ReactNode {
  const { kind, ownFlake, baseline, previous } = verdict;
  const { label } = series;
  if (kind === 'infrastructure') return 'Remote execution failed, which says nothing about the test.';
  if (ownFlake?.kind === 'retry') return 'It failed, and then passed on retry.';
  if (ownFlake?.kind === 'runs') return 'It passed in some runs of this build, and failed in others.';
  if (ownFlake) {
    return (
      <>
        <SameInputs label={label} flake={ownFlake} />.
      </>
    );
  }
  const defaultBranch = context.defaultBranches.join(' or ');
  return (
    <>
      {kind === 'flaky' && <Flakes {...{ verdict, series }} />}
      {baseline ? (
        <EarlierResult result={baseline} label={label} inOtherCases={kind !== 'failing'} />
      ) : (
        `There is no earlier result on ${defaultBranch} in this configuration${kind === 'unknown' ? ' to judge by' : ''}. `
      )}
      {previous && previous.branch !== baseline?.branch && <EarlierResult result={previous} label={label} />}
      {!baseline && context.repo === '' && (
        <>
          This build names no repository, so it is compared only with others that name none. Set{' '}
          <code>--build_metadata=REPO_URL=…</code>.{' '}
        </>
      )}
    </>
  );
}

interface EarlierResultProps {
  result: TestResultView;
  label: string;
  inOtherCases?: boolean;
}

function EarlierResult({ result, label, inOtherCases }: EarlierResultProps): ReactNode {
  const { status, branch, cached, flake, onlyFlaked } = result;
  const verbs = { passed: 'passed', flaky: 'flaked', failed: 'failed', timeout: 'timed out' };
  const verb = onlyFlaked || flake?.kind === 'same-inputs' ? 'flaked' : verbs[status];
  return (
    <>
      {branch ? `On ${branch} it` : 'Before this build it'} last {verb}
      {inOtherCases && verb === 'failed' && ' in other cases'} <ResultLink result={result} label={label} />
      {cached && ', by a cached result'}.{' '}
    </>
  );
}

function Flakes({ verdict: { flakes, latestFlake }, series }: EvidenceProps): ReactNode {
  if (!latestFlake) return null;
  return (
    <>
      It flaked in{' '}
      <Link href={testHistoryUrl(series, { only: 'flakes' })}>
        {flakes >= MAX_COUNTED_FLAKES && 'at least '}
        {pluralize(flakes, 'other build')}
      </Link>{' '}
      within two weeks of this one, last <ResultLink result={latestFlake} label={series.label} />.{' '}
    </>
  );
}
