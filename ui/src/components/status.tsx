import {
  CircleCheck,
  CircleDashed,
  CircleDot,
  CircleSlash,
  CircleX,
  Clock,
  Hammer,
  LoaderCircle,
  type LucideIcon,
  TriangleAlert,
  Unplug,
} from 'lucide-react';
import type { ReactNode } from 'react';
import { capitalize } from '../format.ts';
import type { BuildState, RunState, TargetStatus, TargetView } from '../views.ts';
import type { Tone } from './layout.tsx';

type State = BuildState | RunState | TargetStatus;

const APPEARANCE: Record<State, [LucideIcon, Tone]> = {
  succeeded: [CircleCheck, 'good'],
  passed: [CircleCheck, 'good'],
  built: [CircleCheck, 'good'],
  failed: [CircleX, 'bad'],
  timeout: [Clock, 'bad'],
  flaky: [TriangleAlert, 'warn'],
  disconnected: [Unplug, 'warn'],
  running: [LoaderCircle, 'info'],
  cancelled: [CircleSlash, 'plain'],
  skipped: [CircleSlash, 'plain'],
  ended: [CircleDot, 'plain'],
  queued: [CircleDashed, 'plain'],
  pending: [CircleDashed, 'plain'],
};

export function isQueuedOrRunning(state: State): boolean {
  return state === 'queued' || state === 'running';
}

/** Shows a target's status. A test that failed to build did not fail as a test, so it is named apart. */
export function TargetStatusLabel({ of: { status, failedToBuild } }: { of: TargetView }): ReactNode {
  if (!failedToBuild) return <StatusLabel of={status} />;
  return (
    <span className="status bad unbuilt">
      <Hammer />
      Failed to build
    </span>
  );
}

/**
 * Shows a state as an icon and a word, so that it does not rely on colour alone. A `label` replaces the word, which
 * then appears only in the tooltip and to screen readers.
 */
export function StatusLabel({ of, label }: { of: State; label?: string }): ReactNode {
  const [Icon, tone] = APPEARANCE[of];
  return (
    <span className={`status ${tone}`} title={label && capitalize(of)}>
      <Icon className={of === 'running' ? 'spin' : undefined} aria-label={label && of} />
      {label ? <span className="clip">{label}</span> : capitalize(of)}
    </span>
  );
}
