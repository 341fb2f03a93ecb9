import { setImmediate } from 'node:timers/promises';

const TURN_MS = 5;
let turnStart = performance.now();

/**
 * The worker links, stats and unlinks with synchronous calls, which for thousands of small steps are several times
 * faster than a trip to the thread pool each. Awaited between steps, this keeps its other slots and its session alive.
 */
export async function pace(): Promise<void> {
  if (performance.now() - turnStart < TURN_MS) return;
  await setImmediate();
  turnStart = performance.now();
}
