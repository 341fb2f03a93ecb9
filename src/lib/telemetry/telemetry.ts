import type { Logger } from './log.ts';
import { Metrics } from './metrics.ts';

/** Where a part reports. Each server has its own metrics, so several can live in one process. */
export interface Telemetry {
  readonly log: Logger;
  readonly metrics: Metrics;
}

export function createTelemetry(log: Logger): Telemetry {
  return { log, metrics: new Metrics() };
}
