import type { Writable } from 'node:stream';
import { isDigestSet } from '../../../cache/services/result-digests.ts';
import { parseDigest } from '../../../protocol/digest.ts';
import type { DigestFunction } from '../../../protocol/digest-function.ts';
import { type Operation, Operations } from '../../../protocol/proto/operations.ts';
import type { ExecuteResponse } from '../../../protocol/proto/reapi.ts';
import { getWaitingReason, unpackExecuteMetadata } from '../../../transport/client/execution-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { createRemoteBlobStore } from '../../library/directories.ts';
import { escapeControlChars, printNotice } from '../output.ts';
import { listenForStopSignals } from '../signals.ts';
import { LiveOutput } from './live-output.ts';

/** The conventional exit code after SIGINT: 128 plus the signal's number. */
const EXIT_INTERRUPTED = 130;

interface OperationOutputOptions {
  readonly cas: RemoteInstance;
  readonly fn: DigestFunction;
  readonly json?: boolean;
  readonly isRun?: boolean;
  /** Where the output goes. The default is this process's own streams. */
  readonly streams?: { readonly stdout: Writable; readonly stderr: Writable };
}

/**
 * Streams an operation's stdout and stderr to this process's, and returns its response. `follow` must wait for the
 * operation to finish, calling `onUpdate` with each update.
 */
export async function showOperationOutput(
  follow: (onUpdate: (operation: Operation) => void) => Promise<ExecuteResponse>,
  { fn, json, isRun, streams = process, ...given }: OperationOutputOptions,
): Promise<ExecuteResponse> {
  // Reads of the output get more retries than other calls, so that they outlast a short outage of the server.
  const cas = given.cas.withResumeRetries();
  // With --json, stdout is reserved for the JSON result, so the action's stdout goes to stderr.
  await using stdout = new LiveOutput(cas, json ? streams.stderr : streams.stdout);
  await using stderr = new LiveOutput(cas, streams.stderr);
  let lastReason = '';
  const response = await follow((operation) => {
    const metadata = unpackExecuteMetadata(operation);
    const reason = getWaitingReason(metadata);
    if (reason && reason !== lastReason) printNotice(`kiln: waiting, because ${escapeControlChars(reason)}`);
    lastReason = reason;
    // A server may omit the stream names from its final update. That does not mean that the action restarted.
    if (operation.done && metadata.stdoutStreamName === '') return;
    // `LiveOutput.follow` returns true if the name replaces that of a stream that has already printed something.
    const restarts = [stdout.follow(metadata.stdoutStreamName), stderr.follow(metadata.stderrStreamName)];
    if (restarts.includes(true))
      printNotice(
        `kiln: ${isRun ? 'the runner failed, so the run' : 'the worker failed, so the action'} is restarting`,
      );
  });
  // Print whatever part of the final output the live streams have not shown.
  for (const [stream, output] of Object.entries({ stdout, stderr }) as ['stdout' | 'stderr', LiveOutput][]) {
    const digestMessage = response.result?.[`${stream}Digest`];
    const digest = isDigestSet(digestMessage) ? parseDigest(digestMessage, `${stream}_digest`, fn) : undefined;
    await output.finish(createRemoteBlobStore(cas), response.result?.[`${stream}Raw`] ?? new Uint8Array(0), digest);
  }
  return response;
}

/** A process's exit code is only 8 bits wide. A failure whose low byte is 0, such as 256, becomes 1. */
export function toProcessExitCode({ result }: ExecuteResponse): number {
  if (!result?.exitCode) return 0;
  return result.exitCode & 0xff || 1;
}

/**
 * On SIGINT or SIGTERM, cancels the operation and exits with code 130. A second signal exits immediately, without
 * waiting for the server to acknowledge the cancellation.
 */
export function cancelOnSignal(remote: RemoteInstance, getOperationName: () => Promise<string>): void {
  const stop = listenForStopSignals();
  const cancelled = stop.first.then(async () => {
    // The operation may finish before the cancellation returns. The action's exit code must not then replace 130.
    process.once('exit', () => {
      process.exitCode = EXIT_INTERRUPTED;
    });
    await remote.call(Operations.method.cancelOperation, { name: await getOperationName() });
  });
  const ended = cancelled.catch((error) => printNotice(`kiln: cannot cancel the action: ${error.message}`));
  void Promise.race([ended, stop.second]).then(() => process.exit(EXIT_INTERRUPTED));
}
