import type { Clock } from '../../lib/clock.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { RunsGround } from '../runs/ground.ts';
import type { Repos } from './repos.ts';
import type { WorkflowsDb } from './tables.ts';

/** What workflows stand on. Any number of servers may share the database. */
export interface WorkflowsGround {
  readonly db: WorkflowsDb;
  readonly repos: Repos;
  readonly runs: RunsGround;
  /** Where people and GitHub reach this server's HTTP port, or nothing. */
  readonly siteUrl: () => string;
  /** Whether a caller with no credential may write an instance's results, as the code of a fork could be. */
  readonly isOpenToAll: (instance: string) => boolean;
  readonly clock: Clock;
  readonly log: Logger;
}
