import { statSync } from 'node:fs';
import { mkdtemp } from 'node:fs/promises';
import { join } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { anyPack } from '@bufbuild/protobuf/wkt';
import { ProtocolRulesStore } from '../../cache/storage/protocol-rules-store.ts';
import { computeFileDigest, uploadMissingBlobs } from '../../cache/trees/transfers.ts';
import { toLeaseError } from '../../execution/worker/lease-runner.ts';
import type { LeaseOutcome } from '../../execution/worker/lease-tracker.ts';
import { removeTree } from '../../execution/worker/remove-tree.ts';
import type { SharedDirectories, SharedDirectory } from '../../execution/worker/shared-directories.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { systemClock } from '../../lib/clock.ts';
import { Masker } from '../../lib/crypto/masking.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { formatDuration, HOUR, SECOND } from '../../lib/units.ts';
import type { Blob } from '../../protocol/blob.ts';
import { decodeLeaseParams } from '../../protocol/bots-extensions.ts';
import { toDigestMessage } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import type { Lease } from '../../protocol/proto/bots.ts';
import { type ActionResult, ActionResultSchema, DigestSchema } from '../../protocol/proto/reapi.ts';
import { type Assignment, LocalStateReceiptSchema, Runners, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { CasClient } from '../../transport/client/cas-client.ts';
import { RemoteInstance } from '../../transport/client/remote-instance.ts';
import type { Channel } from '../../transport/grpc/channel.ts';
import { parseRunSettings } from '../run-settings.ts';
import { collectArtifacts, type RunArtifact } from './artifacts.ts';
import { checkOut } from './checkout.ts';
import { collectRunOutputs } from './outputs/collect-outputs.ts';
import type { PendingReleases } from './pending-releases.ts';
import type { ServerRelay } from './relay.ts';
import { type RunContext, WorkspaceError } from './run-context.ts';
import { RunOutput } from './run-output.ts';
import { runSteps } from './steps.ts';
import type { WorkspaceEnding, WorkspaceProvider } from './workspace.ts';

/** What all CI runs on one runner share. */
export interface RunnerDeps {
  readonly name: string;
  readonly channel: Channel;
  readonly workspaces: WorkspaceProvider;
  readonly relay: ServerRelay;
  /**
   * The bare git mirrors. There is one for each scope, which is a combination of an instance, a repository, and a group
   * of callers who trust each other.
   */
  readonly mirrors: SharedDirectories;
  /** The workspaces of finished runs that are still being released, which may include saving a snapshot. */
  readonly releases: PendingReleases;
  /** The directory in which each run gets its own scratch directory. */
  readonly scratch: string;
  /** Whether runs may use this host's own git credentials (`--share-git-credentials`). */
  readonly sharesGitCredentials: boolean;
  readonly maxOutputBytes: number;
  readonly log: Logger;
}

/**
 * A run's state that outlives a workspace. If a warm workspace (one with state from an earlier run) fails, the run
 * starts again in a cold, empty one.
 */
interface ActiveRun extends Omit<RunContext, 'workspace' | 'ticket'> {
  readonly remote: RemoteInstance;
  readonly output: RunOutput;
  readonly mirror: SharedDirectory;
  readonly maxBlobSize: number;
}

interface RunOutcome {
  readonly exitCode: number;
  readonly artifacts: readonly RunArtifact[];
  /** The encoded `RunOutputs`, if the run asked for them. */
  readonly outputs?: Blob;
  readonly error?: KilnError;
}

/** Calls are retried for long enough to outlast a restart of the server. */
const RETRY_POLICY = { retries: 12, maxBackoffMs: 5 * SECOND, clock: systemClock };

/**
 * Returns the handler for the runner's Remote Workers API leases. It executes the leased run and returns its outcome.
 */
export function createRunLeaseHandler(deps: RunnerDeps): (lease: Lease, signal: AbortSignal) => Promise<LeaseOutcome> {
  return (lease, signal) => handleLease(deps, lease, signal).catch((thrown) => ({ error: toLeaseError(thrown) }));
}

async function handleLease(
  deps: RunnerDeps,
  { id: leaseId, requirements }: Lease,
  cancelled: AbortSignal,
): Promise<LeaseOutcome> {
  // The server passes these in the lease's requirements. `stdout` and `stderr` name the log streams to write to.
  const { instance = '', timeoutMs = HOUR, stdout, stderr } = decodeLeaseParams(requirements);
  const remote = new RemoteInstance(deps.channel, { instance, retry: RETRY_POLICY });
  const lease = { instanceName: instance, leaseId };
  const { snapshotKind } = deps.workspaces;
  const assignment = await remote.call(Runners.method.beginRun, { ...lease, snapshotKind }, cancelled);
  const { spec = create(RunSpecSchema), attempt, scope } = assignment;
  const masker = createMasker(assignment);
  // The wrapper adds REAPI's rules, such as that the empty blob always exists.
  const blobs = new ProtocolRulesStore(new CasClient(remote));
  const maxBlobSize = await remote.getMaxBlobSize();

  const scratch = await mkdtemp(join(deps.scratch, 'run-'));
  await using _scratch = { [Symbol.asyncDispose]: () => removeTree(scratch) };
  await using mirror = deps.mirrors.acquire(scope);
  await using output = new RunOutput({
    directory: scratch,
    remote,
    log: deps.log,
    stdout,
    stderr,
    // stdout and stderr are uploaded as blobs, so they must stay well below the server's blob size limit.
    maxBytes: Math.min(deps.maxOutputBytes, maxBlobSize / 2),
    masker,
    reportStep: (step) => remote.call(Runners.method.beginStep, { ...step, lease, attempt }, cancelled),
    append: (sequence, data) => remote.call(Runners.method.appendLog, { lease, attempt, sequence, data }, cancelled),
  });
  const timeout = new AbortController();
  const timeoutError = new KilnError(
    Code.DEADLINE_EXCEEDED,
    `the run exceeded its timeout of ${formatDuration(timeoutMs)} ` +
      `(give the run a longer one, up to the server's --limit run-timeout=DURATION)`,
  );
  const cancelTimer = systemClock.after(timeoutMs, () => timeout.abort(timeoutError));
  const signal = AbortSignal.any([cancelled, timeout.signal]);
  const run = {
    assignment,
    spec,
    remote,
    blobs,
    masker,
    serverAddresses: deps.relay.listAddresses(assignment.resultsUrl),
    scratch,
    mirror,
    output,
    maxBlobSize,
    printLine: output.printLine,
    signal,
  };

  output.printLine(
    `${attempt > 1 ? `attempt ${attempt}, ` : ''}on ${deps.name}, which uses ${deps.workspaces.description}`,
  );
  for (const warning of spec.warnings) output.printLine(warning);
  const outcome = await executeRun(deps, run)
    .catch((thrown): RunOutcome => {
      cancelled.throwIfAborted();
      return {
        exitCode: 1,
        artifacts: [],
        error: timeout.signal.aborted ? timeoutError : maskError(toLeaseError(thrown), masker),
      };
    })
    .finally(cancelTimer);
  // `toLeaseError` gives UNAVAILABLE to every error that is not the run's own fault.
  if (outcome.error?.code === Code.UNAVAILABLE) output.printLine(`this runner has failed: ${outcome.error.message}`);
  return { result: anyPack(ActionResultSchema, await uploadResult(run, outcome, cancelled)), error: outcome.error };
}

/**
 * Opens a workspace, checks out, runs the steps and collects the artifacts. A warm workspace is only an optimization:
 * if it breaks, the run starts again in a cold one. The workspace is released in the background.
 */
async function executeRun(deps: RunnerDeps, run: ActiveRun): Promise<RunOutcome> {
  const { spec, assignment, signal, printLine } = run;
  if (spec.useSystemGitCredentials && !deps.sharesGitCredentials)
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      `the run needs system git credentials, but the runner ${deps.name} lacks --share-git-credentials`,
    );
  for (let cold = false; ; cold = true) {
    const workspace = await deps.workspaces.open({
      ...run,
      mirror: run.mirror.path,
      holdMirror: () => deps.mirrors.acquire(assignment.scope),
      settings: parseRunSettings(spec),
      cold,
    });
    const release = (ending: WorkspaceEnding): void => deps.releases.add(workspace.release(ending));
    try {
      // Step 0 is the checkout.
      run.output.beginStep({ step: 0, isWarm: workspace.isWarm, resumed: workspace.resumed, isLive: workspace.isLive });
      using ticket = workspace.tickets.issue(assignment.credential);
      const context = { ...run, workspace, ticket: ticket.text };
      const commit = spec.skipCheckout ? spec.commit : await checkOut(context, run.mirror);
      const exitCode = await runSteps(context, commit, run.output);
      const limits = { maxBlobSize: run.maxBlobSize, retry: run.remote.retry };
      const { outputs, mayHaveArtifacts } = await collectRunOutputs(context, exitCode, limits);
      const artifacts = mayHaveArtifacts ? await collectArtifacts(context, run.maxBlobSize) : [];
      if (workspace.failure) throw workspace.failure;
      release('done');
      return { exitCode, artifacts, outputs };
    } catch (error) {
      const isBroken = !signal.aborted && (Boolean(workspace.failure) || error instanceof WorkspaceError);
      release(isBroken ? 'broken' : 'interrupted');
      // A failure of the workspace is not the run's fault. It is rethrown with no status code, so that `toLeaseError`
      // makes it UNAVAILABLE and the server retries the run.
      if (!isBroken || !workspace.isWarm)
        throw workspace.failure && !signal.aborted ? new Error(errorMessage(workspace.failure)) : error;
      printLine(`starting again, since the warm workspace failed: ${errorMessage(workspace.failure ?? error)}`);
    }
  }
}

