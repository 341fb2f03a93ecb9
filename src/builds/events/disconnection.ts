import type { BuildRow } from '../tables.ts';
import type { BuildFacts, BuildView } from '../views.ts';

/** With either of these as its `heard_at`, a build shows as disconnected immediately. They say which side gave up. */
export const CLIENT_LEFT = 0;
export const SERVER_LEFT = 1;

/**
 * Says which side ended the stream of a disconnected build. A server that is alive notes the end of each stream, and
 * keeps renewing `heard_at` until then. So a time that has merely grown old means that the server died.
 */
export function findDisconnectedSide(
  { heard_at }: BuildRow,
  { run, command }: BuildFacts,
): BuildView['disconnectedBy'] {
  // A CI run has no stream, and a build that has not named its command may never have opened one.
  if (run) return undefined;
  if (heard_at === CLIENT_LEFT) return 'client';
  return heard_at === SERVER_LEFT || command !== undefined ? 'server' : undefined;
}
