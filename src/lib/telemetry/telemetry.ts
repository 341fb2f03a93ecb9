import type { Logger } from './log.ts';
import { Metrics } from './metrics.ts';

/** The logger and metrics that a component reports to. Each server has its own, so several can run in one process. */
export interface Telemetry {
  readonly log: Logger;
  readonly metrics: Metrics;
}

export function createTelemetry(log: Logger): Telemetry {
  return { log, metrics: new Metrics() };
}
