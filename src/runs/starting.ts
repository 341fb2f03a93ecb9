import { randomUUID } from 'node:crypto';
import { create, toBinary } from '@bufbuild/protobuf';
import type { Identity } from '../auth/identity.ts';
import { factColumns, lockBuild } from '../builds/catalog.ts';
import { redactText } from '../builds/events/redact.ts';
import { type RunRow, storable } from '../builds/tables.ts';
import type { BuildFacts } from '../builds/views.ts';
import type { Blob } from '../core/blob.ts';
import { formatDigest, toDigestMessage } from '../core/digest.ts';
import { SHA256 } from '../core/digest-function.ts';
import { Code, KilnError } from '../core/errors.ts';
import { parseRepo } from '../core/git-names.ts';
import { messageBlob, missingBlobs } from '../core/messages.ts';
import { formatScopedName, parseInstanceName } from '../core/resource-name.ts';
import { HAS_CONTAINERS, RUNNER, runSettingsOf, TAKES_UNTRUSTED } from '../core/run-settings.ts';
import { SECOND } from '../core/units.ts';
import { checkedPlatform } from '../execution/admission.ts';
import type { Preference } from '../execution/queue.ts';
import { requesterOf } from '../execution/requester.ts';
import type { Scheduler } from '../execution/scheduler.ts';
import type { Visit } from '../gate/visit.ts';
import { ActionSchema, CommandSchema, DirectorySchema, RequestMetadataSchema } from '../proto/reapi.ts';
import { type RunSpec, RunSpecSchema } from '../proto/runs.ts';
import { branchesOf, lookupOrder } from '../snapshots/rules.ts';
import { endRun, publisherOf } from './endings.ts';
import type { RunsGround } from './ground.ts';
import { checkSpec, keysOf } from './specs.ts';

/** How long a run waits for the runner that is warm, before any other may take it. */
const PATIENCE = 5 * SECOND;

/** Checks and queues a run. All that it is to do stays in the database: its action holds only its id. */
export async function startRun(
  ground: RunsGround,
  spec: RunSpec,
  visit: Visit,
): Promise<{ id: string; operation: string }> {
  const instance = parseInstanceName(spec.instanceName);
  const { scheduler, queue } = ground.pools(instance);
  const missing = await scheduler.caches(instance).blobs.findMissing(checkSpec(spec, ground.maxTimeoutMs));
  if (missing.length > 0) throw missingBlobs(missing);
  const isTrusted = visit.may('write', 'UpdateActionResult', instance);
  refuseUnlessAllowed(ground, spec, { ...visit.identity, isTrusted });
  const { image, routing } = runSettingsOf(spec);
  const needs = [RUNNER, ...routing, ...(image ? [HAS_CONTAINERS] : []), ...(isTrusted ? [] : [TAKES_UNTRUSTED])];
  const platform = checkedPlatform(needs);

  const id = randomUUID();
  const action = actionFor(id);
  const identity: Identity = { ...visit.identity, role: isTrusted ? 'write' : 'execute', instance };
  const run: RunRow = {
    ...{ build: id, instance, action: formatDigest(action.digest), created_at: scheduler.clock.now(), ended: 0 },
    ...keysOf(spec, isTrusted ? '' : `caller ${visit.caller}`),
    ...{ branch: spec.branch, identity: JSON.stringify(identity), spec: toBinary(RunSpecSchema, spec) },
    ...{ runner: '', attempt: 0, credential: '', snapshot: '', saved_at: 0 },
  };
  const prefers = await warmRunner(ground, scheduler, run, spec);
  await record(ground, run, spec, visit);

  const metadata = {
    toolDetails: { toolName: 'kiln' },
    toolInvocationId: id,
    actionMnemonic: 'Run',
    targetId: titleOf(spec),
  };
  const job = {
    ...{ key: { instance, digest: action.digest }, action: action.data, platform, prefers, priority: 0 },
    ...{ timeoutMs: Math.ceil(spec.timeoutMs) || ground.maxTimeoutMs, mergeable: false, lookedUpAt: undefined },
  };
  try {
    const operation = await queue.submit(job, requesterOf(create(RequestMetadataSchema, metadata), visit.caller));
    return { id, operation: formatScopedName(instance, operation) };
  } catch (error) {
    await endRun(ground, run, { status: KilnError.from(error).toStatus() });
    throw error;
  }
}

