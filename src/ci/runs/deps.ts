import type { MessageInitShape } from '@bufbuild/protobuf';
import type { Builds } from '../../builds/builds.ts';
import type { RunRow } from '../../builds/tables.ts';
import type { SchedulerPool } from '../../execution/scheduler/pool.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import type { AssignmentSchema } from '../../protocol/proto/runs.ts';

/** The secret parts of the `Assignment` that a runner receives when it starts a CI run. */
export interface IssuedSecrets
  extends Pick<MessageInitShape<typeof AssignmentSchema>, 'secrets' | 'gitLogin' | 'snapshotKey'> {
  /**
   * Names the group of runs that may share workspaces and snapshots. It replaces the owner that was recorded when the
   * run was created, because a workflow's owner changes when one of its secrets does, even while the run is queued.
   */
  readonly owner?: string;
}

/** Supplies runs with secrets, which no table stores in plain text. Workflows implement it. */
export interface SecretsProvider {
  /** Returns the secrets for an attempt that is starting. */
  issue(run: RunRow): Promise<IssuedSecrets>;
  /** Returns the values that were issued to the run, so that the server can mask them. */
  getIssuedValues(run: RunRow): Promise<string[]>;
}

/**
 * The dependencies of the server's side of CI runs. Each run is a job in the scheduler's queue, and is also stored as a
 * build with the same id, which holds its log and its outcome.
 */
export interface RunsDeps {
  readonly builds: Builds;
  /** Returns the job queue and the scheduler of an instance. It throws if this server does not serve the instance. */
  readonly pools: InstanceLookup<SchedulerPool>;
  /** The instance for BuildBuddy's API, whose requests do not name one. */
  readonly homeInstance: string;
  /** Whether the server grants access by a caller's address or headers, with no credential. */
  readonly trustsAddressOrHeaders: boolean;
  readonly secretsProvider: SecretsProvider;
  /** When this server started. */
  readonly startedAt: number;
  readonly maxTimeoutMs: number;
  /** Returns the URL to which an invocation id is appended to link to its page, or '' if there is no web UI. */
  readonly resultsUrl: () => string;
}

export function findRun({ builds }: RunsDeps, id: string): Promise<RunRow | undefined> {
  const runs = builds.deps.db.query.selectFrom('kiln_runs').selectAll();
  // PostgreSQL rejects NUL in text, and the id comes from a caller.
  return runs.where('build', '=', id.replaceAll('\0', '')).executeTakeFirst();
}

/** Returns whether this server serves `instance`. Servers with different instances may share a database. */
export function servesInstance({ pools }: RunsDeps, instance: string): boolean {
  return !(tryOrError(() => pools(instance)) instanceof KilnError);
}
