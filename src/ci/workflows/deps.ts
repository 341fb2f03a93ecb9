import type { Clock } from '../../lib/clock.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { AuditLog } from '../../transport/auth/audit-log/audit-log.ts';
import type { RunsDeps } from '../runs/deps.ts';
import type { RepoRegistry } from './repos.ts';
import type { WorkflowsDb } from './tables.ts';

/**
 * The dependencies of workflows, which start CI runs for a repository's pushes, pull requests and schedules. Any number
 * of servers may share the database.
 */
export interface WorkflowsDeps {
  readonly db: WorkflowsDb;
  readonly repos: RepoRegistry;
  readonly runs: RunsDeps;
  /** Returns the URL at which browsers and GitHub reach this server, or '' if it has no HTTP port. */
  readonly siteUrl: () => string;
  /** Returns whether a caller with no credential may write to the action cache. If so, a fork's code could too. */
  readonly allowsAnonymousWrites: (instance: string) => boolean;
  readonly auditLog: AuditLog;
  readonly clock: Clock;
  readonly log: Logger;
}
