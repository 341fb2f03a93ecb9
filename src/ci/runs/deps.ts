import type { MessageInitShape } from '@bufbuild/protobuf';
import type { Builds } from '../../builds/builds.ts';
import type { RunRow } from '../../builds/tables.ts';
import type { SchedulerPool } from '../../execution/scheduler/pool.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import type { AssignmentSchema } from '../../protocol/proto/runs.ts';

export interface IssuedSecrets
  extends Pick<MessageInitShape<typeof AssignmentSchema>, 'secrets' | 'gitLogin' | 'snapshotKey'> {
  /** In place of its starter's, which was chosen before the run waited in the queue. */
  readonly owner?: string;
}

/** What some runs are given that no table holds in the clear. */
export interface SecretsProvider {
  /** For an attempt that begins. */
  issue(run: RunRow): Promise<IssuedSecrets>;
  /** The values of the secrets that it was issued. */
  getIssuedValues(run: RunRow): Promise<string[]>;
}

/** What the server's side of runs stands on. A run is a job in a pool, and a build in the archive. */
export interface RunsDeps {
  readonly builds: Builds;
  readonly pools: InstanceLookup<SchedulerPool>;
  /** For the API that names no instance. */
  readonly homeInstance: string;
  /** Whether a call with no credential gains by where it comes from, or by what it says of itself. */
  readonly trustsAddressOrHeaders: boolean;
  readonly secretsProvider: SecretsProvider;
  /** Of this server. */
  readonly startedAt: number;
  readonly maxTimeoutMs: number;
  /** What an invocation's id is added to for its page, or nothing. */
  readonly resultsUrl: () => string;
}

export function findRun({ builds }: RunsDeps, id: string): Promise<RunRow | undefined> {
  const runs = builds.deps.db.query.selectFrom('kiln_runs').selectAll();
  return runs.where('build', '=', id.replaceAll('\0', '')).executeTakeFirst();
}

/** Servers with different instances may share the builds' database. */
export function servesInstance({ pools }: RunsDeps, instance: string): boolean {
  return !(tryOrError(() => pools(instance)) instanceof KilnError);
}
