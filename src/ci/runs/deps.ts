import type { MessageInitShape } from '@bufbuild/protobuf';
import type { Builds } from '../../builds/builds.ts';
import type { RunRow } from '../../builds/tables.ts';
import type { SchedulerPool } from '../../execution/scheduler/pool.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import type { AssignmentSchema } from '../../protocol/proto/runs.ts';

/** The secret parts of a runner's assignment. */
export interface IssuedSecrets
  extends Pick<MessageInitShape<typeof AssignmentSchema>, 'secrets' | 'gitLogin' | 'snapshotKey'> {
  /** The current workspace owner. It replaces the initiator's, which may have gone stale while the run was queued. */
  readonly owner?: string;
}

/** Supplies runs with secrets, which no table stores in plain text. Workflows implement it. */
export interface SecretsProvider {
  /** Returns the secrets for an attempt that is starting. */
  issue(run: RunRow): Promise<IssuedSecrets>;
  /** Returns the values that were issued to the run, so that the server can mask them. */
  getIssuedValues(run: RunRow): Promise<string[]>;
}

/** The dependencies of the server's side of runs. A run is both a job in a scheduler pool and a build with its id. */
export interface RunsDeps {
  readonly builds: Builds;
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
