import type { KilnError } from '../../lib/errors.ts';
import type { RunReport } from './limits/resource-monitor.ts';

/** How a command ended. If there is an error, the action's result must not be cached. */
export interface CommandExit extends RunReport {
  readonly exitCode: number;
  readonly error?: KilnError;
}
