import {
  CircleCheck,
  CircleDashed,
  CircleDot,
  CircleSlash,
  CircleX,
  Clock,
  LoaderCircle,
  type LucideIcon,
  TriangleAlert,
  Unplug,
} from 'lucide-react';
import type { ReactNode } from 'react';
import { sentence } from '../format.ts';
import type { BuildState, TargetStatus } from '../views.ts';
import type { Tone } from './layout.tsx';

const LOOKS: Record<BuildState | TargetStatus, [LucideIcon, Tone]> = {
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
  pending: [CircleDashed, 'plain'],
};

/** A shape and a word as well as a colour. */
export function Status({ of }: { of: BuildState | TargetStatus }): ReactNode {
  const [Icon, tone] = LOOKS[of];
  return (
    <span className={`status ${tone}`}>
      <Icon className={of === 'running' ? 'spin' : undefined} />
      {sentence(of)}
    </span>
  );
}
