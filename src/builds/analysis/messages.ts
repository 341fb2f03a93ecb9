import type { DatabaseLog } from '../../lib/db/database.ts';
import type { DatabaseLocation } from '../../lib/db/location.ts';
import type { BuildLimits } from '../deps.ts';
import type { StorageMethods } from './storage-calls.ts';

/* The calls between an `AnalysisThread` and the thread itself. */

export interface AnalysisSetup {
  readonly location: DatabaseLocation;
  readonly limits: BuildLimits;
}

export interface AnalysisRequest {
  readonly id: number;
  readonly name: string;
  readonly input: unknown;
  /** The time by the server's clock. */
  readonly now: number;
}

export type AnalysisThreadMethods = {
  /** This has no reply. If it fails, so does each job. */
  open(setup: AnalysisSetup): void;
  run(request: AnalysisRequest, signal: AbortSignal): Promise<unknown>;
  close(): Promise<void>;
};

/** The analysis thread calls these on the serving thread. */
export type AnalysisCallbacks = StorageMethods & {
  /** Tells whether the caller of a job may see an instance. */
  canSee(question: { job: number; instance: string }): boolean;
  readLiveLog(request: { job: number; offset: number }): Promise<Uint8Array>;
  /** This has no reply. */
  log(entry: { level: keyof DatabaseLog; message: string }): void;
};
