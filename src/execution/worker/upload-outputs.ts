import { create } from '@bufbuild/protobuf';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { uploadMissingBlobs } from '../../cache/trees/transfers.ts';
import type { KilnError } from '../../lib/errors.ts';
import type { CheckedCommand } from '../../protocol/command.ts';
import { toDigestMessage } from '../../protocol/digest.ts';
import { type ActionResult, ActionResultSchema } from '../../protocol/proto/reapi.ts';
import type { RetryPolicy } from '../../transport/client/retry.ts';
import type { ActionDirectory } from './action-directories.ts';
import { isActionFault } from './action-fault.ts';
import { collectOutputs } from './collect-outputs.ts';
import { digestLogFile } from './log-files.ts';
import { checkOutputSize, chooseFailedOutputs, type OutputLimits } from './output-limits.ts';
import { OutputReader, type OutputReaderOptions } from './output-reader.ts';

export interface UploadOutputsOptions extends Omit<OutputReaderOptions, 'root' | 'nodeProperties'> {
  readonly directory: ActionDirectory;
  readonly command: CheckedCommand;
  readonly blobs: BlobStore;
  readonly retry: RetryPolicy;
  readonly limits: OutputReaderOptions['limits'] & OutputLimits & { readonly logSize: number };
}

/**
 * Uploads an action's stdout, stderr and outputs, and records them in `result`. If the outputs are invalid, it uploads
 * only stdout and stderr, and returns the error to report with the result. It throws for any other failure.
 */
export async function uploadOutputs(
  options: UploadOutputsOptions,
  result: ActionResult,
): Promise<KilnError | undefined> {
  const { directory, command, limits, signal } = options;
  const reader = new OutputReader({ ...options, root: directory.root, nodeProperties: command.nodeProperties });
  const hasFailed = result.exitCode !== 0;
  const { outputs, note } = hasFailed
    ? await chooseFailedOutputs(reader, command.outputs, Math.min(limits.failedOutputSize, limits.outputSize))
    : { outputs: command.outputs };
  const failureLogSize = hasFailed ? limits.logSize : undefined;
  const stdout = await digestLogFile(directory.stdout, options, { failureLogSize });
  const stderr = await digestLogFile(directory.stderr, options, { failureLogSize, note });
  result.stdoutDigest = toDigestMessage(stdout.digest);
  result.stderrDigest = toDigestMessage(stderr.digest);
  // Outputs are collected into a separate message, so that `result` lists none unless all of them were uploaded.
  const found = create(ActionResultSchema);
  try {
    const messages = await collectOutputs(reader, { ...command, outputs }, found);
    checkOutputSize(reader.files, limits.outputSize);
    await uploadMissingBlobs(options, { files: [stdout, stderr, ...reader.files], messages }, signal);
  } catch (error) {
    if (!isActionFault(error)) throw error;
    await uploadMissingBlobs(options, { files: [stdout, stderr], messages: [] }, signal);
    return error;
  }
  const { outputFiles, outputDirectories, outputSymlinks, outputFileSymlinks, outputDirectorySymlinks } = found;
  Object.assign(result, {
    outputFiles,
    outputDirectories,
    outputSymlinks,
    outputFileSymlinks,
    outputDirectorySymlinks,
  });
  return undefined;
}
