import type { ReactNode } from 'react';
import { FileLines } from '../components/files.tsx';
import { Collapsible } from '../components/layout.tsx';
import { StatusLabel } from '../components/status.tsx';
import { formatElapsed } from '../format.ts';
import { BlobLog } from '../log/log-view.tsx';
import type { BuildDetail, TargetView, TestRun } from '../views.ts';

interface TestRunsProps {
  build: BuildDetail;
  target: TargetView;
  runs: TestRun[];
}

/** Shows each attempt of a test target, with its log and its files. */
export function TestRuns({ runs }: TestRunsProps): ReactNode {
  const featuredRun = runs.find((run) => run.status !== 'passed') ?? runs[0];
  return [...runs.entries()].map(([index, run]) =>
    runs.length === 1 ? (
      <RunContents key={index} run={run} />
    ) : (
      <Collapsible key={index} summary={<RunSummary run={run} />} startsOpen={run === featuredRun}>
        <RunContents run={run} />
      </Collapsible>
    ),
  );
}

function RunSummary({ run: { status, run, shard, attempt, durationMs } }: { run: TestRun }): ReactNode {
  return (
    <>
      <StatusLabel of={status} />
      <span className="muted">
        Run {run}, shard {shard}, attempt {attempt} · {formatElapsed(durationMs)}
      </span>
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
