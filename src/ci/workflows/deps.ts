import type { Clock } from '../../lib/clock.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { RunsDeps } from '../runs/deps.ts';
import type { RepoRegistry } from './repos.ts';
import type { WorkflowsDb } from './tables.ts';

/** What workflows stand on. Any number of servers may share the database. */
export interface WorkflowsDeps {
  readonly db: WorkflowsDb;
  readonly repos: RepoRegistry;
  readonly runs: RunsDeps;
  /** Where people and GitHub reach this server's HTTP port, or nothing. */
  readonly siteUrl: () => string;
  /** Whether a caller with no credential may write an instance's results, as the code of a fork could be. */
  readonly allowsAnonymousWrites: (instance: string) => boolean;
  readonly clock: Clock;
  readonly log: Logger;
}
