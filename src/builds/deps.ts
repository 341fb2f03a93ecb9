import type { Clock } from '../lib/clock.ts';
import type { Telemetry } from '../lib/telemetry/telemetry.ts';
import type { TreeLimits } from '../protocol/tree.ts';
import type { RequestJournal } from './requests/journals.ts';
import type { BuildsDb } from './tables.ts';

/** The limits that apply to builds. app/config/limits.ts describes each one. */
export interface BuildLimits extends TreeLimits {
  readonly buildEventSize: number;
  readonly executionLogSize: number;
  readonly testReportSize: number;
  readonly profileSize: number;
  readonly buildRetention: number;
  readonly keptBuilds: number;
  readonly trendRetention: number;
  readonly trendNames: number;
  readonly buildRequests: number;
  readonly requestBuffer: number;
  readonly analysisMemory: number;
  readonly logSize: number;
  readonly filterSize: number;
}

/** The dependencies of all code that stores or reads builds. */
export interface BuildsDeps {
  readonly db: BuildsDb;
  /** Holds the cache requests of builds until they are compacted into the database. */
  readonly journal: RequestJournal;
  readonly limits: BuildLimits;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  /** This signal aborts when the server begins to shut down. */
  readonly stopping: AbortSignal;
}
