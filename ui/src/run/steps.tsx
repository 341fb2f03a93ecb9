import type { ReactNode } from 'react';
import { BuildsTable } from '../builds/builds-table.tsx';
import { Badge, Card, Collapsible } from '../components/layout.tsx';
import { isQueuedOrRunning, StatusLabel } from '../components/status.tsx';
import { formatElapsed } from '../format.ts';
import { LogView } from '../log/log-view.tsx';
import type { BuildDetail, BuildView, PhaseView, RunView, SetupPhaseView, StepView } from '../views.ts';

const SETUP_TITLES: Record<SetupPhaseView['kind'], string> = {
  queue: 'Wait for a runner',
  'earlier-attempts': 'Earlier attempts',
  workspace: 'Open the workspace',
  'queue-and-workspace': 'Wait for a runner, and open the workspace',
  checkout: 'Check out',
  'bazel-setup': 'Set up Bazel',
};

/** One row of the card: a phase of the setup, or a step with its `command`. */
interface Phase extends PhaseView, Partial<Pick<StepView, 'command' | 'exitCode'>> {
  readonly title: string;
  readonly builds: readonly BuildView[];
}

/** Lists where a CI run's time went: its setup, and then its steps, each with its log and the builds that it started. */
export function StepsCard({ build, run }: { build: BuildDetail; run: RunView }): ReactNode {
  const phases = listPhases(build, run);
  // A phase has a `log`, its byte range in the run's console log, once it has started.
  const latest = phases.findLast(({ log }) => log);
  const total = (
    <span className="muted number">
      {formatElapsed(run.durationMs)} {isQueuedOrRunning(run.state) ? 'so far' : 'in all'}
    </span>
  );
  return (
    <Card title="Steps" tools={total}>
      {[...phases.entries()].map(([index, phase]) => (
        // The key changes when a phase gets a log, which remounts it so that `startsOpen` applies again. A
        // phase of the setup is remounted when it ends too, and so closes.
        <PhaseRow
          key={`${run.attempt} ${index} ${phase.command ? Boolean(phase.log) : phase.state}`}
          runId={build.id}
          sectionId={`${index} ${phase.title}`}
          phase={phase}
          startsOpen={phase === latest}
        />
      ))}
    </Card>
  );
}

function listPhases({ children }: BuildDetail, { setup, steps }: RunView): Phase[] {
  // The API's first step only sums up the setup.
  const ownSteps = steps.slice(1);
  // A build belongs to the last step that started before it. `facts.startedAt` is the time that Bazel reported, so it
  // comes from the same clock as the steps' times. `startedAt` is the fallback if Bazel reported none.
  const findStep = ({ facts, startedAt }: BuildView): StepView | undefined =>
    ownSteps.findLast((step) => step.startedAt !== undefined && step.startedAt <= (facts.startedAt ?? startedAt));
  // A build from before the first step is an earlier attempt's, or else has a clock that is a little behind.
  const owner = setup.find(({ kind }) => kind === 'earlier-attempts') ?? ownSteps[0];
  const listBuilds = (phase: PhaseView): BuildView[] =>
    children.filter((child) => (findStep(child) ?? owner) === phase);
  return [
    ...setup.map((phase) => ({ ...phase, title: SETUP_TITLES[phase.kind], builds: listBuilds(phase) })),
    ...ownSteps.map((step) => ({ ...step, title: step.command.trim().split('\n')[0] ?? '', builds: listBuilds(step) })),
  ];
}

interface PhaseRowProps {
  /** The id of the run, which is also that of the build that holds its log. */
  runId: string;
  sectionId: string;
  phase: Phase;
  startsOpen: boolean;
}

function PhaseRow({ runId, sectionId, phase, startsOpen }: PhaseRowProps): ReactNode {
  const { title, command, state, durationMs, exitCode, log, builds } = phase;
  const isMultiline = command?.trim().includes('\n');
  // Only the queue is itself queued. The phases after it have yet to start.
  const status = state === 'queued' && durationMs === undefined ? 'pending' : state;
  const summary = (
    <>
      <StatusLabel of={status} />
      <span className={`grow clip ${command ? 'mono' : ''}`}>{isMultiline ? `${title} …` : title}</span>
      {exitCode !== undefined && <Badge tone="bad">Exit code {exitCode}</Badge>}
      {durationMs !== undefined && <span className="muted number step-time">{formatElapsed(durationMs)}</span>}
    </>
  );
  if (!log && !command) return <div className="item step-line">{summary}</div>;
  return (
    <Collapsible id={sectionId} className="item step" summary={summary} startsOpen={startsOpen}>
      {(isMultiline || !log) && <pre className="padded">{command}</pre>}
      {builds.length > 0 && <BuildsTable builds={builds} />}
      {log && (
        <LogView
          label={`Output of ${title}`}
          source={{ build: runId, offset: log.start, limit: log.end - log.start }}
          opensAt="end"
        />
      )}
    </Collapsible>
  );
}
