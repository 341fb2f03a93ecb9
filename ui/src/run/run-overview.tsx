import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { ErrorsCard } from '../build/errors.tsx';
import { FileLines } from '../components/files.tsx';
import { Card, DefinitionList } from '../components/layout.tsx';
import { QueryBoundary } from '../components/states.tsx';
import { isQueuedOrRunning } from '../components/status.tsx';
import { capitalize, formatDateTime } from '../format.ts';
import { repoPageUrl } from '../urls.ts';
import type { BuildDetail, RunView } from '../views.ts';
import { ResumeCard } from './resume-card.tsx';
import { RunLink } from './run-link.tsx';
import { RunNotice } from './run-notice.tsx';
import { StepsCard } from './steps.tsx';
import { useRun, useWorkflowRun } from './use-run.ts';

/** Shows a CI run. The server stores a run as a build, so `build` has its log, errors and artifacts. */
export function RunOverview({ build }: { build: BuildDetail }): ReactNode {
  const { failure, artifacts = [] } = build.facts;
  return (
    <QueryBoundary query={useRun(build)}>
      {(run) => (
        <>
          <RunNotice run={run} />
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
          {run.savedAt && <ResumeCard build={build} />}
        </>
      )}
    </QueryBoundary>
  );
}

function AboutRun({ build, run }: { build: BuildDetail; run: RunView }): ReactNode {
  const workflow = useWorkflowRun(build);
  const { runner, attempt, rerunOf, setup } = run;
  // A run that went back to the queue has no runner or workspace until another runner begins it.
  const hasRunner = runner !== '' && setup.some(({ kind, log }) => kind.endsWith('workspace') && log);
  const repo = workflow?.repo ? <Link href={repoPageUrl(workflow.repo)}>{workflow.repo}</Link> : build.facts.repo;
  // DefinitionList leaves out each row whose value is false or undefined.
  const rows: [string, ReactNode][] = [
    ['Repository', repo || 'None'],
    ['Trigger', workflow && capitalize(workflow.cause)],
    ['Repeats', rerunOf && <RunLink key="original" id={rerunOf} />],
    ['Trust', workflow?.isFork && 'From a fork, so it gets no secrets and cannot write to the action cache'],
    ['Runner', hasRunner && `${runner}${attempt > 1 ? `, attempt ${attempt}` : ''}`],
    ['Start', hasRunner && describeStart(run)],
    ['Snapshot saved', hasRunner && describeSave(build, run)],
  ];
  return (
    <Card title="About this run">
      <DefinitionList of={rows} />
    </Card>
  );
}

/** A run starts warm in a container or a VM that an earlier run left, or else in an earlier run's directory. */
function describeStart({ isWarm, resumed }: RunView): ReactNode {
  // `isWarm` is undefined until the runner has opened a workspace.
  if (!resumed) return isWarm !== undefined && (isWarm ? 'In a recycled workspace' : 'Cold');
  // A snapshot's id is the id of the run that saved it.
  return (
    <>
      {resumed.isLive ? 'In the live workspace of run' : 'Resumed the snapshot'} <RunLink id={resumed.id} />
      {resumed.branch && ` of ${resumed.branch}`}
    </>
  );
}

function describeSave({ id }: BuildDetail, { savedAt, takesSnapshots, state }: RunView): ReactNode {
  if (savedAt) {
    return (
      <>
        <code>{id}</code>, {formatDateTime(savedAt)}
      </>
    );
  }
  if (takesSnapshots === false) return 'None, because its runner recycles directories instead';
  if (isQueuedOrRunning(state)) return false;
  // The save follows the run's end, and the server hears of it only if it is made and succeeds.
  return state === 'cancelled' ? 'None' : "None so far. A save follows the run's end, if its save policy asks for one.";
}
