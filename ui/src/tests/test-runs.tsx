import { type ReactNode, useState } from 'react';
import { Link } from 'wouter';
import { usePagedApi } from '../api.ts';
import { Select } from '../components/controls.tsx';
import { FileLines } from '../components/files.tsx';
import { Badge, Callout, Collapsible } from '../components/layout.tsx';
import { QueryBoundary } from '../components/states.tsx';
import { StatusLabel } from '../components/status.tsx';
import { capitalize, formatElapsed } from '../format.ts';
import { BlobLog } from '../log/log-view.tsx';
import { buildApiPath, testHistoryUrl } from '../urls.ts';
import type { BuildDetail, TargetView, TestCasesPage, TestRun } from '../views.ts';
import { type CaseFilter, TestCases } from './test-cases.tsx';
import { formatAttempt } from './test-parts.tsx';
import { VerdictNotes } from './verdict.tsx';

interface TestRunsProps {
  build: BuildDetail;
  target: TargetView;
  runs: TestRun[];
}

const NO_FILTER: CaseFilter = { attempt: '', search: '' };

/** Shows a test target's result: what its history says of a failure, its cases, and each attempt's log and files. */
export function TestRuns({ build, target, runs: allRuns }: TestRunsProps): ReactNode {
  const { label, status } = target;
  const [configuration, setConfiguration] = useState('');
  const [filter, setFilter] = useState(NO_FILTER);
  const pages = usePagedApi<TestCasesPage>(
    buildApiPath(build.id, '/test-cases'),
    { label, configuration, ...filter },
    { version: [status, allRuns.length] },
  );
  const first = pages.data?.[0];
  const series = first && { label, repo: first.repo, configuration: first.configuration };
  const ids = first?.configurations.find(({ key }) => key === first.configuration.key)?.ids;
  const runs = allRuns
    .filter((run) => ids?.includes(run.configuration ?? '') ?? true)
    .sort((a, b) => a.run - b.run || a.shard - b.shard || a.attempt - b.attempt);
  const featuredRun = runs.find((run) => run.status !== 'passed') ?? runs[0];
  const chooseConfiguration = (key: string): void => {
    setConfiguration(key);
    setFilter(NO_FILTER);
  };
  return (
    <>
      <VerdictNotes build={build} target={target} />
      {runs.some((run) => run.cached && run.status === 'flaky') && (
        <Callout tone="plain">
          Bazel reused a result that passed on retry in an earlier build. The failed attempts are in the test's history.
        </Callout>
      )}
      <QueryBoundary query={pages}>
        {() =>
          first &&
          series && (
            <>
              <div className="row loose">
                {first.configurations.length > 1 ? (
                  <Select
                    label="Configuration"
                    value={first.configuration.key}
                    onChange={chooseConfiguration}
                    options={first.configurations.map(({ key, name }) => [key, name])}
                  />
                ) : (
                  <span className="muted">
                    Configuration <code>{first.configuration.name}</code>
                  </span>
                )}
                <Link href={testHistoryUrl(series)}>History of this test</Link>
              </div>
              <TestCases {...{ pages, first, series, runs, filter, setFilter }} />
            </>
          )
        }
      </QueryBoundary>
      {[...runs.entries()].map(([index, run]) =>
        runs.length === 1 ? (
          <RunContents key={index} run={run} />
        ) : (
          <Collapsible
            key={`${run.configuration} ${index}`}
            summary={<RunSummary run={run} runs={runs} />}
            startsOpen={run === featuredRun}
          >
            <RunContents run={run} />
          </Collapsible>
        ),
      )}
    </>
  );
}

function RunSummary({ run, runs }: { run: TestRun; runs: readonly TestRun[] }): ReactNode {
  return (
    <>
      <StatusLabel of={run.status} />
      <span className="muted">
        {capitalize(formatAttempt(run, runs))} · {formatElapsed(run.durationMs)}
      </span>
      {run.cached && <Badge tone="good">Cached</Badge>}
      {run.fault === 'infrastructure' && <Badge>Infrastructure failure</Badge>}
    </>
  );
}

function RunContents({ run: { files } }: { run: TestRun }): ReactNode {
  const log = files.find(({ name }) => name === 'test.log');
  return (
    <>
      {log && <BlobLog file={log} />}
      <div>
        <FileLines of={files} />
      </div>
    </>
  );
}
