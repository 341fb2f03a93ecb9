import { randomUUID } from 'node:crypto';
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { factColumns, lockBuild } from '../../builds/catalog.ts';
import { redactText } from '../../builds/events/redact.ts';
import { type RunRow, storable, type Tx } from '../../builds/tables.ts';
import type { BuildFacts } from '../../builds/views.ts';
import { checkedPlatform } from '../../execution/scheduler/admission.ts';
import type { Preference } from '../../execution/scheduler/queue.ts';
import { requesterOf } from '../../execution/scheduler/requester.ts';
import type { Scheduler } from '../../execution/scheduler/scheduler.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import type { Blob } from '../../protocol/blob.ts';
import { formatDigest, toDigestMessage } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import { RUNNER } from '../../protocol/platform.ts';
import { ActionSchema, CommandSchema, DirectorySchema, RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { type RunSpec, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { formatScopedName, parseInstanceName } from '../../protocol/resource-name.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { messageBlob, missingBlobs } from '../../protocol/wire/messages.ts';
import type { Identity } from '../../transport/auth/identity.ts';
import { parseRepo } from '../git/git-names.ts';
import { HAS_CONTAINERS, runSettingsOf, TAKES_UNTRUSTED } from '../run-settings.ts';
import { branchesOf, lookupOrder } from '../snapshots/rules.ts';
import { endRun, publisherOf } from './endings.ts';
import type { RunsGround } from './ground.ts';
import { checkSpec, keysOf } from './specs.ts';
import type { Starter } from './starters.ts';

/** How long a run waits for the runner that is warm, before any other may take it. */
const PATIENCE = 5 * SECOND;

/** Checks and queues a run. All that it is to do stays in the database: its action holds only its id. */
export async function startRun(
  ground: RunsGround,
  spec: RunSpec,
  starter: Starter,
): Promise<{ id: string; operation: string }> {
  await checkRun(ground, spec, starter);
  const run = await ground.builds.archive.db.transaction((tx) =>
    recordRun(ground, tx, { id: randomUUID(), spec, starter }),
  );
  try {
    return { id: run.build, operation: await queueRun(ground, run, starter) };
  } catch (error) {
    await endRun(ground, run, { status: errorToStatus(KilnError.from(error)) });
    throw error;
  }
}

/** Throws unless a runner could act on it. */
export async function checkRun(ground: RunsGround, spec: RunSpec, starter: Starter): Promise<void> {
  const instance = parseInstanceName(spec.instanceName);
  const { scheduler } = ground.pools(instance);
  const missing = await scheduler.caches(instance).blobs.findMissing(checkSpec(spec, ground.maxTimeoutMs));
  if (missing.length > 0) throw missingBlobs(missing);
  if (scheduler.policy.commands.length > 0)
    throw new KilnError(Code.FAILED_PRECONDITION, 'an instance that has a command-allowlist takes no runs');
  platformOf(spec, starter);
}

/** Gives a run its page. It must then be queued, or ended. */
export async function recordRun(
  { builds: { archive } }: RunsGround,
  tx: Tx,
  { id, spec, starter }: { id: string; spec: RunSpec; starter: Starter },
): Promise<RunRow> {
  const [instance, now] = [parseInstanceName(spec.instanceName), archive.clock.now()];
  const identity: Identity = { ...starter.identity, role: starter.role, instance };
  const run: RunRow = {
    ...{ build: id, instance, action: formatDigest(actionFor(id).digest), created_at: now, ended: 0 },
    ...keysOf(spec, starter.owner),
    ...{ branch: spec.branch, identity: JSON.stringify(identity), spec: toBinary(RunSpecSchema, spec) },
    ...{ runner: '', attempt: 0, credential: '', progress: '{}', snapshot: '', saved_at: 0 },
  };
  const facts: BuildFacts = {
    ...{ tool: 'kiln', command: starter.title?.command ?? 'remote', patterns: [titleOf(spec, starter)] },
    ...{ user: storable(spec.env.BUILD_USER ?? starter.caller), run: { as: identity.name } },
    ...{ repo: parseRepo(spec.repo).name, branch: spec.branch, commit: spec.commit },
  };
  const build = await lockBuild(tx, id, starter.caller, now);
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
  return run;
}

/** Resolves to the name of its operation. */
export async function queueRun(ground: RunsGround, run: RunRow, starter: Starter): Promise<string> {
  const { build: id, instance } = run;
  const [{ scheduler, queue }, spec, action] = [
    ground.pools(instance),
    fromBinary(RunSpecSchema, run.spec),
    actionFor(id),
  ];
  const metadata = create(RequestMetadataSchema, {
    toolDetails: { toolName: 'kiln' },
    toolInvocationId: id,
    actionMnemonic: 'Run',
    targetId: titleOf(spec, starter),
  });
  const job = {
    key: { instance, digest: action.digest },
    action: action.data,
    platform: platformOf(spec, starter),
    prefers: await warmRunner(ground, scheduler, run, spec),
    // An untrusted caller may give way to others, and not pass them.
    priority: starter.role === 'write' ? spec.priority : Math.max(0, spec.priority),
    timeoutMs: Math.ceil(spec.timeoutMs) || ground.maxTimeoutMs,
    mergeable: false,
    lookedUpAt: undefined,
  };
  return formatScopedName(instance, await queue.submit(job, requesterOf(metadata, starter.caller)));
}

function platformOf(spec: RunSpec, { role, needs = [] }: Starter): string {
  const { image, routing } = runSettingsOf(spec);
  return checkedPlatform([
    RUNNER,
    ...routing,
    ...needs,
    ...(image ? [HAS_CONTAINERS] : []),
    ...(role === 'write' ? [] : [TAKES_UNTRUSTED]),
  ]);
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

function titleOf({ steps: [first = ''] }: RunSpec, { title }: Starter): string {
  const [line = ''] = redactText(first).trim().split('\n');
  return storable(title?.name ?? line.replace(/^bazel /, ''), 100);
}
