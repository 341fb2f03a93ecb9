import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { ErrorsCard } from '../build/errors.tsx';
import { FileLines } from '../components/files.tsx';
import { Callout, Card, DefinitionList } from '../components/layout.tsx';
import { QueryBoundary } from '../components/states.tsx';
import { capitalize, formatDateTime } from '../format.ts';
import { buildPageUrl, repoPageUrl } from '../urls.ts';
import type { BuildDetail, RunView } from '../views.ts';
import { StepsCard } from './steps.tsx';
import { useRun, useWorkflowRun } from './use-run.ts';

/** Shows a CI run. The server stores a run as a build, so `build` has its log, errors and artifacts. */
export function RunOverview({ build }: { build: BuildDetail }): ReactNode {
  const { failure, artifacts = [] } = build.facts;
  return (
    <QueryBoundary query={useRun(build)}>
      {(run) => (
        <>
          {run.waitsFor && <Callout tone="warn">Waiting, because {run.waitsFor}.</Callout>}
          {failure && <ErrorsCard build={build} />}
          <StepsCard build={build} run={run} />
          {artifacts.length > 0 && (
            <Card title="Artifacts">
              <div className="padded">
                <FileLines of={artifacts} />
              </div>
            </Card>
          )}
          <AboutRun build={build} run={run} />
        </>
      )}
    </QueryBoundary>
  );
}

function AboutRun({ build, run }: { build: BuildDetail; run: RunView }): ReactNode {
  const workflow = useWorkflowRun(build);
  // A run starts warm by resuming a snapshot (a saved workspace) or by recycling an earlier run's directory. `isWarm`
  // is undefined until a runner has opened a workspace. A snapshot's id is the id of the run that saved it.
  const { runner, attempt, isWarm, resumed, savedAt, state } = run;
  const start = resumed ? (
    <>
      {resumed.isLive ? 'In the live workspace of run' : 'Resumed the snapshot'}{' '}
      <Link href={buildPageUrl(resumed.id)}>{resumed.id.slice(0, 8)}</Link>
      {resumed.branch && ` of ${resumed.branch}`}
    </>
  ) : (
    isWarm !== undefined && (isWarm ? 'In a recycled workspace' : 'Cold')
  );
  const saved = savedAt ? (
    <>
      <code>{build.id}</code>, {formatDateTime(savedAt)}
    </>
  ) : (
    isWarm !== undefined && state !== 'running' && 'None'
  );
  // DefinitionList leaves out each row whose value is false or undefined.
  return (
    <Card title="About this run">
      <DefinitionList
        of={[
          [
            'Repository',
            workflow?.repo ? (
              <Link key="repo" href={repoPageUrl(workflow.repo)}>
                {workflow.repo}
              </Link>
            ) : (
              build.facts.repo || undefined
            ),
          ],
          ['Trigger', workflow && capitalize(workflow.cause)],
          ['Trust', workflow?.isFork && 'From a fork, so it gets no secrets and cannot write to the action cache'],
          ['Runner', runner !== '' && `${runner}${attempt > 1 ? `, attempt ${attempt}` : ''}`],
          ['Start', start],
          ['Snapshot saved', saved],
        ]}
      />
    </Card>
  );
}