function refuseUnlessAllowed(
  { pools, trustsByPlace }: RunsGround,
  { instanceName, useSystemGitCredentials }: RunSpec,
  { isTrusted, instance }: Identity & { isTrusted: boolean },
): void {
  // Or a chain of runs would outlive the key that began it.
  if (instance !== undefined) throw new KilnError(Code.PERMISSION_DENIED, 'a run may not start another');
  if (trustsByPlace && !isTrusted) {
    const why = "this server trusts callers by their address or their headers, and a run would have its runner's";
    throw new KilnError(Code.PERMISSION_DENIED, `only a caller who may write results may start a run: ${why}`);
  }
  if (useSystemGitCredentials && !isTrusted)
    throw new KilnError(
      Code.PERMISSION_DENIED,
      "only a caller who may write results may use a runner's git credentials",
    );
  if (pools(instanceName).scheduler.policy.commands.length > 0)
    throw new KilnError(Code.FAILED_PRECONDITION, 'an instance that has a command-allowlist takes no runs');
}

function actionFor(id: string): Blob {
  const command = messageBlob(SHA256, CommandSchema, create(CommandSchema));
  const root = messageBlob(SHA256, DirectorySchema, create(DirectorySchema));
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  return messageBlob(
    SHA256,
    ActionSchema,
    create(ActionSchema, { ...digests, doNotCache: true, salt: Buffer.from(id) }),
  );
}

/** The runner that last ran the nearest branch has that snapshot's chunks, or its workspace. It counts if it is connected. */
async function warmRunner(
  { builds }: RunsGround,
  { db, pool, clock }: Scheduler,
  { key }: RunRow,
  spec: RunSpec,
): Promise<Preference | undefined> {
  const runs = builds.archive.db.query
    .selectFrom('kiln_runs')
    .select('runner')
    .where('key', '=', key)
    .where('runner', '!=', '');
  const sessions = db.query
    .selectFrom('kiln_sessions')
    .select('id')
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null);
  for (const branch of lookupOrder(branchesOf(spec))) {
    const last = await runs.where('branch', '=', branch).orderBy('created_at', 'desc').limit(1).executeTakeFirst();
    if (last && (await sessions.where('bot_id', '=', last.runner).executeTakeFirst()))
      return { worker: last.runner, until: clock.now() + PATIENCE };
  }
  return undefined;
}

function record({ builds: { archive } }: RunsGround, run: RunRow, spec: RunSpec, visit: Visit): Promise<void> {
  const { build: id, created_at: now, instance } = run;
  const facts: BuildFacts = {
    ...{
      tool: 'kiln',
      command: 'remote',
      patterns: [titleOf(spec)],
      user: storable(spec.env.BUILD_USER ?? visit.caller),
    },
    ...{ repo: parseRepo(spec.repo).name, branch: spec.branch, commit: spec.commit, run: { as: visit.identity.name } },
  };
  return archive.db.transaction(async (tx) => {
    const build = await lockBuild(tx, id, visit.caller, now);
    const columns = {
      listed: 1,
      publisher: publisherOf(id),
      heard_at: now,
      instances: JSON.stringify([instance]),
    } as const;
    await tx.query
      .updateTable('kiln_builds')
      .set({ ...factColumns(build, facts), ...columns })
      .where('id', '=', id)
      .execute();
    await tx.query.insertInto('kiln_runs').values(run).execute();
  });
}

function titleOf({ steps: [first = ''] }: RunSpec): string {
  const [line = ''] = redactText(first).trim().split('\n');
  return storable(line.replace(/^bazel /, ''), 100);
}
