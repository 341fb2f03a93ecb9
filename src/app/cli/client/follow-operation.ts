import { isDigestSet } from '../../../cache/services/result-digests.ts';
import { parseDigest } from '../../../protocol/digest.ts';
import type { DigestFunction } from '../../../protocol/digest-function.ts';
import { type Operation, Operations } from '../../../protocol/proto/operations.ts';
import type { ExecuteResponse } from '../../../protocol/proto/reapi.ts';
import { getWaitingReason, unpackExecuteMetadata } from '../../../transport/client/execution-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { createRemoteBlobStore } from '../../library/directories.ts';
import { printNotice } from '../output.ts';
import { listenForStopSignals } from '../signals.ts';
import { LiveOutput } from './live-output.ts';

const EXIT_INTERRUPTED = 130;

/** Shows the output of an operation as it comes. `follow` waits for that operation, and passes on its updates. */
export async function showOperationOutput(
  follow: (onUpdate: (operation: Operation) => void) => Promise<ExecuteResponse>,
  { fn, json, ...given }: { cas: RemoteInstance; fn: DigestFunction; json?: boolean },
): Promise<ExecuteResponse> {
  const cas = given.cas.withResumeRetries();
  // With --json, stdout is for the result alone.
  await using stdout = new LiveOutput(cas, json ? process.stderr : process.stdout);
  await using stderr = new LiveOutput(cas, process.stderr);
  let lastReason = '';
  const response = await follow((operation) => {
    const metadata = unpackExecuteMetadata(operation);
    const reason = getWaitingReason(metadata);
    if (reason && reason !== lastReason) printNotice(`kiln: waiting, since ${reason}`);
    lastReason = reason;
    // A server may leave the names out of its last update.
    if (operation.done && metadata.stdoutStreamName === '') return;
    const restarts = [stdout.follow(metadata.stdoutStreamName), stderr.follow(metadata.stderrStreamName)];
    if (restarts.includes(true)) printNotice('kiln: the worker failed, so the action starts again');
  });
  for (const [stream, output] of Object.entries({ stdout, stderr }) as ['stdout' | 'stderr', LiveOutput][]) {
    const wire = response.result?.[`${stream}Digest`];
    const digest = isDigestSet(wire) ? parseDigest(wire, `${stream}_digest`, fn) : undefined;
    await output.finish(createRemoteBlobStore(cas), response.result?.[`${stream}Raw`] ?? new Uint8Array(0), digest);
  }
  return response;
}

/** A shell sees only the low byte, and a failure must not look like success. */
export function toProcessExitCode({ result }: ExecuteResponse): number {
  return result?.exitCode ? result.exitCode & 0xff || 1 : 0;
}

/** A second signal does not wait for the server to hear of it. */
export function cancelOnSignal(remote: RemoteInstance, getOperationName: () => Promise<string>): void {
  const stop = listenForStopSignals();
  const cancelled = stop.first.then(async () => {
    // The operation's own end may come first, and must not set another code.
    process.once('exit', () => {
      process.exitCode = EXIT_INTERRUPTED;
    });
    await remote.call(Operations.method.cancelOperation, { name: await getOperationName() });
  });
  const ended = cancelled.catch((error) => printNotice(`kiln: cannot cancel the action: ${error.message}`));
  void Promise.race([ended, stop.second]).then(() => process.exit(EXIT_INTERRUPTED));
}
