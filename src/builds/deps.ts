import type { Clock } from '../lib/clock.ts';
import type { Telemetry } from '../lib/telemetry/telemetry.ts';
import type { TreeLimits } from '../protocol/tree.ts';
import type { RequestJournal } from './requests/journals.ts';
import type { BuildsDb } from './tables.ts';

/** config/limits.ts says what each is for. */
export interface BuildLimits extends TreeLimits {
  readonly buildEventSize: number;
  readonly buildRetention: number;
  readonly keptBuilds: number;
  readonly buildRequests: number;
  readonly requestBuffer: number;
  readonly logSize: number;
  readonly filterSize: number;
}

/** What every part that keeps or reads builds stands on. */
export interface BuildsDeps {
  readonly db: BuildsDb;
  readonly journal: RequestJournal;
  readonly limits: BuildLimits;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  readonly stopping: AbortSignal;
}
