import { randomUUID } from 'node:crypto';
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { computeFactColumns, lockBuild } from '../../builds/build-queries.ts';
import { redactText } from '../../builds/events/redact.ts';
import { type BuildsTransaction, type RunRow, toStorableText } from '../../builds/tables.ts';
import type { BuildFacts } from '../../builds/views.ts';
import type { SchedulerDeps } from '../../execution/scheduler/deps.ts';
import { encodeJobPlatform } from '../../execution/scheduler/matching.ts';
import { toRequester } from '../../execution/scheduler/requester.ts';
import type { WorkerPreference } from '../../execution/scheduler/store/queue.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import type { Blob } from '../../protocol/blob.ts';
import { type Digest, formatDigest, toDigestMessage } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import { RUNNER_PROPERTY } from '../../protocol/platform.ts';
import { ActionSchema, CommandSchema, DirectorySchema, RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { type RunSpec, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { formatScopedName, parseInstanceName } from '../../protocol/resource-name.ts';
import { errorToStatus, missingBlobsError } from '../../protocol/status.ts';
import { encodeAsBlob } from '../../protocol/wire/messages.ts';
import { parseRepo } from '../git/git-names.ts';
import { ACCEPTS_UNTRUSTED_RUNS, HAS_CONTAINERS, parseRunSettings } from '../run-settings.ts';
import { getBranchLookupOrder, getRunBranches } from '../snapshots/policy.ts';
import { RUN_MNEMONIC } from './cancellations.ts';
import { cancelRunJob, endRun, getRunPublisher } from './completion.ts';
import { findRun, type RunsDeps } from './deps.ts';
import type { RunInitiator } from './initiators.ts';
import { findRunOfRequest, type RepeatableRequest } from './repeated-requests.ts';
import { encodeRunIdentity } from './run-identity.ts';
import { checkRunSpec, computeWorkspaceKeys } from './specs.ts';

interface NewRun {
  readonly id: string;
  readonly spec: RunSpec;
  readonly initiator: RunInitiator;
  /** The id of the run that this one repeats. */
  readonly rerunOf?: string;
  readonly request?: RepeatableRequest;
}

/** How long a CI run is reserved for the runner that `findWarmRunner` picks, before any other runner may take it. */
const WARM_RUNNER_WAIT_MS = 5 * SECOND;
/** The same, if any runner can resume a snapshot. To wait much longer would cost more than the resume does. */
const LIVE_RUNNER_WAIT_MS = SECOND;

/**
 * Validates, records and queues a CI run. Returns its id and the name of its operation. The spec is stored only in the
 * database: the action that is queued holds nothing but the run's id. `initiator` says who started the run, and how far
 * it is trusted.
 */
export async function startRun(
  deps: RunsDeps,
  spec: RunSpec,
  initiator: RunInitiator,
): Promise<{ id: string; operation: string }> {
  await checkRun(deps, spec, initiator);
  const run = await deps.builds.deps.db.transaction((tx) => recordRun(deps, tx, { id: randomUUID(), spec, initiator }));
  return { id: run.build, operation: await queueOrEndRun(deps, run, initiator) };
}

/** Starts a run as `startRun` does, unless the same request has already started one. Returns the run's id. */
export async function startRunOnce(
  deps: RunsDeps,
  wanted: Omit<NewRun, 'id'> & { request: RepeatableRequest },
): Promise<string> {
  const id = randomUUID();
  await checkRun(deps, wanted.spec, wanted.initiator);
  const run = await deps.builds.deps.db.transaction(
    async (tx) => (await findRunOfRequest(tx, wanted.request)) ?? recordRun(deps, tx, { ...wanted, id }),
  );
  // An earlier run is queued too, in case its server stopped before doing so. A run never gets a second job.
  if (!run.ended) await queueOrEndRun(deps, run, wanted.initiator);
  return run.build;
}

async function queueOrEndRun(deps: RunsDeps, run: RunRow, initiator: RunInitiator): Promise<string> {
  try {
    return await queueRun(deps, run, initiator);
  } catch (error) {
    await endRun(deps, run, { status: errorToStatus(KilnError.from(error)) });
    throw error;
  }
}

/** Throws unless the spec is valid, its blobs are in the CAS, and its instance accepts runs. */
export async function checkRun(deps: RunsDeps, spec: RunSpec, initiator: RunInitiator): Promise<void> {
  const instance = parseInstanceName(spec.instanceName);
  const { scheduler } = deps.pools(instance);
  const missing = await findMissingRunBlobs(deps, spec);
  if (missing.length > 0) throw missingBlobsError(missing);
  if (scheduler.policy.commands.length > 0)
    throw new KilnError(Code.FAILED_PRECONDITION, 'an instance with a command-allowlist does not accept runs');
  // This throws if the platform is invalid.
  computePlatform(spec, initiator);
}

/** Returns the patches and git packs of a run that are not in the CAS. Throws unless the spec is valid. */
export async function findMissingRunBlobs(deps: RunsDeps, spec: RunSpec): Promise<readonly Digest[]> {
  const instance = parseInstanceName(spec.instanceName);
  return deps.pools(instance).scheduler.caches(instance).blobs.findMissing(checkRunSpec(spec, deps.maxTimeoutMs));
}

/**
 * Inserts a run, and a build with the same id, which holds its log and is its page in the web UI. The caller must then
 * queue the run or end it.
 */
export async function recordRun(
  { builds: { deps } }: RunsDeps,
  tx: BuildsTransaction,
  { id, spec, initiator, rerunOf, request }: NewRun,
): Promise<RunRow> {
  const instance = parseInstanceName(spec.instanceName);
  const now = deps.clock.now();
  const { identity } = initiator;
  const run: RunRow = {
    build: id,
    instance,
    action: formatDigest(createRunAction(id).digest),
    created_at: now,
    ended: 0,
    ...computeWorkspaceKeys(spec, initiator.owner),
    branch: spec.branch,
    identity: encodeRunIdentity(initiator, instance),
    spec: toBinary(RunSpecSchema, spec),
    runner: '',
    attempt: 0,
    credential: '',
    progress: '{}',
    snapshot: '',
    saved_at: 0,
    snapshot_kind: '',
    rerun_of: rerunOf ?? null,
    request_key: request?.key ?? null,
    cancellation: null,
  };
  // A build's facts are the summary that its page shows.
  const facts: BuildFacts = {
    tool: 'kiln',
    command: initiator.title?.command ?? 'remote',
    patterns: [formatTitle(spec, initiator)],
    user: toStorableText(spec.env.BUILD_USER ?? initiator.caller),
    run: { as: identity.name },
    repo: parseRepo(spec.repo).name,
    branch: spec.shownBranch || spec.branch,
    commit: spec.commit,
  };
  // `lockBuild` inserts the row, since the id is new.
  const build = await lockBuild(tx, id, initiator.caller, now, identity.scope);
  const columns = {
    // `listed` makes the build visible. Only `publisher` may add events to it. `heard_at` is when it was last known to
    // be alive, which keeps it from showing as disconnected.
    listed: 1,
    publisher: getRunPublisher(id),
    heard_at: now,
    queued_since: now,
    instances: JSON.stringify([instance]),
  } as const;
  await tx.query
    .updateTable('kiln_builds')
    .set({ ...computeFactColumns(build, facts), ...columns })
    .where('id', '=', id)
    .execute();
  await tx.query.insertInto('kiln_runs').values(run).execute();
  return run;
}

/** Submits a recorded run to the scheduler, unless it is there already, and returns the name of its operation. */
export async function queueRun(deps: RunsDeps, run: RunRow, initiator: RunInitiator): Promise<string> {
  const { build: id, instance } = run;
  const { scheduler } = deps.pools(instance);
  const spec = fromBinary(RunSpecSchema, run.spec);
  const action = createRunAction(id);
  const metadata = create(RequestMetadataSchema, {
    toolDetails: { toolName: 'kiln' },
    toolInvocationId: id,
    actionMnemonic: RUN_MNEMONIC,
    targetId: formatTitle(spec, initiator),
  });
  const job = {
    key: { instance, action_digest: formatDigest(action.digest), cache_scope: initiator.identity.scope ?? null },
    action: action.data,
    platform: computePlatform(spec, initiator),
    prefers: await findWarmRunner(deps, scheduler, run, spec),
    // A lower number runs sooner. An untrusted caller may delay its run, but may not move it ahead of others.
    priority: initiator.role === 'write' ? spec.priority : Math.max(0, spec.priority),
    timeoutMs: Math.ceil(spec.timeoutMs) || deps.maxTimeoutMs,
    // A run never shares a job with an identical request, and is not looked up in the action cache.
    mergeable: false,
    isOnce: true,
    lookedUpAt: undefined,
    needsWatcher: false,
  };
  const operation = await scheduler.store.submitJob(job, toRequester(metadata, initiator.caller));
  // The run may have been cancelled before it had a job. If so, cancel the job too.
  if ((await findRun(deps, id))?.ended) await cancelRunJob(deps, run);
  return formatScopedName(instance, operation.id);
}

/** Returns the properties that a runner must offer to take the run. A run is trusted if its role is `write`. */
function computePlatform(spec: RunSpec, { role, needs = [] }: RunInitiator): string {
  const { image, routing } = parseRunSettings(spec);
  return encodeJobPlatform([
    RUNNER_PROPERTY,
    ...routing,
    ...needs,
    ...(image ? [HAS_CONTAINERS] : []),
    ...(role === 'write' ? [] : [ACCEPTS_UNTRUSTED_RUNS]),
  ]);
}

/** Returns the placeholder action that represents a run in the queue. Its salt is the run's id. */
function createRunAction(id: string): Blob {
  const command = encodeAsBlob(SHA256, CommandSchema, create(CommandSchema));
  const root = encodeAsBlob(SHA256, DirectorySchema, create(DirectorySchema));
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  return encodeAsBlob(
    SHA256,
    ActionSchema,
    create(ActionSchema, { ...digests, doNotCache: true, salt: Buffer.from(id) }),
  );
}

/**
 * Finds a connected runner that is likely to have the run's snapshot chunks or its workspace: the one that last ran the
 * run's own branch, or else its base branch, or else the default branch.
 */
async function findWarmRunner(
  { builds }: RunsDeps,
  { store, clock }: SchedulerDeps,
  { key }: RunRow,
  spec: RunSpec,
): Promise<WorkerPreference | undefined> {
  const runs = builds.deps.db.query
    .selectFrom('kiln_runs')
    .select('runner')
    .where('key', '=', key)
    .where('runner', '!=', '');
  for (const branch of getBranchLookupOrder(getRunBranches(spec))) {
    const last = await runs.where('branch', '=', branch).orderBy('created_at', 'desc').limit(1).executeTakeFirst();
    if (!last || !(await store.isBotAvailable(last.runner))) continue;
    const saved = await runs.where('branch', '=', branch).where('saved_at', '>', 0).limit(1).executeTakeFirst();
    const isWarmAnywhere = saved !== undefined && parseRunSettings(spec).readPolicy === 'newest';
    return { worker: last.runner, until: clock.now() + (isWarmAnywhere ? LIVE_RUNNER_WAIT_MS : WARM_RUNNER_WAIT_MS) };
  }
  return undefined;
}

function formatTitle({ steps: [first = ''] }: RunSpec, { title }: RunInitiator): string {
  const [line = ''] = redactText(first).trim().split('\n');
  return toStorableText(title?.name ?? line.replace(/^bazel /, ''), 100);
}
