import { Registry } from 'prom-client';
import type { Logger } from './log.ts';

/** Where a part reports. Each server has its own registry, so several can live in one process. */
export interface Telemetry {
  readonly log: Logger;
  readonly metrics: Registry;
}

export function createTelemetry(log: Logger): Telemetry {
  return { log, metrics: new Registry() };
}
