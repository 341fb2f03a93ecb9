import type { ReactNode } from 'react';
import { BuildsTable } from '../builds/builds-table.tsx';
import { Card, Collapsible } from '../components/layout.tsx';
import { StatusLabel } from '../components/status.tsx';
import { formatElapsed } from '../format.ts';
import { LogView } from '../log/log-view.tsx';
import { buildApiPath } from '../urls.ts';
import type { BuildDetail, BuildView, RunView, StepView } from '../views.ts';

export function StepsCard({ build, run: { steps, attempt } }: { build: BuildDetail; run: RunView }): ReactNode {
  const latest = steps.findLastIndex(({ log }) => log);
  /** A build and the steps have their times from one machine, the runner's. */
  const findStepIndex = ({ facts, startedAt }: BuildView): number =>
    Math.max(
      0,
      steps.findLastIndex((step) => step.startedAt !== undefined && step.startedAt <= (facts.startedAt ?? startedAt)),
    );
  return (
    <Card title="Steps">
      {[...steps.entries()].map(([index, step]) => (
        // A step opens when its turn comes, and then stays as the reader leaves it.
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
  id: string;
  step: StepView;
  builds: readonly BuildView[];
  startsOpen: boolean;
}

function Step({ id, step: { command, state, durationMs, log }, builds, startsOpen }: StepProps): ReactNode {
  const [title = '', ...more] = command.trim().split('\n');
  const summary = (
    <>
      <StatusLabel of={state} />
      <span className={`grow clip ${command ? 'mono' : ''}`}>
        {command ? `${title}${more.length > 0 ? ' …' : ''}` : 'Set up the workspace'}
      </span>
      {durationMs !== undefined && <span className="muted number">{formatElapsed(durationMs)}</span>}
    </>
  );
  return (
    <Collapsible className="item step" summary={summary} startsOpen={startsOpen}>
      {(more.length > 0 || !log) && command && <pre className="padded">{command}</pre>}
      {builds.length > 0 && <BuildsTable builds={builds} />}
      {log && (
        <LogView
          label={`Output of ${title || 'the set-up'}`}
          source={{ path: buildApiPath(id, '/log'), start: log.start, size: log.end }}
        />
      )}
    </Collapsible>
  );
}
