import { statSync } from 'node:fs';
import { mkdtemp } from 'node:fs/promises';
import { join } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { anyPack } from '@bufbuild/protobuf/wkt';
import { ProtocolRules } from '../../cache/storage/protocol-rules.ts';
import { digestOfFile, upload } from '../../cache/trees/transfers.ts';
import type { LeaseEnd } from '../../execution/worker/held-leases.ts';
import { blame } from '../../execution/worker/lease-runner.ts';
import { removeTree } from '../../execution/worker/remove-tree.ts';
import type { HeldFolder, SharedFolders } from '../../execution/worker/shared-folders.ts';
import { inTurn } from '../../lib/async/batches.ts';
import { systemClock } from '../../lib/clock.ts';
import { Masker } from '../../lib/crypto/masking.ts';
import { Code, KilnError, messageOf } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { formatDuration, HOUR, SECOND } from '../../lib/units.ts';
import { toDigestMessage } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import { decodeLeaseTerms } from '../../protocol/lease-terms.ts';
import type { Lease } from '../../protocol/proto/bots.ts';
import { type ActionResult, ActionResultSchema } from '../../protocol/proto/reapi.ts';
import { type Assignment, Runners, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { CasClient } from '../../transport/client/cas-client.ts';
import { Remote } from '../../transport/client/remote.ts';
import type { Channel } from '../../transport/grpc/channel.ts';
import { runSettingsOf } from '../run-settings.ts';
import { type Artifact, takeArtifacts } from './artifacts.ts';
import { checkOut } from './checkout.ts';
import type { Releases } from './releases.ts';
import { RunOutput } from './run-output.ts';
import { type Session, WorkspaceError } from './session.ts';
import { runSteps } from './steps.ts';
import type { Workspace, Workspaces } from './workspace.ts';

export interface RunnerParts {
  readonly name: string;
  readonly channel: Channel;
  readonly workspaces: Workspaces;
  readonly mirrors: SharedFolders;
  readonly releases: Releases;
  readonly scratch: string;
  readonly sharesGitCredentials: boolean;
  readonly maxOutputBytes: number;
  readonly log: Logger;
}

interface Run extends Omit<Session, 'workspace'> {
  readonly remote: Remote;
  readonly output: RunOutput;
  readonly mirror: HeldFolder;
  readonly maxBlobSize: number;
}

interface Outcome {
  readonly exitCode: number;
  readonly artifacts: readonly Artifact[];
  readonly error?: KilnError;
}

/** Long enough to sit out a restart of the server. */
const RETRY = { retries: 12, maxBackoffMs: 5 * SECOND, clock: systemClock };

/** Turns a lease into a run, and its outcome into what the bot reports. */
export function leaseWork(parts: RunnerParts): (lease: Lease, signal: AbortSignal) => Promise<LeaseEnd> {
  return (lease, signal) => takeLease(parts, lease, signal).catch((thrown) => ({ error: blame(thrown) }));
}

async function takeLease(
  parts: RunnerParts,
  { id: leaseId, requirements }: Lease,
  cancelled: AbortSignal,
): Promise<LeaseEnd> {
  const { instance = '', timeoutMs = HOUR, stdout, stderr } = decodeLeaseTerms(requirements);
  const remote = new Remote(parts.channel, { instance, retry: RETRY });
  const lease = { instanceName: instance, leaseId };
  const assignment = await remote.call(Runners.method.beginRun, lease, cancelled);
  const { spec = create(RunSpecSchema), attempt, scope } = assignment;
  const masker = maskerOf(assignment);
  const blobs = new ProtocolRules(new CasClient(remote));
  const maxBlobSize =
    Number((await remote.capabilities()).cacheCapabilities?.maxCasBlobSizeBytes) || Number.POSITIVE_INFINITY;

  const scratch = await mkdtemp(join(parts.scratch, 'run-'));
  await using _scratch = { [Symbol.asyncDispose]: () => removeTree(scratch) };
  await using mirror = parts.mirrors.hold(scope);
  await using output = new RunOutput({
    ...{
      folder: scratch,
      remote,
      log: parts.log,
      stdout,
      stderr,
      maxBytes: Math.min(parts.maxOutputBytes, maxBlobSize / 2),
    },
    masker,
    announce: (step) => remote.call(Runners.method.beginStep, { ...step, lease, attempt }, cancelled),
    append: (sequence, data) => remote.call(Runners.method.appendLog, { lease, attempt, sequence, data }, cancelled),
  });
  const late = new AbortController();
  const tooLong = new KilnError(
    Code.DEADLINE_EXCEEDED,
    `the run took over its timeout of ${formatDuration(timeoutMs)}`,
  );
  const callOff = systemClock.after(timeoutMs, () => late.abort(tooLong));
  const signal = AbortSignal.any([cancelled, late.signal]);
  const run = {
    assignment,
    spec,
    remote,
    blobs,
    masker,
    scratch,
    mirror,
    output,
    maxBlobSize,
    say: output.say,
    signal,
  };

  output.say(
    `${attempt > 1 ? `attempt ${attempt}, ` : ''}on ${parts.name}, which uses ${parts.workspaces.description}`,
  );
  const outcome = await perform(parts, run)
    .catch((thrown): Outcome => {
      cancelled.throwIfAborted();
      return { exitCode: 1, artifacts: [], error: late.signal.aborted ? tooLong : masked(blame(thrown), masker) };
    })
    .finally(callOff);
  if (outcome.error?.code === Code.UNAVAILABLE) output.say(`this runner has failed: ${outcome.error.message}`);
  return { result: anyPack(ActionResultSchema, await deliver(run, outcome, cancelled)), error: outcome.error };
}

/** A warm workspace is only a saving. If it lets the run down, the run starts again in a cold one. */
async function perform(parts: RunnerParts, run: Run): Promise<Outcome> {
  const { spec, assignment, signal, say } = run;
  if (spec.useSystemGitCredentials && !parts.sharesGitCredentials)
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      `the runner ${parts.name} was not started with --share-git-credentials`,
    );
  await parts.releases.makeRoom(assignment.key);
  for (let cold = false; ; cold = true) {
    const workspace = await parts.workspaces.open({
      ...run,
      mirror: run.mirror.path,
      settings: runSettingsOf(spec),
      cold,
    });
    const release = (how: Parameters<Workspace['release']>[0]): void => {
      // It stays in use for as long as the workspace has it mounted.
      const mirror = parts.mirrors.hold(assignment.scope);
      parts.releases.add(
        assignment.key,
        workspace.release(how).finally(() => mirror[Symbol.asyncDispose]()),
      );
    };
    try {
      run.output.beginStep({ step: 0, isWarm: workspace.isWarm, resumed: workspace.resumed });
      const session = { ...run, workspace };
      const commit = spec.skipCheckout ? spec.commit : await checkOut(session, run.mirror);
      const exitCode = await runSteps(session, commit, run.output);
      const artifacts = await takeArtifacts(session, run.maxBlobSize);
      if (workspace.failure) throw workspace.failure;
      release('done');
      return { exitCode, artifacts };
    } catch (error) {
      const isBroken = !signal.aborted && (Boolean(workspace.failure) || error instanceof WorkspaceError);
      release(isBroken ? 'broken' : 'interrupted');
      if (!isBroken || !workspace.isWarm)
        throw workspace.failure && !signal.aborted ? new Error(messageOf(workspace.failure)) : error;
      say(`starting again, since the warm workspace failed: ${messageOf(workspace.failure ?? error)}`);
      await parts.releases.makeRoom(assignment.key);
    }
  }
}

function maskerOf({ secrets, gitLogin }: Assignment): Masker {
  return new Masker([...Object.values(secrets), ...(gitLogin ? [gitLogin.password] : [])]);
}

function masked({ code, message, details }: KilnError, masker: Masker): KilnError {
  return new KilnError(code, masker.maskText(message), { details });
}

async function deliver(
  { output, blobs, remote }: Run,
  { exitCode, artifacts }: Outcome,
  signal: AbortSignal,
): Promise<ActionResult> {
  await output[Symbol.asyncDispose]();
  const logs = Object.entries(output.paths).map(([name, path]) => ({ name, path, size: statSync(path).size }));
  const files = await inTurn([...logs, ...artifacts], async (file) => ({
    ...file,
    digest: await digestOfFile(SHA256, file, signal),
  }));
  await upload({ blobs, retry: remote.retry }, { files, messages: [] }, signal);
  const [stdout, stderr, ...outputFiles] = files.map(({ name, digest }) => ({
    path: name,
    digest: toDigestMessage(digest),
  }));
  return create(ActionResultSchema, {
    exitCode,
    stdoutDigest: stdout?.digest,
    stderrDigest: stderr?.digest,
    outputFiles,
  });
}
