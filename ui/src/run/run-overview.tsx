import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildPage, repoPage } from '../addresses.ts';
import { Errors } from '../build/overview.tsx';
import { moment, sentence } from '../format.ts';
import { Files } from '../parts/files.tsx';
import { Card, Facts, Notice } from '../parts/layout.tsx';
import { Loaded } from '../parts/states.tsx';
import type { BuildDetail, RunView } from '../views.ts';
import { Steps } from './steps.tsx';
import { useRun, useWorkflowRun } from './use-run.ts';

export function RunOverview({ build }: { build: BuildDetail }): ReactNode {
  const { failure, artifacts = [] } = build.facts;
  return (
    <Loaded query={useRun(build)}>
      {(run) => (
        <>
          {run.waitsFor && <Notice tone="warn">It waits, since {run.waitsFor}.</Notice>}
          {failure && <Errors build={build} />}
          <Steps build={build} run={run} />
          {artifacts.length > 0 && (
            <Card title="Artifacts">
              <div className="padded">
                <Files of={artifacts} />
              </div>
            </Card>
          )}
          <Circumstances build={build} run={run} />
        </>
      )}
    </Loaded>
  );
}

function Circumstances({ build, run }: { build: BuildDetail; run: RunView }): ReactNode {
  const workflow = useWorkflowRun(build);
  const { runner, attempt, isWarm, resumed, savedAt, state } = run;
  const start = resumed ? (
    <>
      Resumed the snapshot <Link href={buildPage(resumed.id)}>{resumed.id.slice(0, 8)}</Link>
      {resumed.branch && ` of ${resumed.branch}`}
    </>
  ) : (
    isWarm !== undefined && (isWarm ? 'In a recycled workspace' : 'Cold')
  );
  const saved = savedAt ? (
    <>
      <code>{build.id}</code>, {moment(savedAt)}
    </>
  ) : (
    isWarm !== undefined && state !== 'running' && 'None'
  );
  return (
    <Card title="About this run">
      <Facts
        of={[
          [
            'Repository',
            workflow?.repo ? (
              <Link key="repo" href={repoPage(workflow.repo)}>
                {workflow.repo}
              </Link>
            ) : (
              build.facts.repo || undefined
            ),
          ],
          ['Cause', workflow && sentence(workflow.cause)],
          ['Trust', workflow?.isFork && 'From a fork: it has no secrets, and cannot write results'],
          ['Runner', runner !== '' && `${runner}${attempt > 1 ? `, attempt ${attempt}` : ''}`],
          ['Start', start],
          ['Snapshot saved', saved],
        ]}
      />
    </Card>
  );
}
