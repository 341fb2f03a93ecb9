import type { ReactNode } from 'react';
import { BuildsTable } from '../builds/builds-table.tsx';
import { Card, Collapsible } from '../components/layout.tsx';
import { StatusLabel } from '../components/status.tsx';
import { formatElapsed } from '../format.ts';
import { LogView } from '../log/log-view.tsx';
import type { BuildDetail, BuildView, RunView, StepView } from '../views.ts';

/** Lists a CI run's steps, each with its part of the log and the builds that it started. */
export function StepsCard({ build, run: { steps, attempt } }: { build: BuildDetail; run: RunView }): ReactNode {
  // A step has a `log`, its byte range in the run's console log, once it has started.
  const latest = steps.findLastIndex(({ log }) => log);
  // A build belongs to the last step that started before it. `facts.startedAt` is the time that Bazel reported, so it
  // comes from the same clock as the steps' times. `startedAt` is the fallback if Bazel reported none.
  const findStepIndex = ({ facts, startedAt }: BuildView): number =>
    Math.max(
      0,
      steps.findLastIndex((step) => step.startedAt !== undefined && step.startedAt <= (facts.startedAt ?? startedAt)),
    );
  return (
    <Card title="Steps">
      {[...steps.entries()].map(([index, step]) => (
        // The key changes when a step gets a log, which remounts the step so that `startsOpen` applies again. The
        // latest step starts open, unless it is step 0, the workspace's setup, and has succeeded.
        <Step
          key={`${attempt} ${index} ${Boolean(step.log)}`}
          id={build.id}
          step={step}
          builds={build.children.filter((child) => findStepIndex(child) === index)}
          startsOpen={index === latest && (index > 0 || step.state !== 'succeeded')}
        />
      ))}
    </Card>
  );
}

interface StepProps {
  /** The id of the run, which is also that of the build that holds its log. */
  id: string;
  step: StepView;
  builds: readonly BuildView[];
  startsOpen: boolean;
}

function Step({ id, step: { command, state, durationMs, log }, builds, startsOpen }: StepProps): ReactNode {
  const [title = '', ...otherLines] = command.trim().split('\n');
  const isMultiline = otherLines.length > 0;
  const heading = isMultiline ? `${title} …` : title;
  const summary = (
    <>
      <StatusLabel of={state} />
      <span className={`grow clip ${command ? 'mono' : ''}`}>{command ? heading : 'Set up the workspace'}</span>
      {durationMs !== undefined && <span className="muted number">{formatElapsed(durationMs)}</span>}
    </>
  );
  return (
    <Collapsible className="item step" summary={summary} startsOpen={startsOpen}>
      {(isMultiline || !log) && command && <pre className="padded">{command}</pre>}
      {builds.length > 0 && <BuildsTable builds={builds} />}
      {log && (
        <LogView
          label={`Output of ${title || 'workspace setup'}`}
          source={{ build: id, offset: log.start, limit: log.end - log.start }}
          opensAt="end"
        />
      )}
    </Collapsible>
  );
}