function createMasker({ secrets, gitLogin }: Assignment): Masker {
  return new Masker([...Object.values(secrets), ...(gitLogin ? [gitLogin.password] : [])]);
}

function maskError({ code, message, details }: KilnError, masker: Masker): KilnError {
  return new KilnError(code, masker.maskText(message), { details });
}

/** Closes the run's output, uploads it and the artifacts to the CAS, and returns them as an ActionResult. */
async function uploadResult(
  { spec, output, blobs, remote }: ActiveRun,
  { exitCode, artifacts, outputs }: RunOutcome,
  signal: AbortSignal,
): Promise<ActionResult> {
  await output[Symbol.asyncDispose]();
  const logs = Object.entries(output.paths).map(([name, path]) => ({ name, path, size: statSync(path).size }));
  const files = await mapSequentially([...logs, ...artifacts], async (file) => ({
    ...file,
    digest: await computeFileDigest(SHA256, file, signal),
  }));
  await uploadMissingBlobs({ blobs, retry: remote.retry }, { files, messages: outputs ? [outputs] : [] }, signal);
  const [stdout, stderr, ...outputFiles] = files.map(({ name, digest }) => ({
    path: name,
    digest: toDigestMessage(digest),
  }));
  const auxiliaryMetadata = [
    ...(outputs ? [anyPack(DigestSchema, toDigestMessage(outputs.digest))] : []),
    ...(spec.localState ? [anyPack(LocalStateReceiptSchema, create(LocalStateReceiptSchema))] : []),
  ];
  return create(ActionResultSchema, {
    exitCode,
    stdoutDigest: stdout?.digest,
    stderrDigest: stderr?.digest,
    outputFiles,
    executionMetadata: { auxiliaryMetadata },
  });
}
