import { fromBinary, type MessageInitShape } from '@bufbuild/protobuf';
import { findBuild } from '../../builds/build-queries.ts';
import { endHeldOutput } from '../../builds/events/held-output.ts';
import { type RunRow, toStorableText } from '../../builds/tables.ts';
import { WorkerPlatform } from '../../execution/scheduler/matching.ts';
import type { Job } from '../../execution/scheduler/tables.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatSize } from '../../lib/units.ts';
import { formatDigest } from '../../protocol/digest.ts';
import { PublishBuildToolEventStreamRequestSchema } from '../../protocol/proto/build-events.ts';
import { ActionSchema, ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import { type RunLease, Runners, type RunSpec, RunSpecSchema, type SnapshotSchema } from '../../protocol/proto/runs.ts';
import { parseDigestText, parseInstanceName } from '../../protocol/resource-name.ts';
import { encodeMessage } from '../../protocol/wire/codec.ts';
import { roleGrants } from '../../transport/auth/roles.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import { HAS_CONTAINERS, parseRunSettings } from '../run-settings.ts';
import { getBranchLookupOrder, getRunBranches } from '../snapshots/policy.ts';
import { getRunPublisher } from './completion.ts';
import { createRunCredential, findRunByCredential } from './credentials.ts';
import { findRun, type RunsDeps } from './deps.ts';
import { addStepToProgress, createProgress } from './progress.ts';
import { recordAttemptStart } from './queue-time.ts';
import { decodeRunIdentity } from './run-identity.ts';
import { computeWorkspaceKeys } from './specs.ts';

/** The event stream for the lines that the server adds to a run's log. Attempts are numbered from 1. */
const SERVER_LOG_STREAM = 0;

/** Creates the service through which a runner gets a leased CI run's spec, and reports its log, steps and snapshot. */
export function createRunnersService(deps: RunsDeps): RpcService {
  const buildsDeps = deps.builds.deps;
  const updateRun = ({ build }: RunRow, columns: Partial<RunRow>): Promise<unknown> =>
    buildsDeps.db.transaction(({ query }) =>
      query.updateTable('kiln_runs').set(columns).where('build', '=', build).execute(),
    );

  /** Stores console output as an event of the build that has the run's id. Each attempt has its own event stream. */
  const appendToLog = (
    { build: id }: RunRow,
    attempt: number,
    sequence: number,
    value: Uint8Array,
  ): Promise<unknown> => {
    const request = encodeMessage(PublishBuildToolEventStreamRequestSchema, {
      orderedBuildEvent: {
        streamId: { buildId: id, invocationId: id, component: attempt },
        sequenceNumber: BigInt(sequence),
        event: { event: { case: 'consoleOutput', value: { output: { case: 'binaryOutput', value } } } },
      },
    });
    const publisher = { identity: getRunPublisher(id), caller: '' };
    return deps.builds.thread.ingestEvents({ requests: [request], publisher });
  };

  /** Returns the length of the run's log, after storing the output that redaction was holding back. */
  const measureLog = async ({ build }: RunRow): Promise<number> => {
    const canSeeAnyInstance = (): boolean => true;
    await endHeldOutput(buildsDeps, build);
    return (await findBuild(buildsDeps, build, canSeeAnyInstance)).console_bytes;
  };

  return defineService(Runners, {
    async beginRun(lease) {
      const { run, job } = await getLeasedRun(deps, lease);
      const spec = fromBinary(RunSpecSchema, run.spec);
      if (spec.disableRetry && job.attempts > 1)
        throw new KilnError(
          Code.FAILED_PRECONDITION,
          "the run's runner failed or was stopped, and retries are disabled for this run",
        );
      const { secret, hashed } = createRunCredential(run);
      // `issued` holds the attempt's secrets. `owner`, if set, names the group of runs that trust each other.
      const { owner, ...issued } = await deps.secretsProvider.issue(run);
      // Runs with the same `key` share workspaces, and those with the same `scope` may resume each other's snapshots.
      // The key and the scope depend on the owner, which for a workflow's run may have changed since it was recorded.
      const { key, scope } = owner === undefined ? run : computeWorkspaceKeys(spec, owner);
      const { role, scope: cacheScope } = decodeRunIdentity(run);
      const progress = createProgress(run, {
        at: buildsDeps.clock.now(),
        logBytes: run.attempt > 0 ? await measureLog(run) : 0,
        takesSnapshots: await takesSnapshots(deps, job),
      });
      const sharing = { key, scope, snapshot_kind: toStorableText(lease.snapshotKind) };
      const attempt = { credential: hashed, attempt: job.attempts, runner: job.worker, ...sharing, progress };
      await recordAttemptStart(deps, run.build, attempt);
      return {
        invocationId: run.build,
        spec,
        attempt: job.attempts,
        credential: secret,
        key,
        scope,
        isTrusted: role === 'write' && !cacheScope,
        writesToScope: cacheScope !== undefined && roleGrants(role, 'write'),
        buildsLocally: !roleGrants(role, 'execute'),
        snapshots: await findCandidateSnapshots(deps, sharing, spec),
        resultsUrl: deps.resultsUrl(),
        ...issued,
      };
    },

    async appendLog({ lease, attempt, sequence, data }) {
      await appendToLog((await getLeasedRun(deps, lease, attempt)).run, attempt, sequence, data);
      return {};
    },

    async beginStep(request) {
      const { run } = await getLeasedRun(deps, request.lease, request.attempt);
      const heard = { at: buildsDeps.clock.now(), logBytes: await measureLog(run) };
      await updateRun(run, { progress: addStepToProgress(run, request, heard) });
      return {};
    },

    async addSnapshot({ instanceName, snapshot, credential, bytes, uploadedBytes }) {
      // The lease has ended by now, so the attempt's credential proves that this runner executed the run.
      const run = await findRunByCredential(deps, credential);
      if (run?.instance !== instanceName)
        throw new KilnError(Code.NOT_FOUND, 'no run in this instance has that credential');
      const manifest = formatDigest(parseDigestText(snapshot?.manifest ?? '', 'snapshot.manifest'));
      await updateRun(run, { snapshot: manifest, saved_at: buildsDeps.clock.now() });
      // The upload also holds the manifest, so it can be a little larger than the snapshot.
      const sizes = `${formatSize(bytes)}, of which ${formatSize(Math.min(bytes, uploadedBytes))} were new`;
      const line = `kiln: saved the snapshot ${run.build}: ${sizes}\n`;
      // This is the server's only line in the log, so its sequence number is 1.
      await appendToLog(run, SERVER_LOG_STREAM, 1, Buffer.from(line));
      return {};
    },
  });
}

/** Returns the run that a lease is executing. Throws if there is none, or if `attempt` is not its latest attempt. */
async function getLeasedRun(
  deps: RunsDeps,
  lease: RunLease | undefined,
  attempt?: number,
): Promise<{ run: RunRow; job: Job }> {
  const instance = parseInstanceName(lease?.instanceName ?? '');
  const { store } = deps.pools(instance).scheduler;
  // NUL characters are removed because PostgreSQL rejects them in a parameter.
  const job = await store.findJob(lease?.leaseId.replaceAll('\0', '') ?? '');
  const isLeased = job?.stage === Stage.EXECUTING && job.instance === instance;
  // A run is queued as a placeholder action whose salt is the run's id.
  const run = isLeased && (await findRun(deps, Buffer.from(fromBinary(ActionSchema, job.action).salt).toString()));
  if (!run || run.instance !== instance || run.action !== job.action_digest)
    throw new KilnError(Code.FAILED_PRECONDITION, 'the lease does not belong to a run in progress');
  if ((attempt ?? job.attempts) !== job.attempts)
    throw new KilnError(Code.ABORTED, 'the run has been reassigned to another runner');
  return { run, job };
}

/** Returns whether the runner that holds a job takes snapshots. Every runner that isolates its runs does. */
async function takesSnapshots({ pools }: RunsDeps, { instance, worker }: Job): Promise<boolean | undefined> {
  const [runner] = await pools(instance).scheduler.store.listWorkers(worker);
  return runner?.isConnected ? new WorkerPlatform(runner.properties).has(HAS_CONTAINERS) : undefined;
}

/**
 * Returns the snapshot that the run names, if it is in the run's scope, or else the latest of each usable branch. Only
 * those of the runner's kind count as the latest, so containers and virtual machines do not displace each other's.
 */
async function findCandidateSnapshots(
  { builds }: RunsDeps,
  { key, scope, snapshot_kind }: Pick<RunRow, 'key' | 'scope' | 'snapshot_kind'>,
  spec: RunSpec,
): Promise<MessageInitShape<typeof SnapshotSchema>[]> {
  const saved = builds.deps.db.query
    .selectFrom('kiln_runs')
    .select(['build as id', 'branch', 'snapshot as manifest', 'saved_at as savedAt'])
    .where('saved_at', '>', 0);
  const { fromSnapshot } = parseRunSettings(spec);
  if (fromSnapshot) return saved.where('build', '=', fromSnapshot).where('scope', '=', scope).execute();
  const latest = saved
    .where('key', '=', key)
    .where('snapshot_kind', '=', snapshot_kind)
    .orderBy('saved_at', 'desc')
    .limit(1);
  const branches = getBranchLookupOrder(getRunBranches(spec));
  const rows = await Promise.all(branches.map((branch) => latest.where('branch', '=', branch).execute()));
  return rows.flat();
}
