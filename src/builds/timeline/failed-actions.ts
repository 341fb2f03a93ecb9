import type { ActionExecuted } from '../../protocol/proto/bazel-events.ts';
import { toEpochMs } from '../events/facts.ts';
import { toStorableText } from '../tables.ts';

/** What an `action` event says of a failure. It is stored as a `failed-action` item, so its names must not change. */
export interface FailedAction {
  readonly label: string;
  readonly mnemonic: string;
  /** These times are by the client's clock. The start is 0 if the event gives none, as before Bazel 7. */
  readonly startedAt: number;
  readonly endedAt: number;
}

/** `reportedAt` is the time of the event. */
export function toFailedAction(label: string, action: ActionExecuted, reportedAt: number): FailedAction {
  const startedAt = toEpochMs(action.startTime, 0n);
  const endedAt = toEpochMs(action.endTime, 0n);
  // Bazel 9 gives the start again as the end. It reports a failure at once, though, so the event's time will do.
  return {
    label,
    mnemonic: toStorableText(action.type),
    startedAt,
    endedAt: endedAt > startedAt ? endedAt : reportedAt,
  };
}
