import { appendFileSync, lstatSync, truncateSync } from 'node:fs';
import { create } from '@bufbuild/protobuf';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { digestOfFile, type LocalFile, upload } from '../../cache/trees/transfers.ts';
import { Code, hasCode, type KilnError } from '../../lib/errors.ts';
import { formatSize } from '../../lib/units.ts';
import type { CheckedCommand } from '../../protocol/command.ts';
import { toDigestMessage } from '../../protocol/digest.ts';
import { type ActionResult, ActionResultSchema } from '../../protocol/proto/reapi.ts';
import { asksToTryAgain } from '../../protocol/wire/messages.ts';
import type { RetryPolicy } from '../../transport/client/retry.ts';
import type { ActionFolder } from './action-folders.ts';
import { OutputReader, type OutputReaderOptions } from './output-reader.ts';
import { collectOutputs } from './outputs.ts';

export interface Delivery extends Omit<OutputReaderOptions, 'root' | 'nodeProperties'> {
  readonly folder: ActionFolder;
  readonly command: CheckedCommand;
  readonly blobs: BlobStore;
  readonly retry: RetryPolicy;
}

/** Uploads the outputs and puts them in the result. If they are at fault, it delivers stdout and stderr and says why. */
export async function deliver(delivery: Delivery, result: ActionResult): Promise<KilnError | undefined> {
  const { folder, command, signal } = delivery;
  const [stdout, stderr] = [await describeLog(folder.stdout, delivery), await describeLog(folder.stderr, delivery)];
  result.stdoutDigest = toDigestMessage(stdout.digest);
  result.stderrDigest = toDigestMessage(stderr.digest);
  const reader = new OutputReader({ ...delivery, root: folder.root, nodeProperties: command.nodeProperties });
  const found = create(ActionResultSchema);
  try {
    const messages = await collectOutputs(reader, command, found);
    await upload(delivery, { files: [stdout, stderr, ...reader.files], messages }, signal);
  } catch (error) {
    if (!isActionsFault(error)) throw error;
    await upload(delivery, { files: [stdout, stderr], messages: [] }, signal);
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

/** Whether another try, on any worker, would end the same way. */
export function isActionsFault(error: unknown): error is KilnError {
  const codes = [Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION, Code.RESOURCE_EXHAUSTED];
  return hasCode(error, ...codes) && !asksToTryAgain(error);
}

/** An action that says too much loses the end of it, and not its result. */
async function describeLog(path: string, { fn, maxBlobSize, signal }: Delivery): Promise<LocalFile> {
  if (lstatSync(path).size > maxBlobSize) {
    const note = `\nkiln: cut off at ${formatSize(maxBlobSize)} (the limit blob-size)\n`;
    truncateSync(path, Math.max(0, maxBlobSize - note.length));
    appendFileSync(path, note);
  }
  return { path, digest: await digestOfFile(fn, { path, size: lstatSync(path).size }, signal) };
}
