import type { ReactNode } from 'react';
import { formatElapsed } from '../format.ts';

/** Every run waits a moment for its runner. A list mentions only a longer wait. */
const MIN_SHOWN_WAIT_MS = 1000;

/** Shows how long a build or a CI run has run. A run's `queuedMs` is part of its `durationMs`, and is shown apart. */
export function DurationCell({ of }: { of: { durationMs: number; queuedMs?: number } }): ReactNode {
  const { durationMs, queuedMs } = of;
  const hasRun = queuedMs !== durationMs;
  return (
    <td className={hasRun ? 'number' : 'number unlabelled'}>
      {hasRun && formatElapsed(durationMs - (queuedMs ?? 0))}
      {queuedMs !== undefined && (queuedMs >= MIN_SHOWN_WAIT_MS || !hasRun) && (
        <small className="muted clip">{formatElapsed(queuedMs)} in queue</small>
      )}
    </td>
  );
}
